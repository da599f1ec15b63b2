"""The low-rank fit of a stream, where the other series say more about one than its own past does.

M. Mardani, G. Mateos and G. B. Giannakis, "Dynamic anomalography: tracking network anomalies via sparsity and low
rank", 2013. With x_t a slot's readings, the factors L and q minimise

    sum over t of  beta^(now - t) |W_t (x_t - L q_t)|^2  +  lambda |L|^2  +  lambda |q_t|^2

where W_t leaves out the gaps and the outliers. Each q_t follows from sums over the agents, and each agent then refits
its own rows l of L by recursive least squares:

    G_l = beta G_l + w_lt q_t q_t',    s_l = beta s_l + w_lt x_lt q_t,    l = (G_l + lambda I)^-1 s_l
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from agents.detect.scales import BY_FACTORS_BELOW, LEAST_READINGS, PRECISION
from agents.detect.tomography import MOST_RANK, ROWS_PER_FACTOR
from agents.detect.views import JUMP, Views, intervals_of
from agents.messages import Sum
from agents.network.collectives import Collective, Tree
from agents.series.places import at_places
from agents.series.robust import CLIP_AT, clipped_deviation, mad, quantiles
from agents.types import Array, Indices

LAMBDA = 1e-4
"""It only keeps the systems regular."""
LEAST_NOISE = 1e-3
"""Of x. A fit leaves nothing of a series that has copies."""
FIRST_PASSES = 2
LEARNING_PASSES = 10
"""After the first ones, weak factors are dropped, and learning stops if the fit does not help."""
FITTING_PASSES = 5


class Learning(Sum):
    product: Array
    noise: float
    """The variances that the fit leaves."""
    rows: int
    helped: int


class Moments(Sum):
    first: Array
    second: Array


@dataclass(frozen=True)
class Fit:
    """Of some slots. The arrays are (rows, slots), but for q."""

    x: Array
    q: Array
    weights: Array
    residual: Array
    """In the input's units."""


@dataclass
class Subspace:
    """One agent's rows. x is a reading less its row's centre, over its unit: the noise that its own past leaves."""

    centre: Array
    unit: Array
    """NaN for a row that takes no part."""
    noise: Array
    """Of what the fit leaves of x."""
    L: Array
    G: Array
    """(rows, rank, rank)."""
    s: Array

    @classmethod
    def learnt(
        cls, tree: Tree, Y: Array, half: int, forgetting: float
    ) -> Collective[tuple[Self, tuple[Array, Array]] | None]:
        """With the residual of Y and each row's leverage. None if most rows are better off without it."""
        enough, slots = np.count_nonzero(Y == Y, axis=1) >= LEAST_READINGS, Y.shape[1]
        times = np.arange(slots, dtype=float)
        jumps = clipped_deviation(Views.of(Y, times, intervals_of(Y, times), half, False).values[JUMP])
        centre, unit = quantiles(Y), np.where(enough := enough & (jumps > 0), jumps, np.nan)
        x, noise, helped = (Y - centre[:, None]) / unit[:, None], 1.0 * enough, enough
        tame = np.nan_to_num(np.clip(x, -(limit := CLIP_AT * mad(x)[:, None]), limit))
        Q = np.linalg.qr(np.random.default_rng(0).standard_normal((slots, MOST_RANK)))[0]
        for done in range(LEARNING_PASSES):
            own = Learning(tame.T @ (tame @ Q), float(np.nansum(noise**2)), int(enough.sum()), int(helped.sum()))
            sums = yield from tree.all_reduce(own)
            Q, strength, _ = np.linalg.svd(sums.product, full_matrices=False)
            # Noise alone gives a factor up to this strength.
            real = strength > CLIP_AT * sums.noise * (1 + np.sqrt(slots / max(sums.rows, 1))) ** 2 * (
                done > FIRST_PASSES
            )
            real &= np.arange(len(real)) < sums.rows // ROWS_PER_FACTOR
            if not real.any() or (done > FIRST_PASSES and 2 * sums.helped <= sums.rows):
                return None
            L = tame @ (Q := Q[:, real])
            leverage, left = np.minimum((L**2 / strength[real]).sum(axis=1), 1), x - L @ Q.T
            helped = (noise := mad(left)) < BY_FACTORS_BELOW * (1 - leverage)
            tame = L @ Q.T + np.nan_to_num(np.clip(left, -CLIP_AT * noise[:, None], CLIP_AT * noise[:, None]))
        L, q, none = L / np.sqrt(slots), Q.T * np.sqrt(slots), np.zeros((len(L), L.shape[1], L.shape[1]))
        subspace = cls(centre, unit, noise / np.maximum(1 - leverage, PRECISION) + LEAST_NOISE, L, none, 0 * L)
        fit = subspace._fit(x, q)
        subspace.take(fit, forgetting)
        return subspace, (fit.residual, leverage)

    def keep(self, places: Indices) -> None:
        """A new row takes no part until the next lesson."""
        self.centre, self.unit, self.noise = (
            at_places(M, places, np.nan) for M in (self.centre, self.unit, self.noise)
        )
        self.L, self.G, self.s = (at_places(M, places, 0) for M in (self.L, self.G, self.s))

    def fit(self, tree: Tree, Y: Array) -> Collective[Fit]:
        x, L = (Y - self.centre[:, None]) / self.unit[:, None], self.L
        weights: Array = np.nan_to_num(1 / (1 + (x / (CLIP_AT * np.hypot(np.linalg.norm(L, axis=1), 1)[:, None])) ** 2))
        for _ in range(FITTING_PASSES):
            weighted = (weights / np.nan_to_num(self.noise, nan=1)[:, None] ** 2).T[:, None, :] * L.T
            sums = yield from tree.all_reduce(Moments(weighted @ np.nan_to_num(x).T[:, :, None], weighted @ L))
            fit = self._fit(x, (np.linalg.pinv(sums.second, hermitian=True) @ sums.first)[:, :, 0].T)
            weights = fit.weights
        return fit

    def _fit(self, x: Array, q: Array) -> Fit:
        left = x - self.L @ q
        weights = np.nan_to_num(1 / (1 + (left / (CLIP_AT * self.noise[:, None])) ** 2))
        return Fit(np.nan_to_num(x), q, weights, left * self.unit[:, None])

    def take(self, fit: Fit, beta: float) -> None:
        """A row forgets only while it is read, so a long gap leaves it as it was."""
        later = np.cumsum(fit.weights[:, ::-1] > 0, axis=1)[:, ::-1]
        weights, kept = fit.weights * beta ** (later - 1.0), beta ** later[:, :1]
        self.G = kept[:, :, None] * self.G + (weights[:, None, :] * fit.q) @ fit.q.T
        self.s = kept * self.s + (weights * fit.x) @ fit.q.T

    def refit(self) -> None:
        self.L = np.linalg.solve(self.G + LAMBDA * np.eye(self.L.shape[1]), self.s[:, :, None])[:, :, 0]
