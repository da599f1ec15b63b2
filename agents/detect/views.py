"""The ways of looking at a series. Each view is a number for every reading, and is judged against its own usual range.

    level       the reading itself                          a dead day, a slow leak
    contrast    less a running median                       a spike, or a move that builds up over an hour
    jump        less the median of the last three readings  the start of a shift
    residual    less the low-rank fit                       a series that leaves the others
    idle        how long there has been nothing new         a stuck sensor, a silent host

Contrast and jump are taken after a trend: the running sum of a running median of slopes, which follows the day's cycle
and ignores a jump. With hindsight the medians are centred. Without it they end at the reading.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from agents.series.robust import quantiles, running_median, window_sums
from agents.types import Array, Indices, Mask

LEVEL = 0
CONTRAST = 1
JUMP = 2
RESIDUAL = 3
IDLE = 4
VIEWS = 5

REGULAR_SHARE = 0.95
"""The quantile of a series' pauses that is still part of its rhythm."""
LONG_GAP = 4
"""In a series' own intervals. No median reaches across a longer gap, since the series may have gone anywhere."""
LAGGING = 7
"""The trend misses a quick curve, and without hindsight it lags. The median of so many jumps before is how far."""
BLOCK_CELLS = 2**18
"""Series are taken in blocks of about so many cells. Between two, an agent looks after its links."""


