"""The series that a watch follows now. A new one gets a row with its first reading, and one that is gone is retired.

No row's number is given twice, so a series that comes back after it was retired starts afresh. The links of a routing
are fixed, and so are the rows of a replay.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from agents.series.robust import has_readings
from agents.types import Array, Mask
from agents.watch.backlog import NEVER, Readings
from agents.watch.horizons import BLOCK
from readers.live.lines import Key
from readers.metric_types import series_type
from scenarios.runtime.watch.layout import MOST_KEPT, MOST_SERIES, Known, Layout
from scenarios.schema import Scenario

Tell = Callable[[str, str], None]
"""Counts one more of something that was dropped, with a line on it."""


@dataclass(frozen=True)
class Slots:
    """Closed slots as a source gives them. There is a row for each of the `series`, which go by their labels."""

    start: int
    series: dict[str, Key]
    values: Array
    late: Array


@dataclass
class Series:
    row: int
    label: str
    metric_type: int
    tags: tuple[tuple[str, ...], ...] = ()
    """The layout has those of the series that were there at the start."""
    first: int = 0
    until: int = NEVER
    """It has its row from the one slot until before the other."""
    read_at: int = 0
    """The fleet's `read` just after its last reading."""
    joined_at: int = -NEVER
    """The same, after its first, if it was not there at the start."""


@dataclass
class Roll:
    """What is stored of a fleet: all its series, or those that have joined or been retired since the last."""

    next_row: int
    next_slot: int = 0
    read: int = 0
    """The slots in which anything was read. Silence is counted in these, so a source that is away retires nothing."""
    series: tuple[Series, ...] = ()
    is_whole: bool = False


