"""One agent's part of (P1)."""

import numpy as np

from agents.model.penalties import make_penalty
from agents.model.problem import Iterate
from agents.model.rows import Rows
from agents.shard import Shard
from agents.types import Array, Indices, Matrix


class Local:
    """An algorithm reaches the data only through this, and no agent ever sees another's."""

    def __init__(self, shard: Shard) -> None:
        self.given, self.index, self.options = shard, shard.index, shard.options
        self.penalty = make_penalty(shard.options)
        self.columns: int = shard.Y.shape[1]
        self.take(shard)

    def take(
        self, shard: Shard, with_wild: Array | None = None, offset: Array | None = None, scale: Array | None = None
    ) -> None:
        """From here on, solve these rows, which are the given ones as prepared."""
        self.shard, self.rows = shard, Rows(shard.Y)
        self.readings = shard.Y if with_wild is None else with_wild
        """In the same units, but with any wild readings as they came."""
        self.offset = np.zeros(len(shard.rows)) if offset is None else offset
        self.scale = np.ones(len(shard.rows)) if scale is None else scale
        """A reading in the input's units is its row's offset plus its row's scale times the one here."""
        self.R, self.flows = shard.R, shard.flows
        """R_n's non-zero columns, and which they are. R is None where it is the identity, or there is no A."""

    def route(self, A: Array, flows: Indices | None = None) -> Array | None:
        """R_n A, or None if there is no A. `flows` are A's rows, sorted; by default it has them all."""
        if self.R is None:
            return A if self.options.has_A else None
        return self.R @ A[self.flows if flows is None else np.searchsorted(flows, self.flows)]

    def residual(self, iterate: Iterate) -> Matrix:
        """E_n = P(Y_n - L Q' - R_n A)."""
        return self.rows.residual(self.rows.target(self.route(iterate.A, iterate.flows)), iterate.L, iterate.Q)

    def gradient(self, A: Array, X: Array | None = None) -> Array:
        """Of this agent's fit, 1/2 |P(Y_n - X - R_n A)|^2, with respect to the whole of A."""
        self.rows.passes["gradient"] += 1
        fitted = self.route(A)
        assert fitted is not None, "this problem has no A"
        E = np.asarray(self.rows.target(fitted if X is None else fitted + X))
        if self.R is None:
            return -E
        gradient = np.zeros(A.shape)
        gradient[self.flows] = -(self.R.T @ E)
        return gradient

    def count_steps(self, steps: int) -> None:
        """Declare local steps that an algorithm has taken with its own arithmetic, so that they cost time."""
        self.rows.passes["declared"] += int(steps)
