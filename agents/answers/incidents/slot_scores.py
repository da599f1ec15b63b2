"""How unusual each slot is, over all series: a Mahalanobis distance, smoothed in time."""

from typing import Self

import numpy as np
from scipy.ndimage import convolve1d

from agents.answers.robust import fading, quantiles
from agents.messages import Message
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


class Distances(Message):
    """What a slot's distance is measured by. `vectors` and `values` are the correlations' leading directions."""

    centre: Array
    spreads: Array
    vectors: Array
    values: Array
    level: float
    """The variance that is left for each of the other directions."""

    @classmethod
    def fit(cls, Z: Array, for_itself: bool = True) -> Self:
        """Z holds deviations from the usual, with NaN at its gaps. The slots to be scored may be later ones."""
        seen, weights, centre = ~np.isnan(Z), np.ones(Z.shape[1]), quantiles(Z)[:, None]
        N = np.nan_to_num(Z - centre)
        widest = WIDEST * quantiles(np.where(seen, np.abs(N), np.nan), CALM_SHARE)
        widest[(widest == 0) | (not for_itself)] = np.nan
        for _ in range(PASSES):
            spreads = np.fmin(np.sqrt((N * N) @ weights / np.maximum(seen @ weights, 1)), widest)
            spreads = np.where(spreads > 0, spreads, 1.0)[:, None]
            fitted = cls(centre, spreads, *_directions(N / spreads, weights))
            squares = np.nan_to_num(fitted.of(Z)) ** 2
            ordinary = np.quantile(squares, ORDINARY_SHARE, method="lower")
            far = (squares > ordinary) & (ordinary > 0)
            weights = np.divide(ordinary, squares, out=np.ones(len(squares)), where=far)
        return fitted

    def of(self, Z: Array) -> Array:
        """For each slot, per reading. NaN where nothing was read."""
        N = (Z - self.centre) / self.spreads
        counts, N = np.count_nonzero(N == N, axis=0), np.nan_to_num(N)
        along = (self.vectors.T @ N) ** 2
        rest = np.maximum((N * N).sum(axis=0) - along.sum(axis=0), 0)
        squares = 1 / (self.values + RIDGE) @ along + rest / (self.level + RIDGE)
        return np.asarray(np.sqrt(squares / np.where(counts > 0, counts, np.nan)))


def slot_scores(Z: Array) -> Array:
    """In units of the median slot's. A slot in which nothing was read gets NaN."""
    distances = Distances.fit(Z).of(Z)
    read = ~np.isnan(distances)
    total, share = (
        convolve1d(row, fading(SMOOTHING), mode="constant") for row in (np.nan_to_num(distances), 1.0 * read)
    )
    distances = np.where(read, total / np.maximum(share, 1), np.nan)
    return np.asarray(distances / (np.nan_to_num(quantiles(distances)) or 1.0))


def _directions(N: Array, weights: Array) -> tuple[Array, Array, float]:
    M, wide = N * np.sqrt(weights / weights.sum()), len(N) <= N.shape[1]
    M /= np.maximum(np.linalg.norm(M, axis=1, keepdims=True), 1.0)
    values, vectors = np.linalg.eigh(M @ M.T if wide else M.T @ M)
    kept = np.flatnonzero(values > np.finfo(np.float32).eps * values.max())[-(N.shape[1] // SLOTS_PER_DIRECTION + 1) :]
    level = max(values.sum() - values[kept].sum(), 0) / max(len(N) - len(kept), 1)
    return vectors[:, kept] if wide else M @ vectors[:, kept] / np.sqrt(values[kept]), values[kept], float(level)
