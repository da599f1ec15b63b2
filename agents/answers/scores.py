"""How unusual each cell and each slot is, and where the list of incidents ends."""

import numpy as np
from scipy.special import ndtr, stdtr, stdtrit

from agents.answers.flows import Evidence
from agents.answers.robust import CLIP_AT, clipped_deviation, quantiles, window_sums
from agents.types import Array, Mask

FALSE_SHARE, MARGIN = 0.003, 1.05
"""Of a list, this share may be Gaussian noise. The margin is for the noise levels being estimates."""
DEGREES_PER_SLOT = 0.7
"""A clipped standard deviation is as exact as a plain one from this share of the readings."""
QUIET_SHARE, OWN_SHARE, LEAST_DEVIATION = 0.1, 0.1, 0.9
"""The typical flow's variance counts so much towards a flow's own in its significance, so that an idle flow's ripples
stay small; and its own so much in its prominence. No flow is taken to be quieter than the last of what the model says."""
SHOULDER, BURSTY_FROM, BURSTY_CELLS = (3.5, 6.0), 5, 30
"""Data is bursty if so many times more cells than in Gaussian noise, and at least so many, have such significance."""
PROMINENCE, PROMINENT_FROM = 0.6, 2.5
"""In bursty data this share of its prominence is a cell's score, provided that it is this significant."""
RARE_SHARE = 0.995
RESTLESS_HALF = 12
MOST_DOUBT = 25
DOUBT, RARITY = 1.0, 0.5
CORRELATION_RIDGE, ORDINARY_SHARE, SMOOTHING = 0.3, 0.99, 2.0
"""For a slot's distance: what is added to the correlations' diagonal, the share of the slots that count in full towards
them, and the slots over which a distance fades, since real trouble lasts."""
SLOTS_PER_DIRECTION = 10


def standardised(evidence: Evidence, v: Array, unit: Array) -> Array:
    """Each flow's least-squares size, over its own deviation and that of the others that it could be mistaken for.

    `unit` brings the flows' sizes to one unit.
    """
    a, q, D, own = evidence.a, evidence.q, evidence.D, v[:, None]
    return np.asarray(
        a / q / np.sqrt(np.clip(1 / q - D, 0, MOST_DOUBT / evidence.first_q) + own + QUIET_SHARE * _typical(own, unit))
    )


def credit(evidence: Evidence) -> Array:
    """From 0 to 1. A flow that the slot says little about takes none for what the others leave over."""
    return np.minimum(2 * evidence.D * evidence.q, 1)


def prominence(evidence: Evidence, v: Array, unit: Array) -> Array:
    """A flow's move in deviations of the typical flow, if it is clear of the flow's own ordinary range."""
    a, q, D, own = evidence.a, evidence.q, evidence.D, v[:, None]
    sizes, doubt = np.abs(D * a), D * np.maximum(1 - D * q, 0)
    clear = sizes >= PROMINENT_FROM * np.sqrt(own)
    return np.asarray(clear * sizes / np.sqrt(DOUBT * doubt + OWN_SHARE * own + _typical(own, unit)))


def _typical(variances: Array, unit: Array) -> Array:
    return np.asarray(np.median(variances * unit**2) / unit**2)


def flow_deviations(z: Array, seen: Mask) -> Array:
    """(F, 1). A flow's estimate may be low by chance, so it is never below the typical one."""
    deviations = np.nan_to_num(clipped_deviation(np.where(seen, z, np.nan)))
    return np.maximum(deviations, max(float(np.median(deviations)), LEAST_DEVIATION))[:, None]


def restlessness(z: Array, seen: Mask) -> Array:
    """How much more than usual each flow varies around each slot, as traffic does in its busy hours."""
    squares = np.where(seen, np.minimum(z * z, CLIP_AT**2), 0.0)
    totals, counts = (window_sums(M, RESTLESS_HALF, RESTLESS_HALF + 1) - M for M in (squares, seen * 1.0))
    together = totals.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    return np.sqrt(np.maximum((totals + RESTLESS_HALF * together) / (counts + RESTLESS_HALF), 1.0))


