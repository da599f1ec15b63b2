"""From a series' tags to the name of its row."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations

from readers.exports.series import short_labels
from readers.labels import NEAR_ENDS
from readers.live.lines import Key
from readers.metric_types import METRIC_KEYS
from scenarios.data.common import Remarks, listing
from scenarios.data.interfaces import join
from scenarios.data.wiring import Wiring
from scenarios.errors import InputError

MOST_KEYS = 12
"""So many tags are tried, alone and in pairs, against the routing's names."""


@dataclass(frozen=True)
class Naming:
    """A series that was not there at the start, as after a change of one of its tags, gets its row by the same rule."""

    keys: tuple[str, ...]
    joiner: str
    metrics: tuple[tuple[str, ...], ...]
    """The values of `METRIC_KEYS` that are watched, but for those among `keys`."""
    spellings: tuple[str, ...] = ()
    links: tuple[str, ...] = ()
    """If the rows are links: the one that each of the `spellings` counts, or "" for a series left out."""
    origin: tuple[tuple[str, ...], ...] = ()
    """The tags that say where all series were measured at the start. One from elsewhere has that in its name."""

    @cached_property
    def _link_of(self) -> dict[str, str]:
        return dict(zip(self.spellings, self.links, strict=True))

    def label(self, series: Key) -> str | None:
        tags = dict(series)
        if metric_of(series, self.keys) not in self.metrics:
            return None
        keys = [*self.keys, *(key for key, value in self.origin if tags.get(key) != value)]
        spelt = self.joiner.join(tags[key].strip() for key in keys if tags.get(key)) or "value"
        return self._link_of.get(spelt) if self.links else spelt


def metric_of(series: Key, naming: Sequence[str]) -> tuple[str, ...]:
    tags = dict(series)
    return tuple(tags.get(key, "") for key in METRIC_KEYS if key not in naming)


def origin_of(series: Sequence[Key], naming: Sequence[str]) -> tuple[tuple[str, ...], ...]:
    shared = set(series[0]).intersection(*series[1:])
    return tuple(sorted(tag for tag in shared if tag[0].lower() in NEAR_ENDS and tag[0] not in naming))


def name_links(series: Sequence[Key], wiring: Wiring) -> tuple[Naming, dict[Key, str], Remarks]:
    """The rule, and the label of each series that counts a link."""
    joined = join([dict(each) for each in series], wiring)
    labels = {series[place]: link.label for place, link in joined.links.items()}
    naming = Naming(joined.keys, " ", tuple(sorted({metric_of(each, joined.keys) for each in series})))
    links = {naming.label(each) or "": "" for each in series}
    links |= {naming.label(each) or "": label for each, label in labels.items()}
    return replace(naming, spellings=tuple(links), links=tuple(links.values())), labels, joined.remarks


def name_series(
    series: Sequence[Key], name_by: Sequence[str], wanted: Collection[str] | None
) -> tuple[Naming, list[str]]:
    """The rule, and each series' label. `wanted` are the routing's names for its rows, if it has any."""
    tags = [dict(each) for each in series]
    present = list(dict.fromkeys(key for each in tags for key in each))
    if absent := [key for key in name_by if key not in present]:
        raise InputError(f"no series has the tag {absent[0]!r} (--name-by). The tags are {listing(present, 12)}")

    def labelled(keys: Sequence[str], joiner: str) -> tuple[Naming, list[str]]:
        naming = Naming(tuple(keys), joiner, tuple(sorted({metric_of(each, keys) for each in series})))
        return naming, [naming.label(each) or "" for each in series]

    if name_by:
        return _distinct(*labelled(name_by, "-"), series, wanted)
    labels, spelt = short_labels(tags, METRIC_KEYS)
    keys = sorted(
        (key for key in present if f" {key} " in f" {spelt} "), key=lambda key: f" {spelt} ".index(f" {key} ")
    )
    best = next(
        (one for joiner in " -" if (one := labelled(keys, joiner))[1] == labels), (labelled(keys, " ")[0], labels)
    )
    if wanted is not None:
        choices = [pair for size in (1, 2) for pair in permutations(present[:MOST_KEYS], size)]
        others = (labelled(pair, joiner) for pair in choices for joiner in "- ")
        best = _best_fit([best, *others], wanted)
        if not set(best[1]).intersection(wanted):
            raise InputError(
                f"no series is named as a row of the routing is. The series are {listing(labels, 3)}, and the rows "
                f"{listing(wanted, 3)}. Name the tags that spell a row with --name-by"
            )
    return _distinct(*best, series, wanted)


def _best_fit(choices: Sequence[tuple[Naming, list[str]]], wanted: Collection[str]) -> tuple[Naming, list[str]]:
    """Links come in both directions, so their two ends fit in either order, and only the tags' names can tell which."""

    def fit(choice: tuple[Naming, list[str]]) -> tuple[int, bool]:
        return len(set(choice[1]).intersection(wanted)), "".join(choice[0].keys[:1]).lower() in NEAR_ENDS

    best = max(choices, key=fit)
    for naming, labels in choices:
        if fit(best)[0] and fit((naming, labels)) == fit(best) and labels != best[1]:
            ways = (" ".join(f"--name-by {key}" for key in one.keys) for one in (best[0], naming))
            raise InputError("the series fit the routing's rows in two ways. Say which: {} or {}".format(*ways))
    return best


def _distinct(
    naming: Naming, labels: list[str], series: Sequence[Key], wanted: Collection[str] | None
) -> tuple[Naming, list[str]]:
    for label, count in Counter(labels).items():
        if count > 1 and (wanted is None or label in wanted):
            first, second = [dict(each) for each, own in zip(series, labels, strict=True) if own == label][:2]
            differ = [key for key in {**first, **second} if first.get(key) != second.get(key)]
            advice = (
                "Choose one with --field" if "_field" in differ else "Narrow the source, or add that tag with --name-by"
            )
            raise InputError(f"{count} series would be the row {label!r}. They differ in {listing(differ)}. {advice}")
    return naming, labels
