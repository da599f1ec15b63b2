"""Counters only rise, apart from resets and wraps. What is solved is their rate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from agents.messages import Sum
from agents.model.problem import Choices, Counts
from agents.network.collectives import Collective, Tree
from agents.series.robust import with_gaps
from agents.shard import Shard
from agents.types import Array, Indices, Mask

COUNTER = 1
"""As in `Shard.metric_types`."""
LEAST_RISES = 20
"""A gauge can rise for a while too."""
LEAST_WHOLE_RISES = 6
LARGE_COUNT = 1e4
"""A row of whole numbers that reach this is believed sooner."""
RISES_TO_A_RESET = 5
"""Bursts fall back to zero far more often than a counter is reset."""
ODD_FALLS = 0.02
"""This share of the steps may fall for no clear cause."""
AFTER_A_RESET = 10
"""A reset leaves at most so many large increments on the counter."""
MOST_FLOORS = 3
"""So many resets may all leave several increments by chance."""
LEAST_WRAP = 0.05
"""A wrap falls by at least this share of the counter's range."""
NEAR = 4
FITS_WITHIN = 5
"""A wrap's rate fits if it is within so many deviations of that of the `NEAR` polls on either side."""
ALL_ONES = (2.0**31 - 1, 2.0**32 - 1, 2.0**64)
"""What a device answers when it has no count."""
MOST_MARKERS = 2
"""A row with more different negative values than this is a gauge, or a counter stored with a sign."""
LEAST_REPEATS = 0.15
"""A counter that stands still in this share of its steps, and at even intervals, is read faster than it is updated."""