def threshold_for(significance: Array, cells: int) -> float:
    """Benjamini and Hochberg's: with nothing wrong the list is empty, and with much wrong it reaches a little lower."""
    degrees = max(DEGREES_PER_SLOT * cells / len(significance) * min(len(significance), 2), 1.0)
    largest = np.sort(significance[significance > PROMINENT_FROM])[::-1] / MARGIN
    passing = np.flatnonzero(2 * stdtr(degrees, -largest) * cells <= FALSE_SHARE * np.arange(1, len(largest) + 1))
    return float(-MARGIN * stdtrit(degrees, FALSE_SHARE * (passing.max(initial=0) + 1) / max(cells, 1) / 2))


def is_bursty(significance: Array, cells: int) -> bool:
    low, high = SHOULDER
    count = np.count_nonzero((significance > low) & (significance < high))
    return bool(count >= max(BURSTY_FROM * 2 * ndtr(-low) * cells, BURSTY_CELLS))


def bursty_scores(significance: Array, prominence: Array | float, threshold: float) -> Array:
    """In bursty data hundreds of cells are significant, and the largest matter most.

    So the score is the prominence if that is higher, and significance counts only by its root. It still passes the
    threshold at the same significance.
    """
    return np.maximum(
        np.minimum(significance, threshold * (significance / threshold) ** RARITY), PROMINENCE * prominence
    )


def cell_scores(evidence: Evidence, unit: Array, seen: Mask) -> Array:
    """For ranking all cells: up to 1 by a flow's least-squares size, and beyond by how rare that is for the flow."""
    unit = np.where(seen, unit, np.nan)
    adapted, linear = np.abs(evidence.a / evidence.q) * unit, np.abs(evidence.first_a / evidence.first_q) * unit
    common = quantiles(adapted, RARE_SHARE)
    common = np.maximum(common, np.nan_to_num(quantiles(common)) or 1.0)[:, None]
    large, rare = (
        M / (quantiles(M.ravel(), ORDINARY_SHARE) or 1.0) for M in (linear / np.sqrt(common), adapted / common)
    )
    return np.nan_to_num(np.minimum(large, 1) + np.maximum(rare - 1, 0))


def slot_scores(Z: Array) -> Array:
    """Each slot's Mahalanobis distance, smoothed, over that of the median slot. NaN where nothing was read."""
    seen, weights = ~np.isnan(Z), np.ones(Z.shape[1])
    Z, counts = np.nan_to_num(Z - np.nan_to_num(quantiles(Z))[:, None]), seen.sum(axis=0)
    for _ in range(3):
        spreads = np.sqrt((Z * Z) @ weights / np.maximum(seen @ weights, 1))
        N = Z / np.where(spreads > 0, spreads, 1.0)[:, None]
        weighted = N * np.sqrt(weights / weights.sum())
        U, sizes = _leading(weighted, max(Z.shape[1] // SLOTS_PER_DIRECTION, 1))
        along = (U.T @ N) ** 2
        rest = np.maximum((N * N).sum(axis=0) - along.sum(axis=0), 0)
        level = (
            0.0 if len(sizes) == len(Z) else max(float((weighted**2).sum() - sizes.sum()), 0) / (len(Z) - len(sizes))
        )
        squares = (1 / (sizes + CORRELATION_RIDGE) @ along + rest / (level + CORRELATION_RIDGE)) / np.maximum(counts, 1)
        ordinary = np.quantile(squares, ORDINARY_SHARE, method="lower")
        weights = np.divide(ordinary, squares, out=np.ones(len(squares)), where=(squares > ordinary) & (ordinary > 0))
    fading = np.exp(-np.abs(np.arange(-5 * SMOOTHING, 5 * SMOOTHING + 1)) / SMOOTHING)
    total, share = (np.convolve(row, fading)[len(fading) // 2 :][: len(row)] for row in (np.sqrt(squares), counts > 0))
    distances = np.where(counts > 0, total / np.maximum(share, fading[0]), np.nan)
    return np.asarray(distances / (np.nan_to_num(quantiles(distances)) or 1.0))


def _leading(M: Array, most: int) -> tuple[Array, Array]:
    """The leading eigenvectors and eigenvalues of M M', by way of the smaller Gram matrix."""
    wide = len(M) <= M.shape[1]
    values, vectors = np.linalg.eigh(M @ M.T if wide else M.T @ M)
    kept = np.flatnonzero(values > 1e-12 * values.max(initial=0))[-most:]
    return vectors[:, kept] if wide else M @ vectors[:, kept] / np.sqrt(values[kept]), values[kept]
