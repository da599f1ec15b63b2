"""How unusual each slot is, over all series: a Mahalanobis distance, smoothed in time."""

import numpy as np
from scipy.ndimage import convolve1d

from agents.answers.robust import fading, quantiles
from agents.types import Array

RIDGE = 0.3
"""Added to the correlations' diagonal. Without it, a direction that is nearly constant by chance rules the distance."""
ORDINARY_SHARE, PASSES = 0.99, 3
"""This share of the slots counts in full towards the correlations, and the others count less."""
CALM_SHARE, WIDEST = 0.85, 1.5
"""A row's spread is at most so many times this quantile of its deviations, or a lasting event would hide itself."""
SLOTS_PER_DIRECTION = 10
"""Only as many of the correlations' directions are told apart as the slots can show."""
SMOOTHING = 2.0
"""Slots over which a distance fades. Real trouble lasts, and noise does not."""


def slot_scores(Z: Array) -> Array:
    """In units of the median slot's. Z holds deviations from the usual. A slot in which nothing was read gets NaN."""
    seen, weights = ~np.isnan(Z), np.ones(Z.shape[1])
    Z, counts = np.nan_to_num(Z - quantiles(Z)[:, None]), seen.sum(axis=0)
    widest = WIDEST * quantiles(np.where(seen, np.abs(Z), np.nan), CALM_SHARE)
    widest[widest == 0] = np.nan
    for _ in range(PASSES):
        spreads = np.fmin(np.sqrt((Z * Z) @ weights / np.maximum(seen @ weights, 1)), widest)
        squares = _squared_distances(Z / np.where(spreads > 0, spreads, 1.0)[:, None], weights) / np.maximum(counts, 1)
        ordinary = np.quantile(squares, ORDINARY_SHARE, method="lower")
        weights = np.divide(ordinary, squares, out=np.ones(len(squares)), where=(squares > ordinary) & (ordinary > 0))
    total, share = (
        convolve1d(row, fading(SMOOTHING), mode="constant") for row in (np.sqrt(squares), 1.0 * (counts > 0))
    )
    distances = np.where(counts > 0, total / np.maximum(share, 1), np.nan)
    return np.asarray(distances / (np.nan_to_num(quantiles(distances)) or 1.0))


def _squared_distances(N: Array, weights: Array) -> Array:
    M, wide = N * np.sqrt(weights / weights.sum()), len(N) <= N.shape[1]
    M /= np.maximum(np.linalg.norm(M, axis=1, keepdims=True), 1.0)
    values, vectors = np.linalg.eigh(M @ M.T if wide else M.T @ M)
    kept = np.flatnonzero(values > np.finfo(np.float32).eps * values.max())[-(N.shape[1] // SLOTS_PER_DIRECTION + 1) :]
    along = ((vectors[:, kept] if wide else M @ vectors[:, kept] / np.sqrt(values[kept])).T @ N) ** 2
    # The other directions share what variance is left.
    rest = np.maximum((N * N).sum(axis=0) - along.sum(axis=0), 0)
    level = max(values.sum() - values[kept].sum(), 0) / max(len(N) - len(kept), 1)
    return np.asarray(1 / (values[kept] + RIDGE) @ along + rest / (level + RIDGE))