@dataclass(frozen=True)
class Increments:
    """One row's steps from each reading to the next."""

    slots: Indices
    readings: Array
    wrapped: Array
    """Each increment, if every fall is a wrap."""
    falls: Mask
    oversampled: bool

    @classmethod
    def of(cls, row: Array) -> Self:
        row = _unsigned(row)
        slots = _without_failed_polls(row)
        stale = _stale(row[slots])
        slots, oversampled = slots[~stale], bool(stale.any())
        steps = np.diff(readings := row[slots])
        return cls(slots, readings, steps + _range_of(readings) * (steps < 0), steps < 0, oversampled)

    @property
    def rises(self) -> int:
        return int(np.count_nonzero(np.diff(self.readings) > 0))

    def could_count(self) -> bool:
        """Whether every fall looks like a reset or a wrap."""
        readings, falls, top = self.readings, self.falls, _range_of(self.readings)
        if not len(readings) or readings.min() < 0:
            return False
        if not self.rises:
            # A small constant may be a state, such as "up", whose zeros are outages.
            return bool(not falls.any() and readings[0] >= LARGE_COUNT)
        if not falls.any():
            return True
        most = AFTER_A_RESET * self._large_increment()
        wraps = falls & (self.wrapped < (1 - LEAST_WRAP) * top) & (self.wrapped <= most)
        # A fast link wraps every few polls. Then only the increments are steady, while a gauge's readings are.
        steady = len(falls) > 1 and np.median(np.abs(np.diff(self.wrapped))) < np.median(np.abs(np.diff(readings))) / 4
        wraps &= steady or RISES_TO_A_RESET * falls.sum() <= self.rises
        resets = falls & ~wraps & (readings[1:] <= np.minimum(most, readings[:-1] / 2))
        odd = np.count_nonzero(falls & ~wraps & ~resets)
        return bool(odd <= ODD_FALLS * len(falls) and RISES_TO_A_RESET * (resets.sum() + odd) <= self.rises)

    def must_count(self, dated: bool) -> bool:
        """Without dates, a rising row may just be sorted or made up, so it must look counted as well."""
        whole = bool((self.readings % 1 == 0).all() and self.readings.max(initial=0) >= LARGE_COUNT)
        if self.rises < (LEAST_WHOLE_RISES if whole else LEAST_RISES) or not self.could_count():
            return False
        # A sawtooth falls to a floor. Of several resets, one at least leaves little.
        if len(left := self.readings[1:][self.falls]) > MOST_FLOORS and left.min() > 2 * self._large_increment():
            return False
        return dated or (whole and len(np.unique(np.diff(self.wrapped))) > LEAST_WHOLE_RISES)

    def counts(self, choices: Choices, dated: bool, metric_type: int) -> bool:
        """A row that is called a counter is believed, unless it falls as no counter does."""
        if choices.counters in ("none", "all"):
            return choices.counters == "all"
        if metric_type:
            return metric_type == COUNTER and (self.could_count() or not self.falls.any())
        return self.could_count() if choices.counters == "could" else self.must_count(dated)

    def rates(self, times: Array) -> tuple[Array, int, int]:
        """The row as rates, each at the poll that ends its interval; and the numbers of wraps and of resets."""
        row, spans = np.full(len(times), np.nan), np.diff(self.slots)
        if not len(spans):
            return row, 0, 0
        # The mean over several missed polls is not the rate at the last of them.
        seconds, unbroken = np.diff(times[self.slots]), spans <= np.median(spans) + self.oversampled
        if self.oversampled:
            seconds[unbroken] = seconds[unbroken].mean()
        rates = self.wrapped / np.where(seconds > 0, seconds, np.nan)
        noise = float(np.median(np.abs(np.diff(self.wrapped)))) if len(spans) > 1 else 0.0
        falls = [at for at in np.flatnonzero(self.falls).tolist() if not self._wrapped(at, rates, seconds[at], noise)]
        # A reset leaves little on the counter. Any other fall is real, as when a disk that was filling is cleaned up.
        most = AFTER_A_RESET * self._large_increment()
        resets = [at for at in falls if self.readings[at + 1] <= most * spans[at]]
        rates[falls] *= np.diff(self.readings)[falls] / self.wrapped[falls]
        rates[resets] = np.nan
        row[self.slots[1:]] = np.where(unbroken, rates, np.nan)
        return row, int(self.falls.sum()) - len(falls), len(resets)

    def _large_increment(self) -> float:
        rises = np.diff(self.readings)[~self.falls]
        return float(np.quantile(rises, 0.9)) if len(rises) else 0.0

    def _wrapped(self, fall: int, rates: Array, seconds: float, noise: float) -> bool:
        """In doubt it was a reset, which costs a reading, whereas a false wrap makes an incident."""
        near = np.delete(rates[max(fall - NEAR, 0) : fall + NEAR + 1], min(fall, NEAR))
        near = near[near <= AFTER_A_RESET * np.nanmedian(rates)] * seconds
        if not len(near) or self.wrapped[fall] >= (1 - LEAST_WRAP) * _range_of(self.readings):
            return False
        usual, increment = np.median(near), self.wrapped[fall]
        if abs(increment - usual) <= FITS_WITHIN * max(np.median(np.abs(near - usual)), noise):
            return True
        too_high_for_a_reset = self.readings[fall + 1] > 2 * near.max()
        return bool(too_high_for_a_reset and increment < _range_of(self.readings) / 2)


def _unsigned(row: Array) -> Array:
    """A 32-bit counter that is stored with a sign falls from the top of its range to the bottom."""
    readings = row[~np.isnan(row)]
    steps, half = np.diff(readings), 2.0**31
    fits = len(steps) and (readings % 1 == 0).all() and np.abs(readings).max() <= half
    signed = fits and readings.min() < -half / 2 and (steps < 0).any() and (steps[steps < 0] < -half).all()
    return row % (2 * half) if signed else row


