"""A table's periods. Without dates, one is looked for in the autocorrelation."""

import numpy as np

from agents.messages import Sum
from agents.network.collectives import Collective, Tree
from agents.series.timeline import DAY, LEAST_CYCLES, LEAST_PHASES, WEEK, Period, is_dated
from agents.shard import Shard
from agents.types import Array

PERIODIC_FROM = 0.2
"""A period is a lag whose autocorrelation is this far above the lowest before it."""


class Autocovariance(Sum):
    by_lag: Array


def periods_of(tree: Tree, shard: Shard, Y: Array) -> Collective[tuple[Period, ...]]:
    """The shortest first: the one that was asked for, or a day and a week, or one that the readings show."""
    period, seconds = shard.options.questions.period, shard.seconds
    if period is not None:
        found = [Period.of_slots(Y.shape[1], period)] if period else []
    elif seconds is not None:
        found = [Period.of_seconds(seconds, length) for length in (DAY, WEEK) if is_dated(seconds)]
    else:
        found = [_period_of((yield from tree.all_reduce(Autocovariance(_autocovariance(Y)))).by_lag)]
    return tuple(filter(None, found))


def _autocovariance(Y: Array) -> Array:
    """Summed over the rows, each of which counts the same, and not yet divided by the number of pairs."""
    seen = ~np.isnan(Y)
    Z = np.nan_to_num(Y - np.nansum(Y, axis=1, keepdims=True) / np.maximum(seen.sum(axis=1, keepdims=True), 1))
    Z /= np.maximum(np.sqrt((Z * Z).mean(axis=1, keepdims=True)), np.finfo(float).tiny)
    spectra = np.abs(np.fft.rfft(np.stack([Z, seen]), 2 * Y.shape[1])) ** 2
    return np.fft.irfft(spectra.sum(axis=1))[:, : Y.shape[1]]


def _period_of(autocovariance: Array) -> Period | None:
    columns = autocovariance.shape[1]
    by_lag = (autocovariance[0] / np.maximum(autocovariance[1], 1))[: columns // LEAST_CYCLES + 1]
    rise = (by_lag - np.minimum.accumulate(by_lag)) / (by_lag[0] or 1.0)
    if rise.max() < PERIODIC_FROM:
        return None
    # Every multiple of the period stands out too, so take the first peak that comes near the highest.
    first = int(np.argmax(rise > (1 - PERIODIC_FROM) * rise.max()))
    lag = first + int(rise[first : first + first // 2 + 1].argmax())
    return Period.of_slots(columns, lag) if lag >= LEAST_PHASES else None
