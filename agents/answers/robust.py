"""Statistics along rows that skip gaps and are not moved by a few outliers."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from agents.types import Array, Mask, Matrix

MAD_TO_SIGMA = 1.4826
WINDOW_ENTRIES = 2**21
"""How many entries of windows are sorted at a time, which bounds the memory of a running median."""
FADED = 4
"""After so many time constants, what is left of a weight does not matter."""
CLIP_AT, CLIP_PASSES, CLIPPED_SHARE = 3.0, 4, 0.985
"""Clipping a Gaussian at three standard deviations leaves this share of its standard deviation."""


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
    sizes, deviation = np.abs(M), mad(M)
    for _ in range(CLIP_PASSES):
        kept = sizes <= CLIP_AT * deviation[:, None]
        deviation = np.sqrt(np.square(np.where(kept, sizes, 0.0)).sum(axis=1) / np.maximum(kept.sum(axis=1), 1))
    return deviation / CLIPPED_SHARE


def running_median(M: Array, half: int, without_centre: bool = False) -> Array:
    """Over `half` columns on either side, or as many as there are."""
    result, height = np.empty(M.shape), max(WINDOW_ENTRIES // (M.shape[1] * (2 * half + 1)), 1)
    for start in range(0, len(M), height):
        padded = np.pad(M[start : start + height], ((0, 0), (half, half)), constant_values=np.nan)
        windows = sliding_window_view(padded, 2 * half + 1, axis=1)
        result[start : start + height] = quantiles(np.delete(windows, half, axis=2) if without_centre else windows)
    return result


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
