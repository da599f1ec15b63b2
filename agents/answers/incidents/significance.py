"""How much a flow's move counts, and where the list of incidents ends.

A move is *significant* if it is rare for its flow, and *prominent* if it is large for the network. In Gaussian noise
only the first can mean anything. Real traffic is bursty: hundreds of its moves are significant, and the largest matter
most, although they may be common for their flow. Series with no routing need not share a unit, so there only
significance counts.
"""

from dataclasses import dataclass
from math import sqrt
from typing import Self

import numpy as np
from scipy.special import ndtr, stdtr, stdtrit

from agents.answers.incidents.flows import Evidence
from agents.answers.robust import CLIP_AT, clipped_deviation, quantiles, window_sums
from agents.types import Array, Mask

FALSE_SHARE, MARGIN = 0.003, 1.05
"""Of a list, this share may be Gaussian noise. The margin is for noise that is only nearly Gaussian."""
DEGREES_PER_SLOT, POOLED_FLOWS = 0.7, 2
"""A clipped deviation is as exact as a plain one from this share of the slots. The floor of the typical flow's is worth
about so many flows' slots."""
TYPICAL_SHARE = 0.1
"""Of the typical flow's variance, added to each flow's own, so that an idle flow's ripples are not significant."""
MOST_DOUBT = 25
"""A move that others could share is still a move, so they widen a flow's variance by at most this factor."""
LEAST_DEVIATION = 0.9
"""No flow is taken to be quieter than this share of what the model says."""
RESTLESS_HALF = 12
"""Slots on either side, in which a flow's recent variance is measured."""
SHOULDER, BURSTY_FROM = (3.5, 6.0), (5, 30)
"""Data is bursty if so many times more cells than in Gaussian noise, and at least so many, have such a significance."""
OWN_SHARE, PROMINENT_FROM, PROMINENCE = 0.1, 2.5, 0.6
"""Prominence is against the typical flow's variance and this share of the flow's own. It counts from so many of the
flow's own scales, and by the third number, which keeps a list of real traffic to some hundreds a week."""
RARE_SHARE, LARGE_SHARE = 0.995, 0.99
"""A move is rare beyond this quantile of its flow's, and large beyond that of all cells."""


def standardised(evidence: Evidence, v: Array, unit: Array) -> Array:
    """Each flow's least-squares size, over its own deviation and that of the flows that it could be mistaken for.

    `unit` brings the flows' sizes to one unit.
    """
    others = np.clip(1 / evidence.q - evidence.D, 0, MOST_DOUBT / evidence.linear.q)
    return np.asarray(evidence.a / evidence.q / np.sqrt(others + v + TYPICAL_SHARE * _typical(v, unit)))


def credit(evidence: Evidence) -> Array:
    """From 0 to 1. A flow that the slot says little about takes none for what the others leave over."""
    return np.minimum(2 * evidence.D * evidence.q, 1)


def prominence(evidence: Evidence, v: Array, unit: Array) -> Array:
    sizes, doubt = np.abs(evidence.D * evidence.a), evidence.D * np.maximum(1 - evidence.D * evidence.q, 0)
    counts = sizes >= PROMINENT_FROM * np.sqrt(v)
    return np.asarray(PROMINENCE * counts * sizes / np.sqrt(doubt + OWN_SHARE * v + _typical(v, unit)))


def _typical(v: Array, unit: Array) -> Array:
    return np.asarray(np.median(v * unit**2) / unit**2)


def flow_deviations(z: Array, seen: Mask) -> Array:
    """(F, 1). A flow's estimate may be low by chance, so it is never below the typical one."""
    deviations = np.nan_to_num(clipped_deviation(np.where(seen, z, np.nan)))
    typical = float(np.median(deviations[seen.any(axis=1)])) if seen.any() else 0.0
    return np.maximum(deviations, max(typical, LEAST_DEVIATION))[:, None]


def restlessness(z: Array, seen: Mask) -> Array:
    """From 1 up: how much more than usual each flow varies around each slot, as traffic does in its busy hours."""
    seen = seen & (z < SHOULDER[1])
    squares = np.where(seen, np.minimum(z * z, CLIP_AT**2), 0.0)
    totals, counts = (window_sums(M, RESTLESS_HALF, RESTLESS_HALF + 1) - M for M in (squares, 1.0 * seen))
    together = totals.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    return np.asarray(np.sqrt(np.maximum((totals + RESTLESS_HALF * together) / (counts + RESTLESS_HALF), 1.0)))


@dataclass(frozen=True)
class Scale:
    """What a score means in this table."""

    threshold: float
    bursty: bool

    @classmethod
    def of(
        cls, z: Array, significance: Array, seen: Mask, one_unit: bool, bursty_from: tuple[int, int] = BURSTY_FROM
    ) -> Self:
        """The threshold is Benjamini and Hochberg's: it lists nothing of noise, and falls a little if much is wrong."""
        cells, flows = int(seen.sum()), max(int(seen.any(axis=1).sum()), 1)
        degrees = max(DEGREES_PER_SLOT * cells / flows * min(flows, POOLED_FLOWS), 1.0)
        largest = np.sort(significance[significance > CLIP_AT])[::-1] / MARGIN
        passing = np.flatnonzero(2 * stdtr(degrees, -largest) * cells <= FALSE_SHARE * np.arange(1, len(largest) + 1))
        threshold = -MARGIN * stdtrit(degrees, FALSE_SHARE * (passing.max(initial=0) + 1) / max(cells, 1) / 2)
        shoulder = np.count_nonzero((z > SHOULDER[0]) & (z < SHOULDER[1]))
        bursty = shoulder >= max(bursty_from[0] * 2 * ndtr(-SHOULDER[0]) * cells, bursty_from[1])
        return cls(float(threshold), bool(bursty and one_unit))

    def scores(self, significance: Array, prominent: Array | float = 0.0) -> Array:
        """In bursty data, significance beyond the threshold counts only by its root, which lets prominence lead."""
        if not self.bursty:
            return significance
        return np.asarray(np.maximum(np.minimum(significance, np.sqrt(self.threshold * significance)), prominent))

    def shared(self, score: float, alternatives: int, least: float) -> float:
        """In bursty data the list is long, and an incident that may be another flow's goes further down it."""
        return max(score / sqrt(1 + alternatives), least) if self.bursty else score


def cell_scores(evidence: Evidence, unit: Array) -> Array:
    """For ranking all cells: up to 1 by a flow's least-squares size, and beyond by how rare that is for the flow."""
    unit = np.where(evidence.seen, unit, np.nan)
    adapted, linear = (np.abs(solved.a / solved.q) * unit for solved in (evidence, evidence.linear))
    common = quantiles(adapted, RARE_SHARE)
    common = np.maximum(common, np.nan_to_num(quantiles(common)) or 1.0)[:, None]
    large, rare = (M / (quantiles(M.ravel(), LARGE_SHARE) or 1.0) for M in (linear, adapted / common))
    return np.asarray(np.nan_to_num(np.minimum(large, 1) + np.maximum(rare - 1, 0)))
