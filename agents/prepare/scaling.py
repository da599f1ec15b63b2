"""Each row's offset and noise, and the few readings so far out that they would swamp the objective."""

from dataclasses import dataclass, replace
from math import exp, inf, log, sqrt
from typing import Annotated, Self

import numpy as np

from agents.messages import Sum
from agents.model.problem import Choices
from agents.network.collectives import Collective, Tree
from agents.series.robust import has_readings, noise_of, quantiles, step_noise
from agents.shard import Options
from agents.types import Array, Indices, Mask

LEAST_READINGS = 8
"""A row with fewer says too little about its noise."""
NOISE_DOUBT = 4.0
"""From n readings, the noise's logarithm may be off by this over the root of n."""
OFFSET_OVER_SPREAD = 100
"""Beyond this, the offset's share of the objective uses up the tolerance, and hides the noise from the tuning."""
UNEQUAL_NOISE = {"rpca": 4, "completion": 15}
"""One lambda serves rows whose noise surely differs up to this factor. Link loads share a unit, and are left alone."""
WILD_SPREADS = {"rpca": 1e3, "completion": 1e2, "anomalies": 1e4}
"""`rpca` loses nothing by a clipped outlier, and `completion` has no A to put one in. `anomalies` keeps what it can."""
DIVIDES = 64
"""So many levels are tried for one that some row's noise is below, and another's that factor above."""
FEW_ROWS = 8
"""With no more rows than this, X leaves too few directions free to show the noise, so time must show it."""


@dataclass(frozen=True)
class RowSizes:
    readings: Indices
    median: Array
    spread: Array
    """Three quarters of the readings are within this of the median."""
    noise: Array

    @classmethod
    def of(cls, Y: Array) -> Self:
        median = np.nan_to_num(quantiles(Y))
        spread = np.nan_to_num(quantiles(np.abs(Y - median[:, None]), 0.75))
        noise = np.array([step_noise(row[~np.isnan(row)]) for row in Y])
        return cls(np.count_nonzero(~np.isnan(Y), axis=1), median, spread, noise)

    def log_noises(self) -> tuple[Array, Array]:
        """Of the rows that tell of their noise, with the roots of their readings."""
        telling = (self.spread > 0) & (self.readings >= LEAST_READINGS)
        return np.log(self.noise[telling]), np.sqrt(self.readings[telling])

    def clipped(self, Y: Array, typical_spread: Array, problem: str) -> Array:
        """With each wild reading moved in to its row's limit."""
        limit = WILD_SPREADS[problem] * np.maximum(self.spread, typical_spread)[:, None]
        return np.asarray(np.clip(Y, self.median[:, None] - limit, self.median[:, None] + limit))


class Sizes(Sum):
    """Of the rows as they are, or each over its noise."""

    rows: int
    log_spreads: float

    @classmethod
    def of(cls, rows: RowSizes, scale: Array | float) -> Self:
        spreads = (rows.spread / scale)[rows.spread > 0]
        return cls(len(spreads), float(np.log(spreads).sum()))

    @property
    def typical_spread(self) -> float:
        return exp(self.log_spreads / self.rows) if self.rows else 0.0

    def is_dwarfed_by(self, offsets: Array) -> bool:
        return bool(self.rows and (np.abs(offsets) > OFFSET_OVER_SPREAD * self.typical_spread).any())


class TableSizes(Sum):
    plain: Sizes
    scaled: Sizes
    noise_weights: float
    log_noises: float
    """Weighted by the roots of the rows' readings."""
    observed: Mask
    """By slot."""
    negative: Annotated[bool, max]

    @classmethod
    def of(cls, Y: Array, rows: RowSizes) -> Self:
        logs, weights = rows.log_noises()
        noises, table = (float(weights.sum()), float(weights @ logs)), (has_readings(Y, 0), bool((Y < 0).any()))
        return cls(Sizes.of(rows, 1.0), Sizes.of(rows, rows.noise), *noises, *table)


class Outstanding(Sum):
    """Whether any row stands out from the table's sizes. Unlike a maximum, this can be found by sums."""

    plain_offset: Annotated[bool, max]
    scaled_offset: Annotated[bool, max]
    quiet: Mask
    noisy: Mask
    """By level, up to the typical noise: whether a row's noise is surely below it, or surely far above it."""

    @classmethod
    def of(cls, rows: RowSizes, table: TableSizes, factor: float | None) -> Self:
        (logs, weights), apart = rows.log_noises(), log(factor or 1.0)
        levels = table.log_noises / (table.noise_weights or 1.0) - np.linspace(0, apart, DIVIDES if factor else 0)
        doubt = NOISE_DOUBT / weights
        least, most = (logs + doubt).min(initial=inf), (logs - doubt).max(initial=-inf)
        offsets = table.plain.is_dwarfed_by(rows.median), table.scaled.is_dwarfed_by(rows.median / rows.noise)
        return cls(*offsets, least < levels, most > levels + apart)


class Noise(Sum):
    rows: int
    measured: int
    squares: float
    wild: int


def choose_scales(tree: Tree, Y: Array, options: Options, so_far: Choices) -> Collective[Choices]:
    steps, problem, rows = options.steps, options.problem, RowSizes.of(Y)
    table = yield from tree.all_reduce(TableSizes.of(Y, rows))
    found = yield from tree.all_reduce(Outstanding.of(rows, table, UNEQUAL_NOISE.get(problem)))
    choices, scaled = so_far.consider("scale_rows", steps.scale_rows, bool((found.quiet & found.noisy).any()))
    sizes, scale = (table.scaled, rows.noise) if scaled else (table.plain, np.ones(len(Y)))
    choices, centred = choices.consider("centre", steps.centre, found.scaled_offset if scaled else found.plain_offset)
    empty = tuple(np.flatnonzero(~table.observed).tolist())
    choices = replace(choices, scale_rows=scaled, centre=centred, empty_slots=empty, nonnegative=not table.negative)
    if steps.robust_noise == "off" or not sizes.rows:
        return choices

    wild = np.count_nonzero(np.abs(Y - rows.clipped(Y, sizes.typical_spread * scale, problem)) > 0)
    measured = np.flatnonzero((rows.spread > 0) & (rows.readings >= 2 * LEAST_READINGS))[:FEW_ROWS]
    squares = float(sum((noise_of(Y[row]) / scale[row]) ** 2 for row in measured))
    noise = yield from tree.all_reduce(Noise(len(Y), len(measured), squares, int(wild)))
    choices, robust = choices.consider("robust_noise", steps.robust_noise, noise.wild > 0)
    if noise.measured and noise.rows <= FEW_ROWS and steps.robust_noise != "warn":
        choices = replace(choices, noise_limit=sqrt(noise.squares / noise.measured))
    return replace(choices, typical_spread=sizes.typical_spread * robust)
