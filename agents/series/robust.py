"""Statistics along rows that skip gaps and are not moved by a few outliers."""

import numpy as np
from scipy.ndimage import median_filter

from agents.types import Array, Mask, Matrix

MAD_TO_SIGMA = 1.4826
FADED = 4
"""After so many time constants, what is left of a weight does not matter."""
CLIP_AT = 3.0
CLIPPED_SHARE = 0.985
"""Clipping a Gaussian at three standard deviations leaves this share of its standard deviation."""
CLIP_PASSES = 4


def with_gaps(Y: Matrix) -> Array:
    """Dense, with NaN where a sparse Y stores nothing."""
    if isinstance(Y, np.ndarray):
        return Y
    table = np.full(Y.shape, np.nan)
    table[np.repeat(np.arange(len(table)), np.diff(Y.indptr)), Y.indices] = Y.data
    return table


def has_readings(Y: Array, axis: int) -> Mask:
    """For each column with `axis` 0, and for each row with 1."""
    return np.asarray(~np.isnan(Y).all(axis=axis))


def quantiles(M: Array, share: float = 0.5) -> Array:
    """Along the last axis, as the mean of the two nearest values. NaN where there is none."""
    if not M.shape[-1]:
        return np.full(M.shape[:-1], np.nan)
    ordered, last = np.sort(M), np.maximum(np.count_nonzero(M == M, axis=-1, keepdims=True) - 1, 0)
    low, high = (np.take_along_axis(ordered, rounded(share * last).astype(int), -1) for rounded in (np.floor, np.ceil))
    return np.asarray(low / 2 + high / 2)[..., 0]


def mad(M: Array) -> Array:
    """Each row's standard deviation about zero, from the median of its sizes."""
    return MAD_TO_SIGMA * quantiles(np.abs(M))


def clipped_deviation(M: Array) -> Array:
    """Each row's standard deviation about zero, without its outliers. Unlike `mad`, it feels a wide shoulder."""
    squares, deviation = np.square(M), mad(M)
    for _ in range(CLIP_PASSES):
        kept = squares <= (CLIP_AT * deviation[:, None]) ** 2
        deviation = np.sqrt(np.where(kept, squares, 0.0).sum(axis=1) / np.maximum(np.count_nonzero(kept, axis=1), 1))
    return deviation / CLIPPED_SHARE


def running_median(values: Array, before: int, after: int) -> Array:
    """Of each value with so many before and after it, which add up to an even number. NaN is skipped.

    A rank filter is quick but cannot skip anything. So the gaps take turns at being above and below every value.
    """
    padded = np.concatenate([np.full(before, np.nan), values, np.full(after, np.nan)])
    gaps, places, width = np.isnan(padded), np.arange(len(padded)), before + after + 1
    to_go = np.minimum.accumulate(np.where(gaps, len(padded), places)[::-1])[::-1] - places
    padded[gaps] = np.where(to_go[gaps] % 2, np.inf, -np.inf)
    medians = median_filter(padded, width)[width // 2 : width // 2 + len(values)]
    return np.where(np.isinf(medians), np.nan, medians)


def window_sums(M: Array, before: int, after: int) -> Array:
    """At column t, the sum over the columns from t - `before` up to but not including t + `after`."""
    totals, places = np.insert(np.cumsum(M, axis=-1), 0, 0, axis=-1), np.arange(M.shape[-1])
    starts, ends = np.maximum(places - before, 0), np.minimum(places + after, len(places))
    return np.asarray(totals[..., ends] - totals[..., starts])


def fading(slots: float) -> Array:
    """Weights that fall exponentially on both sides of a 1."""
    return np.asarray(np.exp(-np.abs(np.arange(-FADED * slots, FADED * slots + 1)) / slots))


def interpolated(M: Array, times: Array | None = None) -> Array:
    """With each gap on the line between its neighbours in the row. A row of gaps stays so."""
    result, places = M.copy(), np.arange(M.shape[1]) if times is None else times
    for row in result:
        if (gaps := np.isnan(row)).any() and not gaps.all():
            row[gaps] = np.interp(places[gaps], places[~gaps], row[~gaps])
    return result


def step_noise(readings: Array, order: int = 1) -> float:
    """The noise in one row's readings, from their differences of this order, which remove a smooth trend."""
    size, steps = float(np.abs(readings).max(initial=0)), np.abs(np.diff(readings, order))
    typical = float(np.median(np.abs(readings))) if len(steps) else 0.0
    # A row that is mostly flat has a median step of 0, and a constant one has only its size to go by.
    for step in (np.median(steps), steps.mean()) if len(steps) else ():
        if step > 1e-12 * typical:
            return float(step) / 0.6745 / float(np.sqrt((2, 6)[order - 1]))
    return size or 1.0


def noise_of(row: Array) -> float:
    """From the second differences of a row that may have gaps."""
    return step_noise(row[~np.isnan(row)], order=2)