def blocks_of(Y: Array) -> list[slice]:
    height = max(BLOCK_CELLS // Y.shape[1], 1)
    return [slice(first, first + height) for first in range(0, len(Y), height)]


def context(half: int) -> int:
    """Without hindsight, a view depends on so many readings of its series."""
    return max(4 * half, 2 * half + LAGGING + 3) + _slope_span(half)


def _slope_span(half: int) -> int:
    """A longer span is less noisy, but one jump must spoil too few slopes to move their median."""
    return 2 * max(half // 4, 1)


def intervals_of(Y: Array, times: Array) -> Array:
    """For each series, the slots from one poll to the next. Infinite if it has not been polled twice."""
    polls = np.where(np.isnan(Y), np.nan, times)
    return np.nan_to_num(quantiles(polls[:, 1:] - np.fmax.accumulate(polls, 1)[:, :-1], REGULAR_SHARE), nan=np.inf)


@dataclass(frozen=True)
class Views:
    values: Array
    """(views, series, slots), with NaN where a view is unknown."""
    steps: Array
    """(series, slots): the change since the last reading, less the trend."""
    trend: Array
    """(series, slots): the part of that change which is the trend."""
    coverage: Array
    """(series, slots): the share of the running median's window that holds readings."""
    hindsight: bool

    @classmethod
    def of(cls, Y: Array, times: Array, intervals: Array, half: int, hindsight: bool) -> Self:
        """`times` are in slots, for each column or each cell. The residual is left for the caller to fill in."""
        read, times = ~np.isnan(Y), np.broadcast_to(times, Y.shape)
        values, (steps, trend, coverage) = np.full((VIEWS, *Y.shape), np.nan), np.zeros((3, *Y.shape))
        # In a table, the times that have no column are nobody's silence.
        values[LEVEL], values[IDLE] = Y, _idle(Y, np.arange(Y.shape[1]) + 0 * times if hindsight else times, half)
        if read.any():
            series = np.nonzero(read)[0]
            pauses = np.where(np.diff(series, prepend=-1) > 0, np.nan, np.diff(times[read], prepend=0))
            stretches = _Stretches(~(pauses <= LONG_GAP * intervals[series]), half, hindsight)
            values[CONTRAST][read], values[JUMP][read], trend[read] = _along_time(Y[read], times[read], stretches)
            steps[read] = np.where(np.isnan(pauses), 0.0, np.diff(Y[read], prepend=0) - trend[read])
            coverage[read] = stretches.coverage()
        return cls(values, steps, trend, coverage, hindsight)

    @property
    def idle(self) -> Array:
        """The length of the silence, or of the run of equal readings."""
        return np.asarray(np.abs(self.values[IDLE]))

    def as_habits(self) -> Array:
        """The values, with each series' longest pause cut to its second longest, or a long one would excuse itself."""
        values, idle = self.values.copy(), self.values[IDLE]
        silence, run = _second_longest(idle, idle < 0), _second_longest(-idle, idle == -1)
        values[IDLE] = idle.clip(-run, silence)
        return values

    def last(self, slots: int) -> Self:
        values, steps, trend, coverage = (M[..., -slots:] for M in (self.values, self.steps, self.trend, self.coverage))
        return type(self)(values, steps, trend, coverage, self.hindsight)


class _Stretches:
    """All series' readings end to end, so that one which is polled seldom has windows as full as any other's.

    A stretch begins with each series, and after each long gap. A window's worth of NaN lies between any two.
    """

    def __init__(self, breaks: Mask, half: int, hindsight: bool) -> None:
        self.breaks, self.half, self.hindsight = breaks, half, hindsight
        self._window = (half, half) if hindsight else (2 * half, 0)
        self._places: Indices = np.cumsum(np.where(breaks, 2 * half + 1, 1))

    def _spaced(self, values: Array | float, between: float = np.nan) -> Array:
        spaced = np.full(self._places[-1] + 2 * self.half + 1, between)
        spaced[self._places] = values
        return spaced

    def median(self, values: Array, window: tuple[int, int] | None = None) -> Array:
        return running_median(self._spaced(values), *(window or self._window))[self._places]

    def shifted(self, values: Array, by: int) -> Array:
        return self._spaced(values)[self._places + by]

    def running_sum(self, values: Array) -> Array:
        """Each stretch is summed by itself, since another's may be larger by many orders."""
        return np.concatenate([part.cumsum() for part in np.split(values, np.flatnonzero(self.breaks)[1:])])

    def coverage(self) -> Array:
        """With hindsight, the trends in a window are medians of windows too, so an end is felt twice as far off."""
        own = self._share(1.0)
        return np.minimum(own, np.sqrt(self._share(own))) if self.hindsight else own

    def _share(self, weights: Array | float) -> Array:
        before, after = self._window
        return window_sums(self._spaced(weights, 0.0), before, after + 1)[self._places] / (before + after + 1)


def _along_time(y: Array, times: Array, stretches: _Stretches) -> tuple[Array, Array, Array]:
    """The contrast, the jump and the trend."""
    span = _slope_span(stretches.half)
    ahead = span // 2 * stretches.hindsight
    rise, run = (stretches.shifted(part, ahead) - stretches.shifted(part, ahead - span) for part in (y, times))
    slopes = stretches.median(rise / run)
    trend = np.where(stretches.breaks, 0.0, np.nan_to_num(slopes) * np.diff(times, prepend=0))
    flat = np.where(np.isnan(slopes), np.nan, y - stretches.running_sum(trend))
    # The trend helps a smooth series and misleads a rough one, so a contrast must show both with it and without.
    plain = y - stretches.median(y)
    contrast = np.clip(flat - stretches.median(flat), np.minimum(plain, 0), np.maximum(plain, 0))
    first, second, third = (stretches.shifted(flat, -back) for back in (1, 2, 3))
    jump = flat - np.clip(third, np.minimum(first, second), np.maximum(first, second))
    lag = np.nan_to_num(stretches.shifted(stretches.median(jump, (LAGGING - 1, 0)), -1))
    return contrast, jump - lag, trend if stretches.hindsight else trend + lag / 2


def _idle(Y: Array, slots: Array, half: int) -> Array:
    """At a gap, how many slots in a row have had no reading. At a reading, minus how many in a row were the same."""
    read = ~np.isnan(Y)
    last, count = np.maximum.accumulate(read * np.arange(Y.shape[1]), axis=1), read.cumsum(axis=1)
    changed = read & (np.diff(np.take_along_axis(Y, last, axis=1), prepend=np.nan) != 0)
    same = np.minimum(count + 1 - np.maximum.accumulate(count * changed, axis=1), context(half))
    return np.where(read, -same, np.where(count > 0, slots - np.take_along_axis(slots, last, axis=1), np.nan))


def _second_longest(lengths: Array, breaks: Mask) -> Array:
    """(series, 1). A pause ends at a break."""
    lengths, pauses = np.nan_to_num(lengths), breaks.cumsum(axis=1)
    longest = np.take_along_axis(pauses, lengths.argmax(axis=1)[:, None], axis=1)
    return np.asarray(lengths.max(axis=1, keepdims=True, where=pauses != longest, initial=1))
