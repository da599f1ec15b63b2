"""The root's side of `tree`'s step on X: the next factors, and the columns to add to them.

A few probe vectors follow the residual's largest singular directions outside X. One whose singular value is above
lambda_nuclear becomes a new column, once that would gain enough.
"""

import numpy as np

from agents.model.linear import orthonormal, outside, widened
from agents.model.lowrank import improve_Q, new_directions
from agents.saving import saved
from agents.types import Array

PROBES = 4
"""While the rank is growing fast, there are twice as many, or as many as the rank."""
BAR_OF_LAST_SWEEP = 0.1
"""A new column must gain this share of what the last sweep gained.

While the other steps still gain more than a column would, the residual mostly shows their own unfinished work.
"""
BAR_OF_BEST = 0.003
"""It must also gain this share of what the best new column would."""
QUIET_BELOW = 0.9
"""A probing is quiet if it finds nothing above this share of lambda_nuclear."""
QUIET_PERIOD = 4
"""After so many quiet probings in a row, only one sweep in so many probes."""
NOISE_MARGIN = 10
"""Rounding alone never shows a singular value above lambda_nuclear over this."""


@saved
class RankControl:
    def __init__(self, Q: Array, max_rank: int, density: float) -> None:
        self.max_rank, self.density = max_rank, density
        self.Q: Array = Q
        self.M: Array = np.eye(Q.shape[1])
        """The next X is (L M) Q'."""
        self.values: Array = np.zeros(0)
        """Its singular values. They are unknown until the first step."""
        self.probes: Array = Q[:, :0]
        self.basis: Array = Q[:, :0]
        """Of Q, in a sweep that probes."""
        self.gain_of_columns, self.gain_of_values = 0.0, 0.0
        """About what the next X will gain through its new columns, and through its singular values."""
        self.outside = 0.0
        """The probes' estimate, from below, of the residual's norm outside X, over lambda_nuclear."""
        self.growing, self.quiet = True, 0

    def limit(self, rank: int) -> None:
        self.max_rank, self.values = rank, self.values[:rank]
        self.Q, self.M = self.Q[:, :rank].copy(), self.M[:, :rank].copy()

    def suggest(self, directions: Array) -> None:
        self.probes, self.quiet = directions, 0

    def next_probes(self, seed: int, sweep: int) -> Array | None:
        T, rank = self.Q.shape
        if rank >= self.max_rank or (self.quiet >= QUIET_PERIOD and sweep % QUIET_PERIOD):
            return None
        wanted = min(max(2 * PROBES, rank) if self.growing else PROBES, T - rank)
        kept = self.probes[:, :wanted]
        if missing := wanted - kept.shape[1]:
            kept = np.hstack([kept, np.random.default_rng([seed, sweep]).standard_normal((T, missing))])
        self.basis = orthonormal(self.Q)
        return orthonormal(outside(self.basis, kept))

    def step(
        self,
        LL: Array,
        EL: Array,
        grams: Array | None,
        probes: Array | None,
        weight: float,
        last_gain: float,
        noise: float,
    ) -> None:
        """LL is L'L, and EL is E'L followed by E'E `probes`. `grams` holds L'L per column where there are gaps.

        `noise` is the length of the rounding error in each E'E p, over the square of `weight`.
        """
        rank = self.Q.shape[1]
        EL, EP = EL[:, :rank], EL[:, rank:]
        sizes: Array = np.zeros(0)
        directions = self.probes
        if probes is not None and probes.size:
            sizes, directions = new_directions(self.basis, LL, EL, probes, EP, (NOISE_MARGIN * noise * weight) ** 2)
            self.outside = float(sizes.max(initial=0.0)) / weight
            self.quiet = self.quiet + 1 if self.outside < QUIET_BELOW else 0
        factors = improve_Q(self.Q, LL, EL, grams, weight)
        moves = np.zeros(max(len(self.values), len(factors.values)))
        moves[: len(self.values)] += self.values
        moves[: len(factors.values)] -= factors.values

        excess = np.maximum(sizes - weight, 0.0) / self.density
        gains = excess * excess * self.density / 2
        bar = max(BAR_OF_LAST_SWEEP * abs(last_gain) if rank else 0.0, BAR_OF_BEST * gains.max(initial=0.0))
        count = min(int(np.count_nonzero(gains > bar)), max(self.max_rank - len(factors.values), 0))
        self.gain_of_columns, self.gain_of_values = float(gains[:count].sum()), self.density * float(moves @ moves) / 2
        self.growing = count > 0 and count >= len(sizes) - 1
        self.Q = np.hstack([factors.Q, directions[:, :count] * np.sqrt(excess[:count])])
        self.M, self.values = widened(factors.M, self.Q.shape[1]), factors.values
        self.probes = np.ascontiguousarray(directions[:, count:])
