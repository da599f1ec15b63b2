"""Readings of series that are told apart by tags, and the table that they make."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from readers import limits
from readers.cells import CellReader
from readers.coded import Coded
from readers.errors import InputError
from readers.labels import ENDS
from readers.metric_types import TYPE_TAG, series_type
from readers.table import ReadOptions, Table, finish
from readers.tables import polls
from readers.tables.sheet import clean_text
from readers.times.stamps import LATEST, Stamps
from readers.wording import counted

Tags = Mapping[str, str]
_MOST_REPLACED = 0.2
"""If over this share of the readings are replaced by other values, series have been mixed up."""
_FEW_REPLACED = 12
"""This many replaced readings are accepted in a file of any size."""


@dataclass
class Series:
    tags: Tags
    """The metric's name is one of them."""
    micros: list[int] = field(default_factory=list)
    """Unix times, in microseconds."""
    values: list[float] = field(default_factory=list)


def short_labels(every: Sequence[Tags], name_keys: Sequence[str] = ()) -> tuple[list[str], str]:
    """A label for each of these distinct sets of tags, from as few tags as tell them apart, and those tags' keys.

    `name_keys` hold the metric's name. They come last in a label, and the first names a series that is alone.
    """
    keys = list(dict.fromkeys(key for tags in every for key in tags if key != TYPE_TAG))
    keys.sort(key=lambda key: key in name_keys)
    if len(every) == 1:
        key = next((key for key in (*name_keys, *keys) if every[0].get(key)), "")
        return [every[0].get(key, "value")], key
    spread = {key: len({tags.get(key, "") for tags in every}) for key in keys}
    keys = [key for key in keys if spread[key] > 1]
    ends = next((list(pair) for pair in ENDS if set(pair) <= set(keys)), [])

    def spell(chosen: Sequence[str], form: str = "{1}") -> list[str]:
        words = [[form.format(key, tags[key]) for key in chosen if tags.get(key)] for tags in every]
        return [" ".join(parts) for parts in words]

    def tell_apart(labels: list[str]) -> bool:
        return all(labels) and len(set(labels)) == len(labels)

    def usefulness(key: str) -> tuple[bool, int, int]:
        """Words beat numeric ids, then more values beat fewer, then short beats long."""
        values = [tags.get(key, "") for tags in every]
        return not all(map(str.isdigit, values)), spread[key], -sum(map(len, values))

    for key in sorted(set(keys).difference(ends), key=lambda key: (usefulness(key), -keys.index(key))):
        if tell_apart(spell(fewer := [other for other in keys if other != key])):
            keys = fewer
    if set(keys) == set(ends):  # as links are named everywhere else
        keys, labels = ends, ["-".join(tags.get(key, "") for key in ends) for tags in every]
    else:
        labels = spell(keys)
    if not tell_apart(labels):
        labels = [label or "(no tags)" for label in spell(keys, "{}={}")]
    return labels, " ".join(keys)


def table_of(
    found: Iterable[Series], name: str, notes: list[str], options: ReadOptions, name_keys: Sequence[str] = ()
) -> Table:
    """Parts with the same tags are one series. Of two readings at one time, the later counts, as in a database."""
    merged: dict[frozenset[tuple[str, str]], tuple[Tags, dict[int, float]]] = {}
    parts = [part for part in found if part.values]
    given, replaced = sum(len(part.values) for part in parts), 0
    for part in parts:
        tags = {key: clean_text(value).strip() for key, value in part.tags.items() if value.strip()}
        readings = merged.setdefault(frozenset(tags.items()), (tags, {}))[1]
        readings.update(zip(part.micros, part.values, strict=True))
        replaced += sum(abs(readings[time] - value) > 0 for time, value in zip(part.micros, part.values, strict=True))
    if replaced > max(_MOST_REPLACED * given, _FEW_REPLACED):
        raise InputError(
            f"{name} has {replaced:,} readings whose series has another value at the same time; export it with the "
            "tags that tell its series apart, and with times as exact as they are stored"
        )
    if not merged:
        raise InputError(f"{name} holds no numeric readings; check the query and its range of time")
    limits.check_text_cells(given, name)
    every, series = zip(*merged.values(), strict=True)
    if not all(min(readings) >= 0 and max(readings) < LATEST for readings in series):
        raise InputError(f"{name} has a time before 1970 or after 2100; check the unit of its times")
    labels, corner = short_labels(every, name_keys)
    names = Coded(labels, np.repeat(np.arange(len(labels)), [len(readings) for readings in series]))
    micros = np.array([time for readings in series for time in readings], np.int64)
    values = np.array([value for readings in series for value in readings.values()], np.float64)
    notes.append("times in UTC")
    if repeats := given - len(values):
        notes.append(f"{counted(repeats, 'reading')} replaced by a later one for the same time")
    # A ratio whose divisor was zero. Unlike a cell in a user's own table, it cannot be corrected.
    if infinite := int(np.isinf(values).sum()):
        notes.append(f"{counted(infinite, 'infinite value')} taken as missing")
        values[np.isinf(values)] = np.nan
    CellReader(options).screen(values, lambda i: name, notes)
    table = polls.from_readings(
        Stamps(micros, True), np.arange(len(micros)), names, values, lambda i: name, name, notes, options
    )
    types = dict(zip(labels, map(series_type, every), strict=True))
    table = replace(table, corner=corner or None, declared_types=types, tags=dict(zip(labels, every, strict=True)))
    return finish(table, name, notes, "columns", replace(options, time_axis=None))
