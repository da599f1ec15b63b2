"""Relaxed ADMM with one variable z_m per neighbour (Bastianello, Carli, Schenato and Todescato, arXiv:1901.09252).

    step:       x = argmin f_n(x) - <sum_m z_m, x> + p d / 2 |x|^2;   send 2 p x - z_m to each m
    receive q:  z_m += alpha (q - z_m)

A lost message leaves z_m as it was, so nothing is resent and nobody waits. For Q the minimum is one ridge step,
followed by one for L. Of A an agent keeps only the rows that cross it, and splits the fit from the penalty with a
local variable u. For a row with h keepers, d_f of them neighbours:

    A = prox(c u + sum_m z_m, lambda_l1 / h) / (c + p_A d_f)
    B = argmin 1/2 |P(Y - L Q' - R B)|^2 + c / 2 |B - (2 A - u)|^2
    u += 2 alpha (B - A)
"""

from dataclasses import dataclass
from math import inf
from typing import ClassVar, Self

import numpy as np

from agents.maths.routing import Ridge, columns_for
from agents.methods.base import Method
from agents.methods.exchange import Exchange
from agents.methods.keepers import choose_keepers
from agents.net.mesh import Letter
from agents.node import Iterate, Node
from agents.saving import saved
from agents.sums.stage import Procedure
from agents.sums.survey import Survey
from agents.types import Array, Body, Indices, Matrix

ALPHA_Q, ALPHA_A = 0.5, 0.85
P_Q, P_A, C_A = 1.0, 0.6, 0.4
"""p for Q in units of lambda_nuclear; p and c for A in units of the mean squared column of an R_n."""


