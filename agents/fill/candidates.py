"""The ways to fill a gap. Each gives a value for every cell of an agent's rows.

Counts, loads and delays vary more where they are larger. So data that is never negative is mostly fitted by its cube
root, which evens that out.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.ndimage import convolve1d

from agents.fill.factors import Factor, first_factor, shrunk, unshrunk
from agents.messages import Sum
from agents.network.collectives import Collective, Tree
from agents.series.robust import fading, has_readings, interpolated
from agents.series.timeline import Period
from agents.types import Array, Mask

SPARE_RANK = 2
"""An unshrunk fit has this many more columns than X, up to `MOST_RANK`."""
MOST_RANK = 32
FOLDED_RANK = 12
"""Columns in the fit of a folded table."""
READINGS_FOR_A_COLUMN = 6
"""Of a folded table, at each phase. With fewer for each column of its fit, single fills can be far off."""
SHRUNK_ROUNDS = 4
PLAIN_ROUNDS = 6
FOLDED_ROUNDS = 16
WARM_SHARE = 3
"""A fit to all the readings starts from the fit to most of them, so its rounds are divided by this."""
NEIGHBOURS = 2.0
"""Slots over which a residual fades."""
NEIGHBOUR_PRIOR = 0.5
"""The mean of nearby slots' residuals leans towards zero with the weight of this many readings."""
PHASE_PRIOR = 3.0
"""The same, for the residuals at the same time in other cycles."""
OWN_PHASE_PRIOR = 0.1
"""The same, where no fit comes first, so that the mean is most of the signal."""
MEANS = "row means"
INTERPOLATION = "interpolation"
P1 = "X"


class Level(Sum):
    observed: int
    total: float
    squares: float
    slots: Mask


@dataclass(frozen=True)
class Centred:
    """Rows less their means, in units of the whole table's spread."""

    Z: Array
    means: Array
    spread: float
    table_mean: float
    observed: int
    empty_slots: Mask

    @classmethod
    def of(cls, tree: Tree, Y: Array) -> Collective[Self]:
        seen = ~np.isnan(Y)
        means = np.nansum(Y, axis=1, keepdims=True) / np.maximum(seen.sum(axis=1, keepdims=True), 1)
        own = Level(int(seen.sum()), float(np.nansum(Y)), float(np.nansum((Y - means) ** 2)), has_readings(Y, 0))
        level = yield from tree.all_reduce(own)
        spread = float(np.sqrt(level.squares / max(level.observed, 1))) or 1.0
        mean = level.total / max(level.observed, 1)
        return cls((Y - means) / spread, means, spread, mean, level.observed, ~level.slots)

    def restored(self, Z: Array) -> Array:
        return self.means + self.spread * Z


