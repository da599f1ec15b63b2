"""A running total does not fall between two readings, so neither do its fills."""

import numpy as np

from agents.types import Array


def never_falling(readings: Array, fills: Array) -> Array:
    """One row's fills, kept between the readings on either side. Where those fall, as at a reset, they are left."""
    result, read = fills.copy(), np.flatnonzero(readings == readings)
    bounds = np.r_[-np.inf, readings[read], np.inf]
    for start, stop, low, high in zip(
        np.r_[0, read + 1], np.r_[read, len(fills)], bounds[:-1], bounds[1:], strict=True
    ):
        if start < stop and low <= high:
            gap = fills[start:stop].clip(low, high)
            result[start:stop] = (np.maximum.accumulate(gap) + np.minimum.accumulate(gap[::-1])[::-1]) / 2
    return result
