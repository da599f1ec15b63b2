"""A table as a stream: a file, an object in memory, or generated data."""

import tempfile
from bisect import bisect_left
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from agents.series.robust import with_gaps
from agents.watch.backlog import Readings
from agents.watch.horizons import BLOCK
from agents.watch.rounds import FIRST_LESSON
from readers.exports.series import Series, table_of
from readers.live.lines import Key
from readers.live.pages import PAGE, Pages
from readers.metric_types import series_type
from readers.table import ReadOptions, Table
from readers.text import read_text
from readers.times.dates import micros_of
from readers.times.stamps import DATED_FROM, DAY, MINUTE, SECOND, Micros, iso_labels
from scenarios.building import build_dataset
from scenarios.dataset import Dataset
from scenarios.errors import InputError
from scenarios.runtime.watch.fleet import Tell
from scenarios.runtime.watch.journal import Journal
from scenarios.runtime.watch.layout import Given, Layout
from scenarios.runtime.watch.naming import name_series
from scenarios.runtime.watch.source import line_reader
from scenarios.schema import Scenario
from scenarios.schema.inputs import READER_KEYS

MOST_BAD = 0.1
"""Of a file's lines. With more bad ones, it is the reading of the file that is wrong."""


class _Labels:
    """Spelt when they are asked for, in the form that the readers would give them all."""

    def __init__(self, micros: Micros) -> None:
        self._micros, self._finest = (
            micros,
            next((micros[micros % size > 0][:1] for size in (MINUTE, DAY) if (micros % size).any()), micros[:0]),
        )

    def __len__(self) -> int:
        return len(self._micros)

    def __getitem__(self, place: int) -> str:
        return iso_labels(np.append(self._micros[place], self._finest))[0]


class Replay:
    _labels: Sequence[str] | _Labels

    def __init__(self, scenario: Scenario, given: Given, table: object, tell: Tell) -> None:
        """With no `table`, it is the scenario's data."""
        self._scenario, self._pages = scenario, None
        if table is None and (paged := _paged(scenario, given)):
            self._pages, self._dataset = paged
            self._labels, seconds = _Labels(self._pages.micros), (self._pages.micros - self._pages.micros[0]) / SECOND
        else:
            self._dataset = _read(scenario, given, table, tell)
            self._labels, seconds = self._dataset.column_labels, self._dataset.seconds
        self._Y = with_gaps(self._dataset.Y)
        self._slots, self._lateness = np.arange(len(self._labels)), np.zeros(len(self._labels))
        self._step: float | None = None
        if seconds is not None and len(seconds) > 1 and (np.diff(seconds) > 0).all():
            # From the first slots alone, so that no later time changes an earlier score.
            self._step = float(np.quantile(np.diff(seconds[:FIRST_LESSON]), 0.5, method="lower"))
            spans = np.maximum(np.rint(np.diff(seconds) / self._step), 1).astype(np.int64)
            self._slots = np.insert(np.cumsum(spans), 0, 0)
            self._lateness = seconds - seconds[0] - self._slots * self._step

    async def discover(self) -> Layout:
        return Layout.of(self._dataset, self._scenario, self._step)

    def keep_in(self, journal: Journal) -> None:
        """A table can be read again."""

    async def slots(self, layout: Layout, start: int) -> AsyncIterator[Readings]:
        if layout.rows != self._dataset.row_labels:
            raise InputError(
                "the file no longer has the rows that this watch began with. Restore it, or start a new watch"
            )
        first, late = int(np.searchsorted(self._slots, start)), self._dataset.late
        while first < len(self._slots):
            begin = int(self._slots[first])
            last = int(np.searchsorted(self._slots, begin - begin % BLOCK + BLOCK))
            places = self._slots[first:last] - begin
            values, lateness = np.full((len(self._Y), places[-1] + 1), np.nan), np.zeros((len(self._Y), places[-1] + 1))
            values[:, places] = self._pages.values(first, last) if self._pages else self._Y[:, first:last]
            lateness[:, places] = self._lateness[first:last] + (0.0 if late is None else late[:, first:last])
            yield layout.of_first_rows(begin, values, lateness)
            first = last

    def label(self, slot: int) -> str | None:
        """None for a time that the table leaves out."""
        place = int(np.searchsorted(self._slots, slot))
        return self._labels[place] if place < len(self._slots) and self._slots[place] == slot else None

    def slot_from(self, moment: str) -> int:
        if self._step is None and moment in self._dataset.column_labels:
            return self._dataset.column_labels.index(moment)
        if self._step is None:
            raise InputError(f"{moment!r} is no column's label, and the columns are not dated")
        place = bisect_left(self._labels, micros_of(moment), key=micros_of)
        return int(self._slots[place]) if place < len(self._slots) else int(self._slots[-1]) + 1