def _without_failed_polls(row: Array) -> Indices:
    """The slots that hold a count. A failed poll may be stored as a marker, or as 0 if the counter then goes on."""
    failed = np.isnan(row) | np.isin(row, ALL_ONES)
    if len(np.unique(row[row < 0])) <= MOST_MARKERS:
        failed |= row < 0
    slots, counted = np.flatnonzero(~failed), np.flatnonzero(~failed & (row != 0))
    if 2 * len(counted) <= len(slots) or len(counted) < 2:
        return slots
    steps = np.diff(row[counted])
    began_earlier = row[counted[0]] > AFTER_A_RESET * np.quantile(np.abs(steps), 0.9)
    going_on = np.concatenate([[began_earlier], steps >= 0, [False]])
    return np.asarray(slots[(row[slots] != 0) | ~going_on[np.searchsorted(counted, slots)]])


def _stale(readings: Array) -> Mask:
    """The polls that only repeat the last update. A longer standstill than the updates' interval is a rate of 0."""
    updated = np.diff(readings, prepend=np.nan) != 0
    updates, none = np.flatnonzero(updated), np.zeros(len(readings), dtype=bool)
    if len(updates) <= LEAST_RISES:
        return none
    intervals = np.diff(updates, append=len(readings))
    low, high = np.quantile(intervals[:-1], (ODD_FALLS, 1 - ODD_FALLS), method="nearest")
    stale = ~updated & np.repeat(intervals <= high + 1, intervals)
    # A slow counter stands still by chance.
    is_regular = high - low <= 1 and np.median(np.diff(readings[updates])) >= LEAST_RISES
    return stale if is_regular and stale.sum() >= LEAST_REPEATS * (stale | updated).sum() else none


class Counting(Sum):
    varying: int
    counting: int
    idle: int
    """Rows that are called counters, and have not moved."""


def choose_counters(tree: Tree, Y: Array, shard: Shard, so_far: Choices) -> Collective[Choices]:
    mode, rows = shard.options.steps.counters, [Increments.of(row) for row in Y]
    # Filling the gaps of a counter means giving counts back, so there rates must be asked for.
    if shard.options.problem == "completion" and mode != "on":
        return so_far
    counting = counting_rows(rows, shard, Choices(counters="must"))
    varying = np.array([row.wrapped.any() for row in rows], dtype=bool)
    own = Counting(int(varying.sum()), int((counting & varying).sum()), int((counting & ~varying).sum()))
    total = yield from tree.all_reduce(own)
    choices, taken = so_far.consider("counters", mode, total.counting + total.idle > 0)
    if not taken:
        return choices
    # Among counters, a row that hardly moves is an idle one.
    mostly = 2 * total.counting > total.varying
    return replace(choices, counters="all" if mode == "on" else "could" if mostly else "must")


def counting_rows(rows: Sequence[Increments], shard: Shard, choices: Choices) -> Mask:
    types = np.zeros(len(rows), dtype=int) if shard.metric_types is None else shard.metric_types
    dated = shard.seconds is not None
    return np.array([row.counts(choices, dated, kind) for row, kind in zip(rows, types, strict=True)], dtype=bool)


def running_totals(shard: Shard) -> Mask:
    if shard.options.steps.counters == "off":
        return np.zeros(len(shard.rows), dtype=bool)
    return counting_rows([Increments.of(row) for row in with_gaps(shard.Y)], shard, Choices(counters="must"))


def as_rates(Y: Array, shard: Shard, choices: Choices) -> tuple[Array, Counts, Mask]:
    """The rows, what was done to them, and which of them are counters."""
    if choices.counters == "none":
        return Y, Counts(), np.zeros(len(Y), dtype=bool)
    Y, counts, rows = Y.copy(), Counts(), [Increments.of(row) for row in Y]
    times = np.arange(Y.shape[1], dtype=float) if shard.seconds is None else shard.seconds
    for place in np.flatnonzero(counting := counting_rows(rows, shard, choices)):
        Y[place], wraps, resets = rows[place].rates(times if shard.late is None else times + shard.late[place])
        counts += Counts(counters=1, wraps=wraps, resets=resets)
    return Y, counts, counting


def _range_of(readings: Array) -> float:
    return 2.0**32 if readings.max(initial=0) < 2.0**32 else 2.0**64
