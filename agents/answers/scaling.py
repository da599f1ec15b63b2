"""Each row's offset and noise, and the few readings so far out that they would swamp the objective."""

from dataclasses import dataclass
from math import exp, inf
from typing import Annotated, Self

import numpy as np

from agents.answers.robust import quantiles, step_noise
from agents.messages import Sum
from agents.types import Array, Mask

LEAST_READINGS = 8
"""A row with fewer says too little about its noise to decide for the table."""
OFFSET_OVER_SPREAD = 100
"""Beyond this, the offset's share of the objective uses up the tolerance, and hides the noise from the tuning."""
UNEQUAL_NOISE = {"rpca": 8, "completion": 30}
"""One lambda serves rows whose noise differs up to this factor. Link loads share one unit, so they are left alone."""
WILD_SPREADS = {"rpca": 1e3, "completion": 1e2, "anomalies": 1e4}
"""`rpca` loses nothing by a clipped outlier, and `completion` has no A to put one in. `anomalies` keeps what it can."""


@dataclass(frozen=True)
class RowSizes:
    median: Array
    spread: Array
    """Three quarters of the readings are within this of the median."""
    noise: Array
    telling: Mask
    """The rows that have enough readings, and vary."""

    @classmethod
    def of(cls, Y: Array) -> Self:
        median = np.nan_to_num(quantiles(Y))
        spread = np.nan_to_num(quantiles(np.abs(Y - median[:, None]), 0.75))
        noise = np.array([step_noise(row[~np.isnan(row)]) for row in Y])
        return cls(median, spread, noise, (spread > 0) & (np.count_nonzero(Y == Y, axis=1) >= LEAST_READINGS))

    def clipped(self, Y: Array, typical_spread: Array, problem: str) -> Array:
        """With each wild reading moved in to its row's limit."""
        limit = WILD_SPREADS[problem] * np.maximum(self.spread, typical_spread)[:, None]
        return np.asarray(np.clip(Y, self.median[:, None] - limit, self.median[:, None] + limit))


class Sizes(Sum):
    """Of the rows as they are, or each over its noise."""

    rows: int
    log_spreads: float
    largest_offset: Annotated[float, max]

    @classmethod
    def of(cls, rows: RowSizes, scale: Array | float) -> Self:
        spreads = (rows.spread / scale)[rows.spread > 0]
        return cls(len(spreads), float(np.log(spreads).sum()), float(np.abs(rows.median / scale).max(initial=0)))

    @property
    def typical_spread(self) -> float:
        return exp(self.log_spreads / self.rows) if self.rows else 0.0

    @property
    def offsets_matter(self) -> bool:
        return bool(self.rows) and self.largest_offset > OFFSET_OVER_SPREAD * self.typical_spread


class TableSizes(Sum):
    plain: Sizes
    scaled: Sizes
    least_noise: Annotated[float, min]
    most_noise: Annotated[float, max]

    @classmethod
    def of(cls, rows: RowSizes) -> Self:
        noise = rows.noise[rows.telling]
        return cls(Sizes.of(rows, 1.0), Sizes.of(rows, rows.noise), noise.min(initial=inf), noise.max(initial=0.0))

    def noise_differs(self, problem: str) -> bool:
        return self.most_noise > UNEQUAL_NOISE.get(problem, inf) * self.least_noise
