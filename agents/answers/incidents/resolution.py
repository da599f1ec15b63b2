"""The least that a row's deviation is taken to be, however quiet it looks."""

from math import sqrt

import numpy as np

from agents.answers.robust import mad, quantiles
from agents.types import Array, Mask

LEAST_DEVIATION = 1e-4
"""Of a row's spread. In exact data, what is smaller comes from the method."""
RESOLUTION_SEEN = 6
"""A row's smallest change is its resolution if it occurs so many times."""
POISSON_WITHIN = 1.6
"""A row holds counts if its variance is within this factor of its mean, both in steps of its resolution."""
POISSON_TAIL = 0.85
"""Added to their deviation, it makes five deviations as rare as in a Gaussian (by Cornish and Fisher's expansion)."""
LEAST_SHARE = 0.25
"""Of the slots, at rest and active. Rarer activity is a burst, and may be an incident."""
MOST_DIGITS = 3
ORDINARY_SHARE = 0.995
"""The readings beyond it may be incidents, so they do not raise a mean."""


def least_deviations(Y: Array) -> Array:
    """A reading that flickers by its last digit has not moved, and small counts have a longer tail than a Gaussian."""
    changes = np.abs(np.diff(Y, axis=1))
    least = np.where(changes > 0, changes, np.inf).min(axis=1, initial=np.inf)
    recurs = np.count_nonzero(np.isclose(changes, least[:, None], 1e-3, 0), axis=1) >= RESOLUTION_SEEN
    floors = LEAST_DEVIATION * np.nan_to_num(mad(Y - quantiles(Y)[:, None]))
    steps = Y[recurs] / least[recurs, None]
    in_steps = np.where(_are_counts(steps), np.sqrt(np.abs(_means(steps))) + POISSON_TAIL, 0.5)
    floors[recurs] = np.maximum(floors[recurs], least[recurs] * in_steps)
    for row in np.flatnonzero(~recurs):
        floors[row] = max(floors[row], _noise_when_active(Y[row]))
    return floors


def digit_floors(Y: Array) -> Array:
    """For rows that often repeat a reading: half the step that their digits allow, up to 1. Else 0.

    A short past has too few changes to show a row's resolution, and its next ordinary step would be an incident.
    """
    floors = np.zeros(len(Y))
    for place, row in enumerate(Y):
        readings = row[~np.isnan(row)]
        if np.count_nonzero(np.diff(readings) == 0) > LEAST_SHARE * len(readings):
            grids = (10**digits for digits in range(MOST_DIGITS + 1))
            grid = next(
                (grid for grid in grids if np.allclose(readings % 1 * grid, np.rint(readings % 1 * grid), 0, 1e-4)), 0
            )
            floors[place] = grid and np.gcd.reduce([grid, *np.rint(readings % 1 * grid).astype(int)]) / grid / 2
    return floors


def _noise_when_active(row: Array) -> float:
    """A row that often rests, as a solar panel does at night, is as noisy as when it does not. 0 for other rows."""
    bends = np.abs(np.diff(row[~np.isnan(row)], 2))
    active = bends[bends > 0]
    if not LEAST_SHARE * len(bends) < len(active) < (1 - LEAST_SHARE) * len(bends):
        return 0.0
    return float(mad(active)) / sqrt(6)


def _are_counts(steps: Array) -> Mask:
    mean, variance = _means(steps), _means(np.diff(steps, axis=1) ** 2 / 2)
    alike = (variance > mean / POISSON_WITHIN) & (variance < mean * POISSON_WITHIN)
    return np.asarray(alike & ~(steps < -0.5).any(axis=1))


def _means(M: Array) -> Array:
    kept = np.minimum(M, np.maximum(quantiles(M, ORDINARY_SHARE), 1.0)[:, None])
    return np.asarray(np.nansum(kept, axis=1) / np.maximum(np.count_nonzero(M == M, axis=1), 1))
