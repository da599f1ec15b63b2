"""Counters only rise, apart from resets and wraps. What is solved is their rate."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from agents.messages import Sum
from agents.model.problem import Choices, Counts
from agents.network.collectives import Collective, Tree
from agents.shard import Shard
from agents.types import Array, Indices, Mask

LEAST_RISES, LEAST_WHOLE_RISES, LARGE_COUNT = 20, 6, 1e4
"""A gauge can rise for a while too. A row of large whole numbers is believed sooner."""
RISES_TO_A_RESET, ODD_FALLS = 5, 0.02
"""Bursts fall back to zero far more often than a counter is reset. This share of steps may fall for no clear cause."""
AFTER_A_RESET, LEAST_WRAP = 10, 0.05
"""A reset leaves at most so many large increments on the counter. A wrap falls by at least this share of its range."""
NEAR = 4
"""A wrap must fit the rates of so many polls on either side, unless the counter is too high to have been reset."""


@dataclass(frozen=True)
class Increments:
    """One row's steps from each reading to the next."""

    slots: Indices
    readings: Array
    wrapped: Array
    """Each increment, if every fall is a wrap."""
    falls: Mask

    @classmethod
    def of(cls, row: Array) -> Self:
        slots, counted = np.flatnonzero(~np.isnan(row)), np.flatnonzero(np.abs(row) > 0)
        if 2 * len(counted) > len(slots):
            # A failed poll may be stored as 0, after which the counter goes on from where it was.
            going_on = np.concatenate([[False], np.diff(row[counted]) >= 0, [False]])
            slots = slots[(row[slots] != 0) | ~going_on[np.searchsorted(counted, slots)]]
        steps = np.diff(readings := row[slots])
        return cls(slots, readings, steps + _range_of(readings) * (steps < 0), steps < 0)

    @property
    def rises(self) -> int:
        return int(np.count_nonzero(np.diff(self.readings) > 0))

    def could_count(self) -> bool:
        """Whether every fall looks like a reset or a wrap."""
        readings, falls, top = self.readings, self.falls, _range_of(self.readings)
        if not falls.any() or readings.min() < 0 or not self.rises:
            return bool(len(readings) and readings.min() >= 0 and not falls.any())
        large = np.quantile(np.diff(readings)[~falls], 0.9)
        wraps = falls & (self.wrapped < (1 - LEAST_WRAP) * top) & (self.wrapped <= AFTER_A_RESET * large)
        # A fast link wraps every few polls. Then only the increments are steady, while a gauge's readings are.
        steady = len(falls) > 1 and np.median(np.abs(np.diff(self.wrapped))) < np.median(np.abs(np.diff(readings))) / 4
        wraps &= steady or RISES_TO_A_RESET * falls.sum() <= self.rises
        resets = falls & ~wraps & (readings[1:] <= np.minimum(AFTER_A_RESET * large, readings[:-1] / 2))
        odd = np.count_nonzero(falls & ~wraps & ~resets)
        return bool(odd <= ODD_FALLS * len(falls) and RISES_TO_A_RESET * (resets.sum() + odd) <= self.rises)

    def must_count(self, dated: bool) -> bool:
        """Without dates, a rising row may just be sorted or made up, so it must look counted as well."""
        whole = bool((self.readings % 1 == 0).all() and self.readings.max(initial=0) >= LARGE_COUNT)
        if self.rises < (LEAST_WHOLE_RISES if whole else LEAST_RISES) or not self.could_count():
            return False
        return dated or (whole and len(np.unique(np.diff(self.wrapped))) > LEAST_WHOLE_RISES)

    def rates(self, times: Array) -> tuple[Array, int, int]:
        """The row as rates, each at the poll that ends its interval; and the numbers of wraps and of resets."""
        row, spans = np.full(len(times), np.nan), np.diff(self.slots)
        if not len(spans):
            return row, 0, 0
        seconds = np.diff(times[self.slots])
        rates = self.wrapped / np.where(seconds > 0, seconds, np.nan)
        resets = [fall for fall in np.flatnonzero(self.falls).tolist() if self._was_reset(fall, rates, seconds)]
        rates[resets] = np.nan
        # The mean over several missed polls is not the rate at the last of them.
        row[self.slots[1:]] = np.where(spans <= np.median(spans), rates, np.nan)
        return row, int(self.falls.sum()) - len(resets), len(resets)

    def _was_reset(self, fall: int, rates: Array, seconds: Array) -> bool:
        near = np.delete(rates[max(fall - NEAR, 0) : fall + NEAR + 1], min(fall, NEAR))
        if not len(near := near[near <= AFTER_A_RESET * np.nanmedian(rates)]):
            return True
        usual, spread = np.median(near), np.median(np.abs(near - np.median(near)))
        too_high = self.readings[fall + 1] > 2 * near.max() * seconds[fall]
        plausible = self.wrapped[fall] < _range_of(self.readings) / 2
        return not (abs(rates[fall] - usual) <= NEAR * spread or (too_high and plausible))


class Counting(Sum):
    varying: int
    counting: int


def choose_counters(tree: Tree, Y: Array, shard: Shard, so_far: Choices) -> Collective[Choices]:
    mode, rows = shard.options.steps.counters, [Increments.of(row) for row in Y]
    # Filling the gaps of a counter means giving counts back, so there rates must be asked for.
    if shard.options.problem == "completion" and mode != "on":
        return so_far
    counting = sum(row.must_count(dated=shard.seconds is not None) for row in rows)
    total = yield from tree.all_reduce(Counting(sum(bool(row.wrapped.any()) for row in rows), counting))
    choices, taken = so_far.consider("counters", mode, total.counting > 0)
    if not taken:
        return choices
    # Among counters, a row that hardly moves is an idle one.
    mostly = 2 * total.counting > total.varying
    return replace(choices, counters="all" if mode == "on" else "likely" if mostly else "sure")


def as_rates(Y: Array, shard: Shard, choices: Choices) -> tuple[Array, Counts]:
    if choices.counters == "none":
        return Y, Counts()
    Y, counts, dated = Y.copy(), Counts(), shard.seconds is not None
    times = np.arange(Y.shape[1], dtype=float) if shard.seconds is None else shard.seconds
    for place, row in enumerate(Y):
        steps = Increments.of(row)
        counts_up = steps.could_count() if choices.counters == "likely" else steps.must_count(dated)
        if counts_up or choices.counters == "all":
            row[:], wraps, resets = steps.rates(times if shard.late is None else times + shard.late[place])
            counts += Counts(counters=1, wraps=wraps, resets=resets)
    return Y, counts


def _range_of(readings: Array) -> float:
    return 2.0**32 if readings.max(initial=0) < 2.0**32 else 2.0**64
