"""Algorithms 1 to 5 of Mardani, Mateos and Giannakis, as published.

Each agent sends its Q and A to its d neighbours m. With r(L, Q, B) = 1/2 |P(Y_n - L Q' - R_n B)|^2 and N agents:

    [S1]  M += mu (B - A);   O += mu sum_m (Q - Q_m);   P += mu sum_m (A - A_m)
    [S2]  Q = argmin r(L, Q, B) + lambda_nuclear / 2N |Q|^2 + <O, Q> + c sum_m |Q - (Q_n + Q_m) / 2|^2
          A = prox(M + c B - P + c sum_m (A + A_m), lambda_l1 / N) / (c (1 + 2 d))
    [S3]  L = argmin r(L, Q, B) + lambda_nuclear / 2 |L|^2
    [S4]  B = argmin r(L, Q, B) + <M, B> + c / 2 |B - A|^2

DUNA is this without gaps, DMC has no A, and DLasso no L or Q. In DRPCA, A is local: A = prox(Y - L Q', lambda_l1).

Q's penalty has the units of Y, and A's those of R'R. Giving each its own c is the same as rescaling the data and
using one. A user's `solver.c` is used for both, as it is.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from math import sqrt

import numpy as np

from agents.algorithms.base import Algorithm
from agents.messages import Message
from agents.model.linear import added, narrowed, squared, widened
from agents.model.routing import Ridge
from agents.types import Array

C_Q = 0.4
"""The default c for Q, in units of lambda_nuclear."""
C_A = 0.8
"""The default c for A, in units of one agent's share of a column's |R_f|^2."""
LEAST_C_Q_WITH_GAPS = 1 / 200
"""Of |X|_F. An agent's few observations leave its L and Q loose, so they need holding together by X's size."""
PUBLISHED_C = 0.1
"""A `solver.mu` that is set without a c is read as if c were this."""


class Copies(Message):
    Q: Array
    A: Array | None


class Paper(Algorithm[Copies]):
    needs_fixed_graph = True

    def start(self, neighbours: Sequence[int]) -> None:
        local, survey, c = self.local, self.survey, self.local.options.c
        least = LEAST_C_Q_WITH_GAPS * survey.norm / sqrt(survey.density) if survey.gaps else 0.0
        self.c_Q = c or max(C_Q * self.lambda_nuclear, least)
        self.c_A = c or C_A * survey.column_norm**2 / survey.agents
        self.mu_over_c = local.options.mu / (c or PUBLISHED_C) if local.options.mu else 1.0
        if not self.setup.warm:
            random = np.random.default_rng([local.options.seed, local.index])
            size = 1.0 if c else sqrt(squared(self.Q) / max(self.Q.size, 1))
            self.L, self.Q = size * random.standard_normal(self.L.shape), size * random.standard_normal(self.Q.shape)
        self.O = np.zeros_like(self.Q)
        self.B, self.M, self.P = self.A.copy(), np.zeros_like(self.A), np.zeros_like(self.A)
        """M and P are kept divided by c, which saves passes over these F x T arrays."""

    def send(self, neighbours: Sequence[int]) -> Copies:
        single = self.setup.single
        copies = Copies(narrowed(self.Q, single), None if self.local.R is None else narrowed(self.A, single))
        if single:
            self.sent_as(copies, None)
        return copies

    def sent_as(self, message: Copies, to: int | None) -> None:
        """The duals sum to zero only if each agent uses the very numbers that its neighbours get."""
        self.Q = message.Q.astype(np.float64)
        self.A = self.A if message.A is None else message.A.astype(np.float64)

    def update(self, received: Mapping[int, Copies]) -> None:
        local, rows, d, N = self.local, self.local.rows, len(received), self.survey.agents
        if local.options.has_X:
            c, Z = self.c_Q, rows.target(local.route(self.B))
            sum_Q = added(self.Q.shape, (copies.Q for copies in received.values()))
            self.O = self.O + self.mu_over_c * c * (d * self.Q - sum_Q)  # [S1]
            pull = c * (d * self.Q + sum_Q) - self.O
            self.Q = rows.solve_Q(Z, self.L, self.lambda_nuclear / N + 2 * c * d, pull)  # [S2]
            self.L = rows.solve_L(Z, self.Q, self.lambda_nuclear)  # [S3]
        if local.R is not None:
            sum_A = added(self.A.shape, (copies.A for copies in received.values() if copies.A is not None))
            own_A = d * self.A
            self.M += self._dual_step(self.B - self.A)  # [S1]
            self.P += self._dual_step(own_A - sum_A)
            pooled = added(self.A.shape, (own_A, sum_A, self.M, self.B))
            pooled -= self.P
            self.A = local.penalty.prox(pooled, self.lambda_l1 / (N * self.c_A))  # [S2]
            self.A *= 1 / (1 + 2 * d)
            np.subtract(self.A, self.M, out=self.B)  # [S4]: away from R_n's columns, this is all of it.
            self.B[local.flows] += self.ridge.solve(rows.dense_residual(local.route(self.B), self.L, self.Q))
        elif local.options.has_A:
            self.A = self.B = local.penalty.prox(rows.residual_of_X(self.L, self.Q), self.lambda_l1)

    def _dual_step(self, violation: Array) -> Array:
        return violation if self.mu_over_c == 1 else self.mu_over_c * violation

    @cached_property
    def ridge(self) -> Ridge:
        return Ridge(self.local.R, self.local.rows.observed, self.c_A)

    def grow(self, columns: Array) -> None:
        super().grow(columns)
        self.O = widened(self.O, self.Q.shape[1])

    def stiffen(self) -> None:
        if self.local.options.c is None:
            self.c_Q *= 2
