"""A table as a stream: a file, an object in memory, or generated data."""

from bisect import bisect_left
from collections.abc import AsyncIterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from agents.answers.live.backlog import Readings
from agents.answers.live.rounds import FIRST_LESSON
from agents.answers.live.slots import BLOCK
from agents.answers.robust import with_gaps
from scenarios.data import build_dataset, dataset_from_objects
from scenarios.dataset import Dataset
from scenarios.errors import InputError
from scenarios.files import ReadOptions, Table, read_text
from scenarios.files.exports.series import Series, table_of
from scenarios.schema import Scenario
from scenarios.stream.layout import Given, Layout
from scenarios.stream.lines import DATED_FROM, Key, LineReader, micros_of
from scenarios.stream.naming import METRIC_KEYS
from scenarios.stream.slotting import Tell

MOST_BAD = 0.1
"""Of a file's lines. With more bad ones, it is the reading of the file that is wrong."""


class Replay:
    def __init__(self, scenario: Scenario, given: Given, table: object, tell: Tell) -> None:
        """With no `table`, it is the scenario's data."""
        self._scenario, self._dataset = scenario, _read(scenario, given, table, tell)
        self._Y, self._labels, seconds = with_gaps(self._dataset.Y), self._dataset.column_labels, self._dataset.seconds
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
            values[:, places] = self._Y[:, first:last]
            lateness[:, places] = self._lateness[first:last] + (0.0 if late is None else late[:, first:last])
            yield Readings(begin, values, lateness)
            first = last

    def label(self, slot: int) -> str | None:
        """None for a time that the table leaves out."""
        place = int(np.searchsorted(self._slots, slot))
        return self._labels[place] if place < len(self._slots) and self._slots[place] == slot else None

    def slot_from(self, moment: str) -> int:
        if moment in self._labels:
            return int(self._slots[self._labels.index(moment)])
        if self._step is None:
            raise InputError(f"{moment!r} is no column's label, and the columns are not dated")
        place = bisect_left(self._labels, micros_of(moment), key=micros_of)
        return int(self._slots[place]) if place < len(self._slots) else int(self._slots[-1]) + 1


def _read(scenario: Scenario, given: Given, table: object, tell: Tell) -> Dataset:
    """A file that the readers refuse, or of which only some fields are wanted, is read line by line."""
    path = (
        table if isinstance(table, Path) else Path(scenario.data.observations) if scenario.data.observations else None
    )
    if table is None and path is None:
        return build_dataset(scenario)
    objects = given.routing, given.owners, given.edges
    try:
        if path is None or not (scenario.watch.fields or scenario.watch.name_by):
            return dataset_from_objects(scenario, table, *objects)
        refusal = InputError("--field and --name-by apply to line protocol, JSON and CSV with a time on each line")
    except InputError as error:
        refusal = error
    if path is None or (lines := _by_line(path, scenario, tell)) is None:
        raise refusal
    return dataset_from_objects(scenario, lines, *objects)


def _by_line(path: Path, scenario: Scenario, tell: Tell) -> Table | None:
    bad, series = list[str](), dict[Key, Series]()
    reader, name_by = LineReader(scenario, bad.append), scenario.watch.name_by
    try:
        lines = read_text(path, scenario.data.encoding).split("\n")
    except InputError:
        return None
    for key, micros, value in (reading for line in lines for reading in reader.take(line)):
        if (own := series.get(key)) is None:
            named = {"_field": "-".join(dict(key).get(tag, "") for tag in name_by)}
            own = series[key] = Series(named if name_by else dict(key))
        own.micros.append(micros)
        own.values.append(value)
    longest = max((len(one.values) for one in series.values()), default=0)
    kept = [one for one in series.values() if len(one.values) > 1 or longest < FIRST_LESSON]
    if not kept or len(bad) > MOST_BAD * len(lines) or min(min(one.micros) for one in kept) < DATED_FROM:
        return None
    table = table_of(kept, path.name, ["read line by line"], ReadOptions(), METRIC_KEYS)
    for cause in bad:
        tell("bad", cause)
    return replace(table, time_axis_known=True)
