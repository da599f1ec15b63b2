"""How unusual each reading is. The noise says whether a move is real, and the spread how much it matters."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from agents.detect.scales import OVERDUE, Scales
from agents.detect.usual import Usual
from agents.detect.views import CONTRAST, IDLE, JUMP, LEVEL, RESIDUAL, Views
from agents.types import Array, Mask

ABSENCE = RESIDUAL + 1
"""The cells have the four views that have a direction, and then how far the level falls short of a habit."""

FALSE_CHANCE = 0.003
"""That a table of Gaussian noise passes the threshold in one view."""
EDGE = 2.5
"""The significance of the usual range's edge, as for some hundred Gaussian readings."""
MARGIN = 0.125
"""Of the way from the middle to the edge. A habit's size varies by about this share."""
SPREAD_SHARE = 0.2
"""A move matters by its size over the noise plus this share of the spread. So a blip does not beat an outage."""
IDLE_WEIGHT = 5.0
"""A series that is stuck or silent counts as so many spreads outside its range."""
OWN_SHARE = 0.1
"""Flows share a unit, so there a move matters against the typical flow's noise, and only this share of its own."""
AWAY = 0.2
"""Without hindsight, a jump in bursty traffic counts only if this share of it leads away from the median."""
LARGE = 3.0
"""In bursty traffic a move is also listed if it is large, however common: significant against so many typical flows."""


def threshold_for(cells: int) -> float:
    """What Gaussian noise does not reach."""
    return float(-ndtri(FALSE_CHANCE / max(cells, 1) / 2))


@dataclass(frozen=True)
class Doubt:
    """Of series that are flows, and so are estimated."""

    error: Array
    """(flows, slots): a standard deviation."""
    typical: float
    """The median flow's noise."""
    bursty: bool


@dataclass(frozen=True)
class Cells:
    """Arrays are (views, series, slots), or (series, slots). What is unknown is 0."""

    views: Views
    deviation: Array
    significance: Array
    """In standard deviations. Beyond the usual range it grows by the noise, or by the margin of a habit."""
    importance: Array
    overdue: Array
    """How long the series has been idle, over the time after which it is stuck or silent."""
    weight: Array
    """How far outside the usual range, in spreads, summed over the views."""
    by_factors: Mask

    @classmethod
    def of(cls, views: Views, scales: Scales, usual: Usual, doubt: Doubt | None = None) -> Self:
        y, places = views.values[LEVEL], usual.places
        deviation = np.concatenate([views.values[:IDLE], usual.shortfall[None, :, places] + 0 * y])
        deviation[LEVEL] -= usual.middle[LEVEL][:, places]
        size, up = np.abs(deviation), deviation[:IDLE] > 0

        # A series that keeps away from 0 does not get there by its last digit.
        error = scales.resolution[:, None] * ((y != 0) | (scales.median == 0)[:, None])
        noise = np.hypot(scales.noise[..., None], error if doubt is None else doubt.error)
        one_sided = np.zeros(noise.shape)
        one_sided[CONTRAST : JUMP + 1] = (1 - views.coverage) * (noise[CONTRAST : JUMP + 1] + scales.bend[..., None])
        noise += one_sided
        edge = np.where(up, usual.edges[0][..., places], usual.edges[1][..., places])
        real = np.minimum(size[:IDLE] / noise, EDGE + (size[:IDLE] - edge) / np.maximum(noise, MARGIN * edge))
        # Seen from one side, a slow move cannot be told from the day's own curve turning.
        real[CONTRAST] *= views.hindsight
        missed = size[ABSENCE] / np.maximum(np.hypot(noise[LEVEL], scales.resolution[:, None]), MARGIN * edge[LEVEL])

        spread = np.fmax(scales.spread, scales.noise)[..., None]
        if doubt is None:
            yardstick = np.hypot(scales.noise[..., None], error) + SPREAD_SHARE * spread[LEVEL]
        else:
            # A course is known only up to a constant, which drifts.
            real[LEVEL] = missed[:] = deviation[LEVEL] = 0
            own = (OWN_SHARE * scales.noise[..., None]) ** 2 + doubt.error**2
            yardstick = np.sqrt(own + doubt.typical**2)
            if doubt.bursty:
                real[JUMP] *= views.hindsight | (deviation[CONTRAST] / deviation[JUMP] > AWAY)
                large = size[CONTRAST] / np.sqrt(own[CONTRAST] + (LARGE * doubt.typical) ** 2)
                real[CONTRAST] = np.maximum(real[CONTRAST], large)

        # In a stream the spread does not hold this reading yet, and that of a constant series would be 0.
        spread[CONTRAST] = np.maximum(spread[CONTRAST], 0 if views.hindsight else spread[LEVEL] / 2)
        excess = np.maximum(size[:IDLE] - EDGE * one_sided - np.where(up, *usual.on_other_days[..., places]), 0)
        weight = np.nansum(excess / np.sqrt(spread**2 + excess**2 / scales.readings[:, None]), axis=0)
        pauses = np.fmax(np.stack([scales.interval, scales.rest])[..., None], usual.pause[..., places])
        overdue = _known(views.idle / (OVERDUE * np.where(np.isnan(y), *pauses)) * scales.judged[:, None])
        overdue *= doubt is None
        weight += IDLE_WEIGHT * (overdue >= 1) + _known(size[ABSENCE] / spread[LEVEL] * (missed > EDGE))
        return cls(
            views,
            _known(deviation),
            _known(np.concatenate([real, missed[None]])),
            _known(size / np.concatenate([yardstick, yardstick[:1]])),
            overdue,
            weight,
            scales.by_factors,
        )


def _known(M: Array) -> Array:
    M[np.isnan(M)] = 0.0
    return M