@dataclass
class Candidates:
    """Readings are in each row's own scale. The fills are by their cube roots if `rooted`."""

    Q: Array
    lambda_nuclear: float
    offsets: Array
    """What (P1) has taken from each row."""
    periods: tuple[Period, ...]
    times: Array | None
    rooted: bool
    factors: dict[str, Factor] = field(default_factory=dict)

    def evened(self, Y: Array) -> Array:
        return np.cbrt(np.maximum(Y, 0)) if self.rooted else Y

    def fit(self, tree: Tree, Y: Array, back: Array | None) -> Collective[tuple[dict[str, Array], Mask]]:
        """The fills by name, and the empty slots. `back` is each cell's reverse path, in a symmetric table."""
        X = yield from shrunk(tree, Y - self.offsets, self.Q, self.lambda_nuclear, SHRUNK_ROUNDS)
        plain = yield from Centred.of(tree, Y)
        linear = yield from self._low_rank(tree, "linear", plain)
        between = np.nan_to_num(interpolated(Y, self.times))
        fills = {MEANS: plain.restored(0 * X), INTERPOLATION: between, P1: self._across(X, plain) + self.offsets}
        fills |= {"table mean": 0 * X + plain.table_mean, "low rank": plain.restored(linear)}
        fills = {name: self.evened(fill) for name, fill in fills.items()}

        even, fitted = plain, linear
        if self.rooted or back is not None:
            even = yield from Centred.of(tree, self.evened(Y if back is None else np.where(np.isnan(Y), back, Y)))
            fitted = yield from self._low_rank(tree, "even", even)
            fills["low rank, evened"] = even.restored(fitted)
        if back is not None:
            fills["reverse path"] = np.where(np.isnan(back), even.restored(fitted), self.evened(back))
        fills["nearby slots"] = even.restored(_nearby(even.Z))
        fills["low rank, with nearby slots"] = even.restored(_with_residuals(even.Z, fitted, self.periods[:1]))
        for period in self.periods:
            name = f"period of {period.shape[1]} slots"
            means = np.where(never_read(Y, period), np.nan, _with_residuals(even.Z, 0 * X, (period,), OWN_PHASE_PRIOR))
            fills[f"mean over a {name}"] = even.restored(np.nan_to_num(interpolated(means, self.times)))
            fit, empty = even.restored((yield from self._folded(tree, name, even, period))), plain.empty_slots
            # A slot with no reading may be unlike any that the fit has seen, so there it may not outdo all the others.
            others = np.stack([fill[:, empty] for fill in fills.values()])
            fit[:, empty] = np.clip(fit[:, empty], others.min(axis=0), others.max(axis=0))
            fills[name] = fit
        return fills, plain.empty_slots

    def _low_rank(self, tree: Tree, name: str, table: Centred) -> Collective[Array]:
        start = first_factor(self.Q[:, :MOST_RANK], min(self.Q.shape[1] + SPARE_RANK, MOST_RANK))
        fitted = yield from self._fit(tree, name, table.Z, start, PLAIN_ROUNDS)
        return self._across(fitted, table)

    def _across(self, fitted: Array, table: Centred) -> Array:
        """A fit says nothing of a slot with no reading, so its neighbours must."""
        return np.nan_to_num(interpolated(np.where(table.empty_slots, np.nan, fitted), self.times))

    def _folded(self, tree: Tree, name: str, table: Centred, period: Period) -> Collective[Array]:
        """Each cycle of each row is a row of its own, so every one stays with its agent."""
        (cycles, phases), Z = period.shape, table.Z
        supported = table.observed // (READINGS_FOR_A_COLUMN * phases)
        start = first_factor(np.zeros((phases, 0)), max(min(FOLDED_RANK, phases // 2, supported), 1))
        fitted = yield from self._fit(tree, name, period.fold(Z).reshape(-1, phases), start, FOLDED_ROUNDS)
        return _with_residuals(Z, period.unfold(fitted.reshape(-1, cycles, phases)), (period,))

    def _fit(self, tree: Tree, name: str, Z: Array, start: Factor, rounds: int) -> Collective[Array]:
        rounds = rounds // WARM_SHARE if name in self.factors else rounds
        fitted, self.factors[name] = yield from unshrunk(tree, Z, self.factors.get(name, start), rounds)
        return fitted


def never_read(Y: Array, period: Period) -> Mask:
    """The cells at a time of the period at which their row has no reading in any cycle."""
    return ~has_readings(period.fold(Y), 1)[:, period.phase]


def _nearby(E: Array) -> Array:
    total, weight = (convolve1d(M, fading(NEIGHBOURS), mode="constant") for M in (np.nan_to_num(E), ~np.isnan(E) * 1.0))
    return np.asarray(total / (weight + NEIGHBOUR_PRIOR))


def _with_residuals(Z: Array, fitted: Array, periods: tuple[Period, ...], prior: float = PHASE_PRIOR) -> Array:
    """What the fit leaves at the same time in other cycles, and then in nearby slots, it likely leaves here too."""
    for period in periods:
        folded = period.fold(Z - fitted)
        means = np.nansum(folded, axis=1) / (np.count_nonzero(folded == folded, axis=1) + prior)
        fitted = fitted + means[:, period.phase]
    return fitted + _nearby(Z - fitted)
