"""Judging a list of incidents against the flows behind the link loads, and slot scores against labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import median_filter

from agents.types import Mask
from scenarios.dataset import Array

CHECKED = 100
"""This many incidents are checked, from the top."""
SHORTEST = 50
"""A shorter list counts as this long."""
SEARCHED = 500
"""The flows' largest moves are looked for among this many incidents."""
LARGEST = 50
"""How many of those moves are looked for."""
CREDITED_HOURS = 6
"""On either side of its peak, so that one long incident cannot claim a week."""


class Claim(NamedTuple):
    flow: int
    start: int
    peak: int
    end: int
    size: float


@dataclass(frozen=True)
class Moves:
    """What the flows really did."""

    hour: int
    """In slots."""
    deviations: Array
    """(4, F, T): from the median of four hours, of a day, of the last two hours, and of the whole."""

    @classmethod
    def of(cls, flows: Array, hour: int) -> Self:
        windows = (4 * hour + 1, 0), (24 * hour + 1, 0), (2 * hour + 1, hour)
        medians = [[median_filter(row, size, mode="mirror", origin=shift) for row in flows] for size, shift in windows]
        whole = np.broadcast_to(np.median(flows, axis=1, keepdims=True), flows.shape)
        return cls(hour, flows - np.array([*medians, whole]))

    def confirmed(self, claims: Sequence[Claim]) -> float:
        """The share whose flow did move so, by half to twice the size, against any notion of usual."""
        ratios = np.array([self.deviations[:, claim.flow, claim.peak] / claim.size for claim in claims[:CHECKED]])
        return int(((ratios >= 0.5) & (ratios <= 2)).reshape(-1, 4).any(axis=1).sum()) / max(len(ratios), SHORTEST)

    def found(self, claims: Sequence[Claim]) -> float:
        """The share of the largest moves that lie within an hour of an incident on their flow."""
        sizes, hour, hits = np.abs(self.deviations[0]), self.hour, 0
        covered, reach = np.zeros(sizes.shape, dtype=bool), CREDITED_HOURS * self.hour
        for flow, start, peak, end, _ in claims[:SEARCHED]:
            covered[flow, max(start - hour, peak - reach - hour, 0) : min(end, peak + reach) + hour + 1] = True
        for _ in range(LARGEST):
            flow, slot = divmod(int(sizes.argmax()), sizes.shape[1])
            hits += int(covered[flow, slot])
            sizes[flow, max(slot - hour, 0) : slot + hour + 1] = -1
        return hits / LARGEST


def cells_as_claims(scores: Array, sizes: Array) -> list[Claim]:
    """The highest cells, each as an incident of its own."""
    order = np.argsort(-scores, axis=None, kind="stable")[:SEARCHED]
    cells = [divmod(int(place), scores.shape[1]) for place in order]
    return [Claim(flow, slot, slot, slot, float(sizes[flow, slot])) for flow, slot in cells if sizes[flow, slot]]


def average_precision(scores: Array, labels: Mask) -> float:
    """The mean, over the labelled slots, of the share of labelled ones among the slots that score as high."""
    every, labelled = np.sort(scores), np.sort(scores[labels])
    as_high = (len(ranked) - np.searchsorted(ranked, labelled) for ranked in (labelled, every))
    return float(np.mean(np.divide(*as_high)))
