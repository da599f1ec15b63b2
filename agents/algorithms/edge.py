"""Relaxed ADMM with one variable z_m per neighbour (Bastianello, Carli, Schenato and Todescato, arXiv:1901.09252).

    receive q:  z_m += alpha (q - z_m)
    update:     x = argmin f_n(x) - <sum_m z_m, x> + p d / 2 |x|^2
    send:       q = 2 p x - z_m, to each of the d neighbours m

A lost message leaves z_m as it was, so nothing is resent and nobody waits. The shared variable x stacks Q' on the rows
of A that the agent keeps. For Q the minimum is one ridge step, followed by one for L. For A, a local variable u splits
the fit from the penalty. For a row with h keepers, d_f of them neighbours:

    A = prox(c u + sum_m z_m, lambda_l1 / h) / (c + p_A d_f)
    B = argmin 1/2 |P(Y - L Q' - R B)|^2 + c / 2 |B - (2 A - u)|^2
    u += 2 alpha (B - A)

B can take up nearly all of a residual, so steps on Q and L with B held still would be tiny. They let B follow instead.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from agents.algorithms.base import Algorithm
from agents.algorithms.edge_variables import Block, EdgeVariables
from agents.messages import Message
from agents.model.linear import narrowed
from agents.model.routing import Ridge, columns_for
from agents.types import Array, Mask

ALPHA_Q = 0.5
"""The relaxation for Q, whose problem is not convex and does not settle with more than a half."""
ALPHA_A = 0.85
P_Q_TIMES_DEGREE = 2.5
"""In units of lambda_nuclear. The pull p d must outweigh an agent's negative curvature, and any more only slows it."""
FULL_P_Q_UP_TO = 20
"""With more agents than this, each holds less of the data, and p for Q falls in proportion."""
P_A = 0.3
C_A = 0.3
"""p and c for A, in units of the mean squared column of an R_n."""
P_A_WITHOUT_X = 0.6
C_A_WITHOUT_X = 0.8
"""With no X to take a share of the fit, its curvature in A is greater, and larger penalties suit it."""


class Proposal(Message):
    q: tuple[Array, ...]
    """In blocks of rows. Those of Q and of A are in different units, so compression must see them apart."""


