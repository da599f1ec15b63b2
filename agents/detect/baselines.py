"""What each link and each flow would carry in the next slot if nothing happened.

A link's baseline follows its readings, and a flow's follows its share of that. So the links' deviations are the sums of
the flows', and a flow's course is its baseline plus its move. A move that stands out is held back, and joins the
baselines only as far as it lasts. So a spike leaves no echo.

At a gap, a link's baseline follows what the other links say of its flows, and is trusted less for a while.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from agents.detect.flows import GAP, STANDS_OUT, Explanation, FlowModel, Moves
from agents.types import Array, Indices, Mask, Sparse

GAIN = 0.3
"""With more, the noise of a deviation grows. With less, a baseline lags behind the day's curve."""
SLOPE_GAINS = (0.0, 0.1)
"""The one is taken that leaves the smaller deviations. Only very smooth traffic gains by a slope."""
REMEMBERED = 0.7
"""Of a flow's move, from one slot to the next. The flow that began a burst is the likeliest to end it."""
UNSETTLED = 2.0
"""Baselines that start afresh lag behind a steep curve, and their deviations are larger by up to this share."""
TRUSTED = 1e-3
"""In a link's variance. A baseline with a smaller error counts as exact."""


def followed(M: Array, slope_gain: float) -> Array:
    """Each row's baseline before each column, if no move stood out."""
    baselines, baseline, slope = np.empty(M.shape), M[:, 0], np.zeros(len(M))
    for t, column in enumerate(M.T):
        baselines[:, t], slope = baseline, slope + slope_gain * (column - baseline)
        baseline = baseline + GAIN * (column - baseline) + slope
    return baselines


@dataclass(frozen=True)
class Baselines:
    links: Array
    slopes: Array
    errors: Array
    """The variance of each link's, over that of its deviations. Infinite where it is to start afresh."""
    flows: Array
    """(4, flows): the baseline, its slope, the move that is held back, and the size of the last moves."""
    unsettled: float
    """It fades as the slopes are learnt."""

    @classmethod
    def none(cls, links: int, flows: int) -> Self:
        return cls(np.zeros(links), np.zeros(links), np.full(links, np.inf), np.zeros((4, flows)), UNSETTLED)

    def afresh(self) -> Self:
        """For links whose flows may have changed. Each flow keeps its baseline, so that its course goes on."""
        return replace(self.none(len(self.links), 0), links=self.links, flows=self.flows * [[1], [1], [0], [0]])

    def turned(self) -> Self:
        """For the slots that these have just come through backwards."""
        return replace(self.afresh(), flows=self.flows * [[0], [-1], [0], [0]], unsettled=self.unsettled)

    def in_units(self, unit: Array, flows: Indices) -> Self:
        return replace(self, links=self.links / unit, slopes=self.slopes / unit, flows=self.flows[:, flows])

    def started(self, y: Array, R: Sparse) -> Self:
        """For these readings. Baselines that all start together are right about each other, under any routing."""
        if not (afresh := np.isinf(self.errors) & ~np.isnan(y)).any():
            return self
        error, slopes = (0.0, R @ self.flows[1]) if np.isinf(self.errors).all() else (GAP, self.slopes)
        links, errors = np.where(afresh, y, self.links), np.where(afresh, error, self.errors)
        return replace(self, links=links, slopes=slopes, errors=errors)

    def after(self, slot: Explanation, moves: Moves, model: FlowModel, gap: Mask, slope_gain: float) -> Self:
        means, rates, held, last = self.flows
        out = moves.standing_out
        lasting = GAIN * np.clip(out, np.minimum(held, 0), np.maximum(held, 0))
        # A flow whose slope learnt nothing while it stood out would lag, and so stand out for good.
        pull = np.clip(lasting, -(limit := STANDS_OUT * np.sqrt(model.v)), limit)
        rates = rates * bool(slope_gain) + slope_gain * (moves.sizes - out + pull)
        means = means + GAIN * (moves.sizes - out) + rates + lasting
        flows = means, rates, out - lasting, np.maximum(np.abs(out), REMEMBERED * last)
        # At a gap the doubt is all of the deviation, so what is left of it is what the flows suggest.
        calm, errors = slot.z - model.R @ out - (error := slot.doubt * moves.w), self.errors
        slopes = self.slopes * bool(slope_gain) + slope_gain * (calm + model.R @ pull)
        if slot.doubt.any():
            kept = np.maximum(1 - slot.doubt * np.diag(model.precision(slot.doubt).P), 1 / GAP)
            left, grown = (1 - GAIN) ** 2 * slot.doubt * kept, (np.sqrt(errors) + GAIN) ** 2
            errors = np.where(gap, grown, left * (left > TRUSTED))
        links = self.links + GAIN * calm + slopes + model.R @ lasting + np.where(gap, 0.0, error)
        return type(self)(links, slopes, errors, np.array(flows), (1 - slope_gain) * self.unsettled)