def _paged(scenario: Scenario, given: Given) -> tuple[Pages, Dataset] | None:
    """A long and plain file, with the dataset of its first page; provided that the readers see that page as it lies."""
    keys = (*READER_KEYS, "rows", "hide")
    if not (named := scenario.data.observations) or any(scenario.sets(f"data.{key}") for key in keys):
        return None
    if scenario.watch.fields or scenario.watch.name_by or (pages := Pages.of(Path(named))) is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        (first := Path(folder, Path(named).name)).write_bytes(pages.first_page())
        try:
            dataset = given.dataset(scenario, first)
        except InputError:
            return None
    if dataset.late is not None or not np.array_equal(dataset.Y, pages.values(0, PAGE), equal_nan=True):
        return None
    note = f"{first.name} has {len(pages.micros):,} slots, and is read {PAGE:,} at a time, as its first ones were"
    return pages, replace(dataset, notes=(*dataset.notes, note))


def _read(scenario: Scenario, given: Given, table: object, tell: Tell) -> Dataset:
    """A file of points is read line by line, as a feed is. So is any that the readers refuse, in case of a bad line."""
    named = scenario.data.observations
    path = table if isinstance(table, Path) else Path(named) if named and table is None else None
    if path is None:
        return build_dataset(scenario) if table is None else given.dataset(scenario, table)
    chooses = scenario.watch.fields or scenario.watch.name_by
    if (chooses or _holds_points(path, scenario)) and (lines := _by_line(path, scenario, tell)) is not None:
        return given.dataset(scenario, lines)
    if chooses and path.is_file():
        raise InputError(f"{path.name} has no such readings in line protocol, JSON or CSV. Check --field and --name-by")
    try:
        return given.dataset(scenario, path)
    except InputError:
        if (lines := _by_line(path, scenario, tell)) is None:
            raise
    return given.dataset(scenario, lines)


def _holds_points(path: Path, scenario: Scenario) -> bool:
    try:
        with path.open("rb") as file:
            start = file.read(2**14)
    except OSError:
        return False
    reader = line_reader(scenario, lambda _: None, needs_header=True)
    return len(reader.payload(start)) > 1 and reader.has_points


def _by_line(path: Path, scenario: Scenario, tell: Tell) -> Table | None:
    dropped, series = list[tuple[str, str]](), defaultdict[Key, dict[int, float]](dict)
    warnings: list[str] = []
    reader = line_reader(scenario, lambda cause: dropped.append(("bad", cause)))
    try:
        lines = read_text(path, scenario.data.encoding).split("\n")
    except InputError:
        return None
    for number, readings in enumerate(chain(map(reader.take, lines), iter(reader.finish, [])), 1):
        for key, micros, value in readings:
            if micros < DATED_FROM:
                dropped.append(("bad", f"line {number} has a time before 1973"))
            elif micros in series[key]:
                dropped.append(("repeated", f"line {number} has a reading that came before"))
            else:
                series[key][micros] = value
    if absent := reader.absent_fields():
        if not series:
            raise InputError(f"in {path.name}, {absent}")
        warnings.append(absent)
    # As in a feed, a series that comes once among long ones is a damaged line.
    least = 2 if max(map(len, series.values()), default=0) >= FIRST_LESSON else 1
    kept = {key: readings for key, readings in series.items() if len(readings) >= least}
    if not kept or sum(cause == "bad" for cause, _ in dropped) > MOST_BAD * len(lines):
        return None
    labels = name_series(list(kept), scenario.watch.name_by, None)[1]
    named = (
        Series({"name": label}, list(one), list(one.values())) for label, one in zip(labels, kept.values(), strict=True)
    )
    table = table_of(named, path.name, ["read line by line"], ReadOptions())
    for cause, example in dropped:
        tell(cause, example)
    tags = {label: dict(key) for label, key in zip(labels, kept, strict=True)}
    table = replace(table, warnings=(*table.warnings, *warnings))
    return replace(table, declared_types={label: series_type(own) for label, own in tags.items()}, tags=tags)
