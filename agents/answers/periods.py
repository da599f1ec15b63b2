"""Finding a period in a table that has no dates."""

from dataclasses import replace

import numpy as np

from agents.answers.timeline import LEAST_CYCLES, LEAST_PHASES, Period, Timeline
from agents.messages import Sum
from agents.network.collectives import Collective, Tree
from agents.shard import Shard
from agents.types import Array

PERIODIC_FROM = 0.2
"""A period is a lag whose autocorrelation is this far above the lowest before it."""


class Autocovariance(Sum):
    by_lag: Array


def timeline_of(tree: Tree, shard: Shard, Y: Array) -> Collective[Timeline]:
    period = shard.options.questions.period
    timeline = Timeline.of(Y.shape[1], shard.seconds, period)
    if shard.seconds is not None or period is not None:
        return timeline
    total = yield from tree.all_reduce(Autocovariance(_autocovariance(Y)))
    return replace(timeline, periods=_period_of(total.by_lag), guessed=True)


def _autocovariance(Y: Array) -> Array:
    """Summed over the rows, each of which counts the same, and not yet divided by the number of pairs."""
    seen = ~np.isnan(Y)
    Z = np.nan_to_num(Y - np.nansum(Y, axis=1, keepdims=True) / np.maximum(seen.sum(axis=1, keepdims=True), 1))
    Z /= np.maximum(np.sqrt((Z * Z).mean(axis=1, keepdims=True)), np.finfo(float).tiny)
    spectra = np.abs(np.fft.rfft(np.stack([Z, seen]), 2 * Y.shape[1])) ** 2
    return np.fft.irfft(spectra.sum(axis=1))[:, : Y.shape[1]]


def _period_of(autocovariance: Array) -> tuple[Period, ...]:
    columns = autocovariance.shape[1]
    by_lag = (autocovariance[0] / np.maximum(autocovariance[1], 1))[: columns // LEAST_CYCLES + 1]
    rise = (by_lag - np.minimum.accumulate(by_lag)) / (by_lag[0] or 1.0)
    if rise.max() < PERIODIC_FROM:
        return ()
    # Every multiple of the period stands out too, so take the first peak that comes near the highest.
    first = int(np.argmax(rise > (1 - PERIODIC_FROM) * rise.max()))
    lag = first + int(rise[first : first + first // 2 + 1].argmax())
    return tuple(filter(None, [Period.of_slots(columns, lag) if lag >= LEAST_PHASES else None]))