class Edge(Algorithm[Proposal]):
    schedule = "asynchronous"
    keeps = "own"

    def start(self, neighbours: Sequence[int]) -> None:
        survey, (p_A, c) = self.survey, (P_A, C_A) if self.local.options.has_X else (P_A_WITHOUT_X, C_A_WITHOUT_X)
        self.p_Q = self.lambda_nuclear * min(1.0, P_Q_TIMES_DEGREE / survey.degree, FULL_P_Q_UP_TO / survey.agents)
        self.p_A, self.c = p_A * survey.local_curvature, c * survey.local_curvature
        # Like z, u is in the messages' precision: A follows from their sum, so it could be no finer anyway.
        self.u = narrowed(self.A.copy(), self.setup.single)
        self._set_z({m: self._first_block(m) for m in neighbours})

    def update(self, received: Mapping[int, Proposal]) -> None:
        local, rows, rank = self.local, self.local.rows, self.Q.shape[1]
        self._meet(received)
        self.z.relax({m: proposal.q for m, proposal in received.items()})
        pull, nuclear = self.z.total(), self.lambda_nuclear
        weight = nuclear / self.survey.agents + self.p_Q * len(self.z.spans)
        if local.R is None:
            Z = rows.target(local.route(self.A))
            self.Q = rows.solve_Q(Z, self.L, weight, pull[:rank].T)
            self.L = rows.solve_L(Z, self.Q, nuclear)
            if local.options.has_A:
                self.A = local.penalty.prox(rows.residual_of_X(self.L, self.Q), self.lambda_l1)
            return
        V = self.c * self.u
        V += pull[rank:]
        self.A = A = local.penalty.prox(V, self.lambda_over_h)
        A *= self.A_scale
        B_less_A = np.subtract(A, self.u, out=V)
        Z = rows.target(self.ridge.R @ (A + B_less_A))  # What 2 A - u leaves.
        if local.options.has_X:
            E = self.ridge.remainder(np.asarray(rows.residual(Z, self.L, self.Q)))
            self.L, self.Q = self.ridge.step_factors(E, self.L, self.Q, nuclear, weight, pull[:rank].T)
        B_less_A += self.ridge.solve(np.asarray(rows.residual(Z, self.L, self.Q)))
        B_less_A *= 2 * ALPHA_A
        self.u += B_less_A

    def send(self, neighbours: Sequence[int]) -> dict[int, Proposal]:
        self._meet(neighbours)
        q = self.z.subtracted_from(self._px(2.0))
        rank, apart = self.Q.shape[1], self.local.options.compression.any
        return {m: Proposal((q[m][:rank], q[m][rank:]) if apart else (q[m],)) for m in neighbours}

    @cached_property
    def keepers(self) -> Mask:
        """(agents, rows of A in x): who else keeps them. Without an R, no row of A is shared."""
        if self.setup.keepers is None:
            return np.zeros((self.local.shard.agents, 0), dtype=bool)
        return np.unpackbits(self.setup.keepers, axis=1)[:, self.flows].astype(bool)

    @cached_property
    def lambda_over_h(self) -> Array:
        return narrowed(self.lambda_l1 / self.keepers.sum(axis=0)[:, None], self.setup.single)

    @cached_property
    def ridge(self) -> Ridge:
        R = columns_for(self.local.R, self.local.flows, self.flows)
        return Ridge(R, self.local.rows.observed, self.c, self.setup.single)

    def _px(self, times: float = 1.0) -> Array:
        rank, shared = self.Q.shape[1], self.keepers.shape[1]
        px: Array = np.empty((rank + shared, self.local.columns), "float32" if self.setup.single else "float64")
        px[:rank], px[rank:] = self.Q.T, self.A[:shared]
        px[:rank] *= times * self.p_Q
        px[rank:] *= times * self.p_A
        return px

    def _first_block(self, neighbour: int) -> Block:
        """z is p x plus a dual variable, which starts at zero."""
        rank = self.Q.shape[1]
        shared = np.concatenate([np.arange(rank), rank + np.flatnonzero(self.keepers[neighbour])])
        return Block(shared, self._px()[shared])

    def _set_z(self, blocks: dict[int, Block]) -> None:
        alpha = np.repeat([ALPHA_Q, ALPHA_A], [self.Q.shape[1], self.keepers.shape[1]])
        self.z = EdgeVariables.of(blocks, alpha, self._px())
        self.A_scale = narrowed(1 / (self.c + self.p_A * self.z.degrees[self.Q.shape[1] :]), self.setup.single)

    def _meet(self, neighbours: Iterable[int]) -> None:
        """A new neighbour gets a z. One that is away keeps its own, just as if its messages were lost."""
        if not self.z.spans.keys() >= set(neighbours):
            self._set_z(self.z.blocks() | {m: self._first_block(m) for m in neighbours if m not in self.z.spans})

    def _set_p_Q(self, p_Q: float) -> None:
        """The dual variable within z must not change with p."""
        for block in self.z.blocks().values():
            block.z[: self.Q.shape[1]] += (p_Q - self.p_Q) * self.Q.T
        self.p_Q = p_Q

    def stiffen(self) -> None:
        self._set_p_Q(2 * self.p_Q)

    def grow(self, columns: Array) -> None:
        rank, before = self.Q.shape[1], self.z.blocks()
        super().grow(columns)
        blocks = {m: self._first_block(m) for m in before}
        for m, (_, z) in blocks.items():
            z[:rank], z[self.Q.shape[1] :] = before[m].z[:rank], before[m].z[rank:]
        self._set_z(blocks)

    def inherit(self, earlier: Self) -> None:
        """Any z is a valid start, so whatever still fits is kept."""
        if earlier.Q.shape != self.Q.shape or not np.array_equal(earlier.flows, self.flows):
            return
        earlier._set_p_Q(self.p_Q)
        self.L, self.Q, self.A, self.u = earlier.L, earlier.Q, earlier.A, earlier.u
        blocks = {m: self._first_block(m) for m in self.z.spans}
        kept = earlier.z.blocks().items()
        self._set_z(blocks | {m: old for m, old in kept if m in blocks and np.array_equal(old.rows, blocks[m].rows)})
