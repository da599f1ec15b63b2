"""What each view did at about the same time on other days. A "day" is the data's cycle, whatever its length."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from agents.detect.views import LEVEL, VIEWS
from agents.types import Array, Indices

BINS = 48
"""In a day, unless it has fewer slots. Only each bin's lowest and highest value are kept."""
SLACK = 1 / 24
"""Of a day: how early or late a habit may be."""
ROOM = 4
"""Bins that are made ahead of the last."""
DAYS = 14
"""The other days that count. Two weeks hold each day of the week twice."""
WITNESSES_FROM = 3
"""With so many other days, a value is usual only if two of them reached it. So one past incident excuses nothing."""


def bins_in(cycle: float) -> int:
    """`cycle` is in slots."""
    return min(int(cycle), BINS)


def bins_of(times: Array, cycle: float) -> Indices:
    """Both are in slots."""
    return np.floor((times + 0.5) * bins_in(cycle) / cycle).astype(int)


def absence_delay(cycle: float | None) -> int:
    """In slots. Without hindsight, a job is missed only once it can no longer be late."""
    return round((round(SLACK * bins_in(cycle)) + 1) * cycle / bins_in(cycle)) if cycle else 0


@dataclass(frozen=True)
class Range:
    """NaN where no other day has a value."""

    low: Array
    high: Array
    days: Indices
    """How many have one."""


@dataclass
class Days:
    extremes: Array
    """(bins, 2, views, series): the highest value, and minus the lowest. NaN where there is none."""
    first: int
    """The number of the first bin."""
    per_day: int

    @classmethod
    def empty(cls, series: int, per_day: int) -> Self:
        return cls(np.zeros((0, 2, VIEWS, series)), 0, per_day)

    @property
    def slack(self) -> int:
        """In bins."""
        return round(SLACK * self.per_day)

    def of(self, series: slice) -> Self:
        """It shares its numbers with this one, until either makes room."""
        return type(self)(self.extremes[..., series], self.first, self.per_day)

    def make_room(self, bins: Indices, days: int) -> None:
        """For these bins, which rise. The oldest go a day at a time, so that so many days are left."""
        if not len(self.extremes) or bins[-1] >= self.first + len(self.extremes):
            stop = (int(bins[-1]) // self.per_day + 1) * self.per_day
            first = max(self.first if len(self.extremes) else int(bins[0]), stop - days * self.per_day)
            self.extremes, self.first = self._at(np.arange(first, min(stop, int(bins[-1]) + 1 + ROOM))), first

    def add(self, values: Array, bins: Indices) -> None:
        """`values` is (views, series, slots)."""
        starts = np.flatnonzero((np.diff(bins, prepend=bins[0] - 1) > 0) & (bins >= self.first))
        new = np.stack([np.fmax.reduceat(values, starts, axis=-1), -np.fmin.reduceat(values, starts, axis=-1)])
        places = bins[starts] - self.first
        self.extremes[places] = np.fmax(self.extremes[places], np.moveaxis(new, -1, 0))

    def _at(self, bins: Indices) -> Array:
        places, found = bins - self.first, np.full((*bins.shape, *self.extremes.shape[1:]), np.nan)
        inside = (places >= 0) & (places < len(self.extremes))
        found[inside] = self.extremes[places[inside]]
        return found

    def _around(self, bins: Indices, slack: int) -> Array:
        """The extremes within so many bins of each of these."""
        wanted, places = np.unique(bins, return_inverse=True)
        return np.asarray(np.fmax.reduce(self._at(wanted + np.arange(-slack, slack + 1)[:, None]))[places])

    def _other_days(self, bins: Indices, hindsight: bool) -> Indices:
        days = np.delete(np.arange(DAYS + 1) - DAYS // 2, DAYS // 2) if hindsight else np.arange(-DAYS, 0)
        return bins + self.per_day * days[:, None]

    def reached(self, bins: Indices, hindsight: bool) -> Range:
        """(views, series, bins): the range that other days reached at about these times."""
        (high, low), days = _second_highest(self._around(self._other_days(bins, hindsight), self.slack))
        return Range(-low, high, days[0])

    def shortfall(self, bins: Indices, hindsight: bool) -> Array:
        """(series, bins): how far the level stayed short of what the other days never failed to reach, but for one.

        That is how a job shows that does not run. A level that has left the usual range altogether gets 0.
        """
        bins = bins if hindsight else bins - self.slack - 1
        level = type(self)(self.extremes[:, :, LEVEL : LEVEL + 1], self.first, self.per_day)
        (least_high, most_low), days = _second_highest(-level._at(level._other_days(bins, hindsight)))
        (high, low), reached = np.moveaxis(level._around(bins, self.slack), 0, -1), level.reached(bins, hindsight)
        short = np.fmin(high + least_high, 0) + np.fmax(-low - most_low, 0)
        within = (days[0] >= WITNESSES_FROM) & (high >= reached.low) & (-low <= reached.high)
        return np.where(within[0], short[0], 0.0)

    def changes(self) -> Array:
        """(series, bins): how the middle of the level's range in each bin changed from one day to the next."""
        middle = (self.extremes[:, 0, LEVEL] - self.extremes[:, 1, LEVEL]).T / 2
        return np.asarray(middle[:, self.per_day :] - middle[:, : -self.per_day])


def _second_highest(M: Array) -> tuple[Array, Indices]:
    """Over the days, which are the first axis, or the highest if they are too few; and their number. Bins come last."""
    first, second = np.full((2, *M.shape[1:]), -np.inf)
    for day in M:
        first, second = np.fmax(first, day), np.fmax(second, np.minimum(first, day))
    count = np.count_nonzero(M == M, axis=0)
    chosen = np.where(count >= WITNESSES_FROM, second, np.where(count > 0, first, np.nan))
    return np.moveaxis(chosen, 0, -1), np.moveaxis(count, 0, -1)
