"""The usual range of each view: what the series did at about this time on other days, or does in most windows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from agents.detect.days import Days
from agents.detect.scales import Scales
from agents.detect.views import CONTRAST, IDLE, JUMP, LEVEL
from agents.types import Array, Indices

LEVEL_FROM = 2
"""Other days. With only one, nothing says which of the two is the unusual one."""


@dataclass(frozen=True)
class Usual:
    """The last axis is the bins that the slots lie in."""

    places: Indices
    """Each slot's bin."""
    middle: Array
    """(views, series, bins). It is 0 but for the level, which has NaN until there are enough days."""
    edges: Array
    """(2, views, series, bins): how far the range reaches above the middle, and below."""
    on_other_days: Array
    """The same by other days alone, where there are any."""
    pause: Array
    """(2, series, bins): the longest that the series was silent on other days, and that it read the same."""
    shortfall: Array
    """(series, bins): as in `Days`."""

    @classmethod
    def of(cls, scales: Scales, days: Days | None, bins: Indices, hindsight: bool) -> Self:
        wanted, places = np.unique(bins, return_inverse=True)
        shape = (*scales.noise.shape, len(wanted))
        middle, daily = np.zeros(shape), np.full((2, *shape), np.nan)
        pause = np.zeros((2, *shape[1:]))
        shortfall: Array = np.zeros(shape[1:])
        middle[LEVEL] = np.nan
        if days is not None:
            reached = days.reached(wanted, hindsight)
            middle[LEVEL] = np.where(reached.days[LEVEL] >= LEVEL_FROM, (reached.low + reached.high)[LEVEL] / 2, np.nan)
            daily = np.stack([reached.high[:IDLE] - middle, middle - reached.low[:IDLE]])
            pause, shortfall = np.stack([reached.high[IDLE], -reached.low[IDLE]]), days.shortfall(wanted, hindsight)
        stray = scales.stray[..., None]
        edges = np.fmax(daily, stray)
        # Where a series jumps by habit, a median or a fit may fall on either side of the jump.
        edges[:, CONTRAST:] = np.maximum(edges[:, CONTRAST:], edges[:, JUMP].max(axis=0) * ~scales.by_factors[:, None])
        return cls(places, middle, edges, np.where(np.isnan(daily), stray, daily), pause, shortfall)