class Fleet:
    def __init__(self, layout: Layout, scenario: Scenario, tell: Tell) -> None:
        self._layout, self._tell, self._horizons = layout, tell, layout.horizons(scenario)
        self.is_fixed = bool(layout.routings) or layout.naming is None or bool(layout.naming.links)
        self._most = min(MOST_SERIES, MOST_KEPT // scenario.watch.history)
        self._first_owners = dict(zip(layout.rows, layout.owners.tolist(), strict=True))
        self._first_jobs = {one.row: _job_in(one.tags) for one in layout.series}
        self.series: dict[int, Series] = {}
        """By rising row. One that is retired stays until `forget`."""
        self.present: dict[str, Series] = {}
        self._changed: list[Series] = []
        rows = enumerate(zip(layout.rows, layout.types.tolist(), strict=True))
        self.restore(Roll(len(layout.rows), series=tuple(Series(row, *facts) for row, facts in rows)))

    def take(self, slots: Slots) -> Iterator[Readings]:
        """Series are retired only where a block begins, so it does not matter how the slots were batched."""
        stop = slots.start + slots.values.shape[1]
        cuts = [slots.start, *range(slots.start - slots.start % BLOCK + BLOCK, stop, BLOCK), stop]
        for start, end in pairwise(cuts):
            span = slice(start - slots.start, end - slots.start)
            yield self._readings(Slots(start, slots.series, slots.values[:, span], slots.late[:, span]))

    def _readings(self, slots: Slots) -> Readings:
        read, labels, roll = ~np.isnan(slots.values), list(slots.series), self._roll
        if not self.is_fixed:
            if slots.start // BLOCK > (roll.next_slot - 1) // BLOCK:
                self._retire(slots.start)
            self._admit(slots, read)
        places = {label: place for place, label in enumerate(self.present)}
        theirs = [place for place, label in enumerate(labels) if label in places]
        ours, shape = [places[labels[place]] for place in theirs], (len(places), read.shape[1])
        values, late = np.full(shape, np.nan), np.zeros(shape)
        values[ours], late[ours] = slots.values[theirs], slots.late[theirs]
        rows, types = np.array([(one.row, one.metric_type) for one in self.present.values()], np.int64).reshape(-1, 2).T
        roll.read, roll.next_slot = roll.read + int(read.any(axis=0).sum()), slots.start + read.shape[1]
        self.note(readings := Readings(slots.start, values, late, rows.copy(), types.copy()))
        return readings

    def _retire(self, slot: int) -> None:
        """After a window of silence, if new series of its job have come. Otherwise once its history is empty."""
        roll, half = self._roll, self._horizons.pace.half
        # They are in the order in which they joined, so the last of each job stays.
        joined_at = {self.job_of(one.row): one.joined_at for one in self.present.values()}
        for one in list(self.present.values()):
            is_replaced = joined_at[self.job_of(one.row)] >= one.read_at - half
            if roll.read - one.read_at > (2 * half if is_replaced else self._horizons.history):
                one.until = slot
                self._changed.append(self.present.pop(one.label))

    def _admit(self, slots: Slots, read: Mask) -> None:
        """In the order of their first readings. Each goes to the agent with the fewest, unless it has had an owner."""
        roll, layout, agents = self._roll, self._layout, len(self._layout.network.names)
        firsts = zip(read.argmax(axis=1).tolist(), slots.series, has_readings(slots.values, 1).tolist(), strict=True)
        if not (new := sorted((at, label) for at, label, is_read in firsts if is_read and label not in self.present)):
            return
        counts = (roll.read + np.cumsum(read.any(axis=0))).tolist()
        loads = Counter(dict.fromkeys(sorted(set(self._first_owners.values())), 0))
        loads.update(layout.owners_of(np.array([one.row for one in self.present.values()], np.int64)).tolist())
        for at, label in new:
            if len(self.present) >= self._most:
                self._tell("unknown", f"{label} is one series too many, since this watch takes up to {self._most:,}")
                continue
            owner = self._first_owners[label] if label in self._first_owners else min(loads, key=loads.__getitem__)
            row, tags = roll.next_row + (owner - roll.next_row) % agents, slots.series[label]
            one = Series(row, label, series_type(tags), tags, slots.start + at, joined_at=counts[at])
            self.present[label] = self.series[row] = one
            self._changed.append(one)
            roll.next_row, loads[owner] = row + 1, loads[owner] + 1

    def note(self, readings: Readings) -> None:
        """These are the last slots that `read` has counted."""
        read = ~np.isnan(readings.values)
        counts = np.cumsum(read.any(axis=0))
        for row, count in zip(readings.rows.tolist(), (read * counts).max(axis=1).tolist(), strict=True):
            if count:
                self.series[row].read_at = self._roll.read - int(counts[-1]) + count

    def tagged(self) -> list[Known | Series]:
        """Those whose tags are known."""
        return [*self._layout.series, *(one for one in self.series.values() if one.tags)]

    def job_of(self, row: int) -> str:
        """Series take each other's places only within a job, as Prometheus calls a set of replicas."""
        one = self.series.get(row)
        return _job_in(one.tags) if one and one.tags else self._first_jobs.get(row, "")

    def missed(self, one: Series) -> int:
        return self._roll.read - one.read_at

    def rows_in(self, slot: int) -> list[int]:
        return [row for row, one in self.series.items() if one.first <= slot < one.until]

    def forget(self, slot: int) -> None:
        """The series that were retired before this one."""
        if len(self.series) > len(self.present):
            self.series = {row: one for row, one in self.series.items() if one.until >= slot}

    def changes(self) -> Roll:
        changed, self._changed = self._changed, []
        return replace(self._roll, series=tuple(changed))

    def whole(self) -> Roll:
        return replace(self._roll, series=tuple(self.series.values()), is_whole=True)

    def restore(self, roll: Roll) -> None:
        self._roll = replace(roll, series=(), is_whole=False)
        if roll.series or roll.is_whole:
            self.series = ({} if roll.is_whole else self.series) | {one.row: one for one in roll.series}
            self.present = {one.label: one for one in self.series.values() if one.until == NEVER}

    def skip_rows(self, row: int) -> None:
        """Those up to this one have been given, even if the journal that said so was deleted."""
        self._roll.next_row = max(self._roll.next_row, row + 1)


def _job_in(tags: Sequence[Sequence[str]]) -> str:
    return next((tag[1] for tag in tags if tag[0] == "job"), "")
