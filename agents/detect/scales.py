"""What is usual for a series at any time of day: its noise, how far it often strays, and how long it may rest."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri, stdtrit

from agents.detect.days import Days
from agents.detect.views import CONTRAST, IDLE, JUMP, LEVEL, REGULAR_SHARE, RESIDUAL, Views
from agents.series.robust import clipped_deviation, quantiles
from agents.series.timeline import LEAST_HALF, Pace
from agents.types import Array, Mask

LEAST_READINGS = 16
"""With half a window of others around them. A series with fewer is not judged."""
DEGREES_PER_READING = 0.6
RARE = 1e-7
"""A noise that is measured on few readings may be too low. It is raised until a move this rare looks no rarer."""
DRIFT_SHARE = 0.4
"""The quantile that measures a level's change from day to day. It is low, since a leak may fill most of the days."""
DRIFT_DOUBT = 4
"""That measure is raised by this, over the number of days."""
BY_FACTORS_BELOW = 0.4
"""A low-rank fit explains a series better than its own past does if it leaves less than this share of the noise."""
BUSY_REST = 2
"""Only a series that hardly ever repeats a reading more often than this can be stuck."""
OVERDUE = 6
"""A series is stuck or silent after so many times its usual pause."""
RESOLUTION_SEEN = 6
"""A series' smallest change is its resolution if it occurs so many times."""
MOST_DIGITS = 3
PRECISION = 1e-12
"""Of a series' size. A smaller move may be an error of rounding."""
SMALLEST = 1e-150
"""The noise of a series that is always 0. Its square is still a number."""


@dataclass(frozen=True)
class Scales:
    """The last axis is the series. One that cannot be judged has a noise of NaN."""

    noise: Array
    """(views, series): a standard deviation."""
    stray: Array
    """(2, views, series): the move up, and the move down, that most windows hold."""
    spread: Array
    """(views, series): the plain standard deviation, incidents included."""
    bend: Array
    """(2, series): how far the contrast and the jump may be off where the trend is known from one side only."""
    resolution: Array
    median: Array
    rest: Array
    """The readings in a row that may be the same."""
    interval: Array
    """The slots from one poll to the next."""
    readings: Array

    @classmethod
    def of(
        cls, views: Views, days: Days | None, pace: Pace, intervals: Array, grain: Array, leverage: Array | float = 0.0
    ) -> Self:
        """`grain` is the least that each resolution can be, and `leverage` each series' share in its own fit."""
        values, idle, y, half = views.values[:IDLE], views.idle, views.values[LEVEL], pace.half
        rest, resolution = np.array([_rest_and_resolution(row[~np.isnan(row)]) for row in y]).reshape(-1, 2).T
        covered = views.coverage > 0.5
        changed, median = covered & (idle == 1), np.nan_to_num(quantiles(y))

        # A series that rests, as a solar panel does at night, is as noisy as when it does not.
        count, unknown = changed.sum(axis=1), np.isnan(values[RESIDUAL]).all(axis=1)
        errors = np.diff(views.steps, prepend=np.nan) / np.sqrt(6), *values[CONTRAST:]
        noise = np.array([clipped_deviation(np.where(changed, M, np.nan)) for M in errors]) * (count >= LEAST_READINGS)
        # On a steep slope a reading is its own running median, which hides its noise.
        noise[CONTRAST] = np.maximum(noise[CONTRAST], noise[LEVEL])
        doubt = stdtrit(DEGREES_PER_READING * np.maximum(count, LEAST_READINGS), RARE) / ndtri(RARE)
        noise += (doubt - 1) * np.maximum(noise - resolution, 0)
        # A fit follows a series that has a large share in it, and so leaves too little of its noise.
        noise[RESIDUAL] /= np.where(unknown, np.nan, np.maximum(1 - leverage, PRECISION))
        noise[RESIDUAL] += np.where(leverage > 1 - PRECISION, np.nan, 0.0)
        noise[LEVEL] = np.maximum(noise[LEVEL], np.nan if days is None else _drift(days))
        spread = _spread(values)
        noise += PRECISION * np.abs(median) + SMALLEST
        noise[:, covered.sum(axis=1) < LEAST_READINGS] = np.nan

        trend = np.where(covered, views.trend, np.nan)
        bend = np.outer([half, LEAST_HALF], clipped_deviation(trend[:, half:] - trend[:, :-half]))
        stray = np.zeros((2, *noise.shape))
        if pace.dated:  # Other tables need not be in any order, and then nothing is a habit.
            stray = _stray(np.where(covered & (idle < OVERDUE * rest[:, None]), values, np.nan), 2 * half)
            stray[:, LEVEL] = stray[:, JUMP]
        readings = np.count_nonzero(y == y, axis=1) * 1.0
        return cls(noise, stray, spread, bend, np.maximum(resolution, grain), median, rest, intervals, readings)

    @property
    def by_factors(self) -> Mask:
        """The fit says far more of these series than their own past does."""
        return np.asarray(self.noise[RESIDUAL] < BY_FACTORS_BELOW * self.noise[JUMP])

    @property
    def judged(self) -> Mask:
        return np.asarray(~np.isnan(self.noise[CONTRAST]))


def _drift(days: Days) -> Array:
    """How much the level changes from one day to the next. NaN until half a day has been seen twice."""
    changes = np.abs(days.changes())
    seen = np.count_nonzero(changes == changes, axis=1) / days.per_day
    deviation = quantiles(changes, DRIFT_SHARE) / ndtri((1 + DRIFT_SHARE) / 2)
    return np.where(seen >= 0.5, deviation * (1 + DRIFT_DOUBT / np.maximum(seen, 0.5)), np.nan)


def _spread(M: Array) -> Array:
    count = np.maximum(np.count_nonzero(M == M, axis=-1), 1)
    return np.asarray(np.sqrt(np.nansum((M - (np.nansum(M, axis=-1) / count)[..., None]) ** 2, axis=-1) / count))


def _stray(values: Array, window: int) -> Array:
    """At least four windows are taken, so that an incident which straddles two is not in most of them."""
    starts = np.linspace(0, values.shape[-1], max(values.shape[-1] // window, 4), endpoint=False).astype(int)
    highest = np.stack([np.fmax.reduceat(values, starts, axis=-1), -np.fmin.reduceat(values, starts, axis=-1)])
    most = np.count_nonzero(highest == highest, axis=-1, keepdims=True) // 2
    return np.asarray(np.fmax(-np.take_along_axis(np.sort(-highest), most, -1)[..., 0], 0))


def _rest_and_resolution(readings: Array) -> tuple[float, float]:
    """The resolution is the step of a coarse reading or a count. Until it has shown, the digits stand in for it."""
    changes = np.abs(np.diff(readings))
    if not (repeats := np.count_nonzero(changes == 0)):
        return 1.0, 0.0
    runs = np.sort(np.diff(np.flatnonzero(np.r_[True, changes > 0, True])))
    rest = runs[int(REGULAR_SHARE * len(runs))]
    rest, least = rest if rest <= BUSY_REST else np.inf, changes[changes > 0].min(initial=np.inf)
    if np.count_nonzero(np.isclose(changes, least, 1e-3, 0)) >= RESOLUTION_SEEN:
        return rest, least
    for grid in (10**digits for digits in range(MOST_DIGITS + 1) if 2 * repeats > len(changes)):
        if np.allclose(fractions := readings % 1 * grid, np.rint(fractions), 0, 1e-4):
            return rest, np.gcd.reduce([grid, *np.unique(np.rint(fractions)).astype(int)]) / grid
    return rest, 0.0