@saved
@dataclass
class Edge(Method):
    lockstep: ClassVar[bool] = False

    agents: int
    p_Q: float
    p_A: float
    c: float
    L: Array
    Q: Array
    flows: Indices
    keepers: Array
    """(kept, 1): h."""
    A: Array
    u: Array
    RB: Array | None
    exchange: Exchange
    latest: dict[int, int]
    """The number of each neighbour's last message."""
    heard_at: dict[int, int]
    """This agent's round when that came."""
    sent: int = 0
    fresh: bool = True
    quiet_steps: int = 0
    """Timer wakes since the last message."""
    wake_at: float = 0.0

    def __post_init__(self) -> None:
        self._routing: tuple[Matrix, Ridge, Array, Array] | None = None

    @classmethod
    def plan(cls, node: Node, survey: Survey) -> Procedure[Body]:
        keep = None if node.shard.R is None else (yield from choose_keepers(node))
        return {
            "agents": survey.agents,
            "p_Q": P_Q * node.agreement.lambda_nuclear * min(1.0, 20 / survey.agents),
            "p_A": P_A * survey.local_curvature,
            "c": C_A * survey.local_curvature,
            "keep": keep,
        }

    @classmethod
    def start(cls, node: Node, plan: Body, Q: Array, warm: bool) -> Self:
        shard, T = node.shard, node.columns
        keep = np.zeros((shard.agents, 0), dtype=bool)
        flows = shard.flows
        if plan["keep"] is not None:
            keep = np.unpackbits(plan["keep"], axis=1, count=shard.total_flows).astype(bool)
            flows = np.flatnonzero(keep[shard.index])
            keep = keep[:, flows]
        A = np.zeros((len(flows), T))
        if warm:
            span = node.layout.span
            A = np.vstack([node.work.A, node.work.guests])[np.argsort(span)[np.searchsorted(np.sort(span), flows)]]
        RB = node.work.RA if node.options.has_A else None
        L = node.rows.solve_L(node.rows.target(RB), Q, node.agreement.lambda_nuclear)
        keepers = keep.sum(axis=0)[:, None].astype(np.float64)
        penalties, rank = (plan["agents"], plan["p_Q"], plan["p_A"], plan["c"]), Q.shape[1]
        u, kept = A.copy(), {}
        before = node.state.method
        if isinstance(before, Edge) and before.Q.shape == Q.shape and np.array_equal(before.flows, flows):
            # Any z is a valid start, so an agent that lived through a change in the network keeps what it had.
            before._set_p_Q(plan["p_Q"])
            L, Q, A, u, RB, kept = before.L, before.Q, before.A, before.u, before.RB, before.exchange.blocks()
        px, blocks = np.concatenate([plan["p_Q"] * Q.T, plan["p_A"] * A[: keep.shape[1]]]), {}
        for m in node.neighbours:
            rows = np.concatenate([np.arange(rank), rank + np.flatnonzero(keep[m])])
            blocks[m] = kept[m] if m in kept and np.array_equal(kept[m][0], rows) else (rows, px[rows])
        heard = dict.fromkeys(blocks, -1), dict.fromkeys(blocks, node.state.rounds)
        return cls(*penalties, L, Q, flows, keepers, A, u, RB, _exchange(node, blocks, rank, keep.shape[1]), *heard)

    def receive(self, node: Node, sender: int, content: Body) -> str | None:
        number, q = content.get("n"), content.get("q")
        if sender not in self.latest or type(number) is not int or not isinstance(q, np.ndarray):
            return "malformed"
        if number <= self.latest[sender] or not self.exchange.receive(sender, q):
            return "stale"
        self.latest[sender], self.heard_at[sender], self.fresh, self.quiet_steps = number, node.state.rounds, True, 0
        return None

    def _too_stale(self, node: Node) -> bool:
        bound, rounds = node.options.max_staleness, node.state.rounds
        return bound is not None and rounds - min(self.heard_at.values(), default=rounds) >= bound

    def due(self, node: Node) -> float:
        if node.state.rounds >= node.state.limit:
            return inf
        return 0.0 if (self.fresh or not self.latest) and not self._too_stale(node) else self.wake_at

    def held_up(self) -> bool:
        return self.quiet_steps > 2

    def step(self, node: Node, now: float, patience: float) -> list[Letter]:
        blocked = self._too_stale(node)
        if blocked or not self.fresh:
            self.quiet_steps += 1
        self.wake_at = now + min(
            patience * 1.5 ** min(self.quiet_steps, 40), max(patience, node.shard.timing.suspect / 8)
        )
        # A blocked agent only repeats itself, since its neighbour may be waiting for a message that was lost.
        if not blocked:
            self.fresh = False
            self._update(node)
        self.sent += 1
        rank, exchange = self.Q.shape[1], self.exchange
        twice_px = np.empty((exchange.size, node.columns), exchange.z.dtype)
        twice_px[:rank], twice_px[rank:] = self.Q.T, self.A[: exchange.size - rank]
        twice_px[:rank] *= 2 * self.p_Q
        twice_px[rank:] *= 2 * self.p_A
        return [Letter(m, {"n": self.sent, "q": q}, False) for m, q in exchange.messages(twice_px).items()]

    def _update(self, node: Node) -> None:
        lambdas, rows, rank, pull = node.agreement, node.rows, self.Q.shape[1], self.exchange.pull()
        Z = rows.target(self.RB)
        if node.options.has_X:
            weight = lambdas.lambda_nuclear / self.agents + self.p_Q * len(self.latest)
            self.Q = rows.solve_Q(Z, self.L, weight, pull[:rank].T)
            self.L = rows.solve_L(Z, self.Q, lambdas.lambda_nuclear)
        if node.shard.R is not None:
            self._update_A(node, pull[rank:])
        elif node.options.has_A:
            self.A = self.RB = node.penalty.prox(self.A + rows.residual(Z, self.L, self.Q), lambdas.lambda_l1)
        if node.count_round():
            RA = self.RB if node.shard.R is None else self._local(node)[0] @ self.A
            node.sample(self.iterate(node), rows.residual(rows.target(RA), self.L, self.Q))

    def _local(self, node: Node) -> tuple[Matrix, Ridge, Array, Array]:
        """R's kept columns, their ridge system, and each row's 1 / (c + p_A d_f) and lambda_l1 / h."""
        if self._routing is None:
            R = columns_for(node.shard.R, node.shard.flows, self.flows)
            sharing = np.bincount(self.exchange.sources, minlength=self.exchange.size)[self.Q.shape[1] :, None]
            step, share = 1 / (self.c + self.p_A * sharing), node.agreement.lambda_l1 / self.keepers
            self._routing = R, Ridge(R, node.rows.mask, self.c), step, share
        return self._routing

    def _update_A(self, node: Node, pull: Array) -> None:
        R, ridge, step, share = self._local(node)
        V = self.c * self.u
        V += pull
        self.A = A = node.penalty.prox(V, share)
        A *= step
        # With D = A - u, B is A + D plus the ridge system's answer to the residual that A + D leaves.
        D, RA = np.subtract(A, self.u, out=V), R @ A
        D += ridge.solve(node.rows.residual(node.rows.target(RA + R @ D), self.L, self.Q))
        self.RB = RA + R @ D
        D *= 2 * ALPHA_A
        self.u += D

    def iterate(self, node: Node) -> Iterate:
        return Iterate(self.L, self.Q, self.flows, self.A)

    def _set_p_Q(self, p_Q: float) -> None:
        """z is p x plus a dual variable, and the dual must not change with p."""
        for _, z in self.exchange.blocks().values():
            z[: self.Q.shape[1]] += (p_Q - self.p_Q) * self.Q.T
        self.p_Q = p_Q

    def stiffen(self, node: Node) -> None:
        self._set_p_Q(2 * self.p_Q)

    def grow(self, node: Node, columns: Array) -> None:
        rank, more, blocks = self.Q.shape[1], columns.shape[1], {}
        for m, (rows, z) in self.exchange.blocks().items():
            wider = np.concatenate([np.arange(rank + more), rows[rank:] + more])
            blocks[m] = wider, np.concatenate([z[:rank], self.p_Q * columns.T, z[rank:]])
        self.exchange = _exchange(node, blocks, rank + more, self.exchange.size - rank)
        self.Q = np.hstack([self.Q, columns])
        self.L = node.rows.solve_L(node.rows.target(self.RB), self.Q, node.agreement.lambda_nuclear)
        self.fresh = True


def _exchange(node: Node, blocks: dict[int, tuple[Indices, Array]], rank: int, shared: int) -> Exchange:
    alpha = np.repeat([ALPHA_Q, ALPHA_A], [rank, shared])
    return Exchange.of(blocks, alpha, node.columns, np.float32 if node.state.single else np.float64)
