"""Which series counts the traffic of which link."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from readers.labels import NEAR_ENDS
from readers.metric_types import METRIC_KEYS, TYPE_TAG
from readers.table import Table
from scenarios.data.common import Remarks, listing
from scenarios.data.wiring import Link, Wiring
from scenarios.errors import InputError

Tags = Mapping[str, str]
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_RECEIVED = frozenset(("in", "input", "inbound", "ingress", "rx", "recv", "receive", "received"))
_VOLUME = frozenset(("octets", "bytes", "bits", "bps"))
_WHAT_KEYS = (*METRIC_KEYS, "direction")
"""The tags that say what is counted."""


@dataclass(frozen=True)
class Joined:
    links: dict[int, Link]
    """By the position of the series that counts it."""
    keys: tuple[str, ...]
    """The tags that decided it."""
    remarks: Remarks


def rows_as_links(table: Table, wiring: Wiring, remarks: Remarks) -> tuple[Table, list[Link]]:
    """The rows that count a link, under its name."""
    if not table.time_axis_known and _listed_among(table.column_labels, wiring) > _listed_among(
        table.row_labels, wiring
    ):
        table = table.transposed()
    joined = join([table.tags.get(label) or {"name": label} for label in table.row_labels or ()], wiring)
    remarks.notes += joined.remarks.notes
    remarks.warnings += joined.remarks.warnings
    rows, links = list(joined.links), list(joined.links.values())
    labels = tuple(link.label for link in links)
    types = dict(zip(labels, table.metric_types[rows].tolist(), strict=True))
    late = None if table.late is None else table.late[rows]
    return replace(table, values=table.values[rows], row_labels=labels, late=late, declared_types=types), links


def join(series: Sequence[Tags], wiring: Wiring) -> Joined:
    """A link is counted where it is sent, or failing that where it is received."""
    keys = _naming_keys(series, wiring)
    found, strays = defaultdict[Link, dict[int, set[str]]](dict), []
    for place, tags in enumerate(series):
        if match := (keys and _by_tags(tags, keys, wiring)) or _by_text(_spelt(tags), wiring, keys is None):
            found[match[0]][place] = match[1]
        else:
            strays.append(_spelt(tags))
    if not found:
        device = wiring.routers[0]
        raise InputError(
            f"no series names a device and an interface of the links (--links), such as {device!r} and "
            f"{next(iter(wiring.counters[device]))!r}. The series are {listing(strays, 3) or 'not labelled'}"
        )
    sent = {(link.source, link.target) for link in found if link.device == link.source and link.target}
    links = {
        _volume_among(found[link], link, series): link
        for link in found
        if link.device == link.source or (link.source, link.target) not in sent
    }
    remarks = Remarks()
    if spare := len(series) - len(links) - len(strays):
        remarks.notes.append(f"links: left out {spare:,} series that count no bytes, or a link that its sender counts")
    if strays:
        remarks.warnings.append(f"these series are of no interface in the links, and are left out: {listing(strays)}")
    present = dict.fromkeys(key for tags in series for key in tags)
    deciding = present if keys is None else (*keys, *(key for key in _WHAT_KEYS if key in present))
    return Joined(dict(sorted(links.items())), tuple(deciding), remarks)


def _spelt(tags: Tags) -> str:
    return " ".join(value for key, value in tags.items() if key != TYPE_TAG)


def _listed_among(labels: Sequence[str] | None, wiring: Wiring) -> int:
    return sum(_by_text(label, wiring, True) is not None for label in labels or ())


def _naming_keys(series: Sequence[Tags], wiring: Wiring) -> tuple[str, str] | None:
    """The tags for device and interface: those that name the most interfaces. A description may name a device too."""
    named = {
        ((device_key, key), router, value.strip().casefold())
        for tags in series
        for device_key, device in tags.items()
        if (router := wiring.router(device))
        for key, value in tags.items()
        if key != device_key and value.strip().casefold() in wiring.counters[router]
    }
    counts = Counter(keys for keys, _, _ in named)
    return max(sorted(counts), key=lambda keys: (counts[keys], keys[0].lower() in NEAR_ENDS), default=None)


def _by_tags(tags: Tags, keys: tuple[str, str], wiring: Wiring) -> tuple[Link, set[str]] | None:
    device, interface = (tags.get(key, "") for key in keys)
    pair = wiring.counters.get(wiring.router(device) or "", {}).get(interface.strip().casefold())
    return pair and _direction(pair, " ".join(tags.get(key, "") for key in _WHAT_KEYS))


def _by_text(text: str, wiring: Wiring, search: bool) -> tuple[Link, set[str]] | None:
    """A link's own label, or with `search` any text that holds a device and one of its interfaces."""
    if text in wiring.by_label:
        return wiring.by_label[text], set()
    if not search:
        return None
    devices = sorted(_occurrences(text, wiring.routers), key=lambda found: (found[0], -len(found[1])))
    for _, router, rest in devices:
        if interfaces := _occurrences(rest, list(wiring.counters[router])):
            _, interface, rest = max(interfaces, key=lambda found: len(found[1]))
            return _direction(wiring.counters[router][interface], rest)
    return None


def _occurrences(text: str, names: Sequence[str]) -> list[tuple[int, str, str]]:
    """Where each name stands whole, and the text without it. `et-0/0/1` is not in `et-0/0/10` or `et-0/0/1.5`."""
    folded = text.casefold()
    return [
        (match.start(), name, f"{text[: match.start()]} {text[match.end() :]}")
        for name in names
        if name.casefold() in folded
        and (match := re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_]|[./:]\d+\b(?![\"']))", text, re.IGNORECASE))
    ]


def _direction(pair: tuple[Link, Link], what: str) -> tuple[Link, set[str]]:
    words = {word.lower() for word in _WORD.findall(what)}
    return pair[bool(words & _RECEIVED)], words


def _volume_among(words: Mapping[int, set[str]], link: Link, series: Sequence[Tags]) -> int:
    first, *others = [place for place in words if words[place] & _VOLUME] or words
    if others:
        raise InputError(
            f"{len(others) + 1} series would be the link {link.label!r}: "
            f"{listing(_spelt(series[place]) for place in (first, *others))}. Narrow the source to one for each "
            "interface and direction"
        )
    return first
