"""What is usual for a row at each slot, and how its readings leave that.

The usual level is a trend plus a running median. The trend is the running sum of a running median of slopes, so it
follows the day's cycle to the very ends of the table and ignores a jump. The median then follows the jump. So a brief
event shows in the `deviations`, and a lasting one in the `steps`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import binary_opening

from agents.answers.robust import clipped_deviation, interpolated, mad, running_median, window_sums
from agents.answers.timeline import Period, Timeline
from agents.types import Array, Mask

SLOPE_LAG = 4
"""A slope is taken over this fraction of the window, so that one jump spoils too few slopes to move their median."""
OUTLIER_FROM = 5.0
"""Standard deviations. A reading beyond them counts towards no level and no step."""
CYCLES = 7
"""The same time is compared over so many cycles on either side."""
HABIT_FROM = 2.0
"""What recurs at so many standard deviations is a habit, such as a nightly backup."""
CUTS = 16
"""The error at the table's ends is measured by cutting the rows in so many places."""
GOLDEN_RATIO = 1.618034
"""It spreads the cuts. Evenly spaced ones could all fall at one time of day."""


@dataclass(frozen=True)
class Departures:
    deviations: Array
    """Each reading less the usual level. NaN at a gap."""
    steps: Array
    """The mean level of the half window that begins at each slot, less that of the one before, and less the trend.
    NaN near a long gap."""
    end_errors: Array
    """(rows, samples) of how far off the usual level is in a first or last slot, where it has only one side."""

    @classmethod
    def of(cls, readings: Array, timeline: Timeline) -> Self:
        Y, half, places = timeline.evenly(readings), timeline.half, timeline.places
        flat = _without_trend(Y, half)
        level, ordinary = _level(flat, half)
        deviations, calm = flat - level, np.nan_to_num(interpolated(np.where(ordinary, flat, level)))
        after, before = window_sums(np.ones(Y.shape[1]), 0, half), window_sums(np.ones(Y.shape[1]), half, 0)
        steps = window_sums(calm, 0, half) / after - window_sums(calm, half, 0) / np.maximum(before, 1)
        steps[:, np.minimum(after, before) < half / 2] = 0.0
        steps[window_sums(1.0 * long_gaps(np.isnan(Y), half), half, half) > 0] = np.nan
        return cls(deviations[:, places], steps[:, places], _end_errors(Y, deviations, half))

    def plus(self, L: Array, factors: Self) -> Self:
        """Those of these rows plus L Q', given those of the rows of Q'."""
        pairs = zip(vars(self).values(), vars(factors).values(), strict=True)
        return type(self)(*(own + L @ np.nan_to_num(theirs) for own, theirs in pairs))


def long_gaps(gaps: Mask, half: int) -> Mask:
    """Those across which the trend is unknown."""
    return np.asarray(binary_opening(gaps, np.ones((1, half + 1), dtype=bool)))


def _without_trend(Y: Array, half: int) -> Array:
    lag, slopes = max(half // SLOPE_LAG, 1), np.full(Y.shape, np.nan)
    slopes[:, lag:-lag] = (Y[:, 2 * lag :] - Y[:, : -2 * lag]) / (2 * lag)
    slopes = np.nan_to_num(_level(slopes, half)[0])
    return np.asarray(Y - np.cumsum(slopes, axis=1) + slopes / 2)


def _level(M: Array, half: int) -> tuple[Array, Mask]:
    """A running median, and the entries near it. Outliers pull a median a little, so it is taken again without them."""
    apart = np.abs(M - running_median(M, half))
    ordinary = apart <= OUTLIER_FROM * clipped_deviation(apart)[:, None]
    return interpolated(running_median(np.where(ordinary, M, np.nan), half)), ordinary


def deviations_of(Y: Array, half: int) -> Array:
    flat = _without_trend(Y, half)
    return flat - _level(flat, half)[0]


def _end_errors(Y: Array, deviations: Array, half: int) -> Array:
    width = 2 * half + 1
    if Y.shape[1] < width + half:
        return np.nan_to_num(deviations)
    starts = np.unique((np.arange(CUTS) * GOLDEN_RATIO % 1 * (Y.shape[1] - width + 1)).astype(int))
    pieces = Y[:, starts[:, None] + np.arange(width)].reshape(-1, width)
    at_ends = deviations_of(pieces, half)[:, [0, -1]].reshape(len(Y), 2 * len(starts))
    errors = at_ends - deviations[:, (starts[:, None] + [0, width - 1]).ravel()]
    # The cuts that fall in a gap repeat the others.
    return np.array([np.resize(row[~np.isnan(row)], len(row)) for row in errors]).reshape(errors.shape)


def same_time(Y: Array, period: Period) -> Array:
    """The median of each slot's time in the cycles around it, without the slot itself."""
    by_phase = period.fold(Y).transpose(0, 2, 1)
    medians = running_median(by_phase.reshape(-1, by_phase.shape[2]), min(CYCLES, period.shape[0] - 1), True)
    return period.unfold(medians.reshape(by_phase.shape).transpose(0, 2, 1))


def without_habits(M: Array, timeline: Timeline) -> Array:
    """A habit may also be skipped, as at weekends, so the smaller of the two deviations counts."""
    if not timeline.periods:
        return M
    habit = np.nan_to_num(same_time(M, timeline.periods[0]))
    rest = M - habit
    return np.where((np.abs(habit) > HABIT_FROM * mad(rest)[:, None]) & (np.abs(rest) < np.abs(M)), rest, M)
