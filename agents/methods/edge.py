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

from dataclasses import dataclass, field
from math import inf
from typing import ClassVar, Self

import numpy as np

from agents.maths.routing import Ridge, columns_for
from agents.methods.base import Method
from agents.methods.keepers import choose_keepers
from agents.net.mesh import Letter
from agents.node import Iterate, Node
from agents.saving import saved
from agents.sums.stage import Procedure
from agents.sums.survey import Survey
from agents.types import Array, Body, Indices, Matrix

ALPHA_Q, ALPHA_A = 0.5, 0.85
P_Q, P_A, C_A = 1.0, 0.6, 0.4


@saved
@dataclass
class Peer:
    shared: Indices
    """The places, among the rows kept here, of those that this neighbour keeps too."""
    z_Q: Array
    z_A: Array
    latest: int = -1
    """The number of its last message."""
    lag: int = 0
    """Steps taken here since then."""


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
    peers: dict[int, Peer] = field(default_factory=dict)
    sent: int = 0
    fresh: bool = True
    quiet_steps: int = 0
    """Timer wakes since the last message."""
    wake_at: float = 0.0

    def __post_init__(self) -> None:
        self._routing: tuple[Matrix, Ridge, Array] | None = None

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
        edge = cls(plan["agents"], plan["p_Q"], plan["p_A"], plan["c"], L, Q, flows, keepers, A, A.copy(), RB)
        for m in node.neighbours:
            shared = np.flatnonzero(keep[m])
            edge.peers[m] = Peer(shared, edge.p_Q * Q, edge.p_A * A[shared])
        if isinstance(node.state.method, Edge):
            edge._carry_on(node.state.method)
        return edge

    def _carry_on(self, before: "Edge") -> None:
        """Any z is a valid start, so an agent that lived through a change in the network keeps what it had."""
        if before.Q.shape != self.Q.shape or not np.array_equal(before.flows, self.flows):
            return
        self.L, self.Q, self.A, self.u, self.RB = before.L, before.Q, before.A, before.u, before.RB
        for m, peer in self.peers.items():
            old = before.peers.get(m)
            if old is not None and np.array_equal(old.shared, peer.shared):
                peer.z_Q, peer.z_A = old.z_Q + (self.p_Q - before.p_Q) * self.Q, old.z_A

    def receive(self, node: Node, sender: int, content: Body) -> str | None:
        peer, number, Q, A = self.peers.get(sender), content.get("n"), content.get("Q"), content.get("A")
        if peer is None or not (isinstance(number, int) and isinstance(Q, np.ndarray) and isinstance(A, np.ndarray)):
            return "malformed"
        if number <= peer.latest or Q.shape != peer.z_Q.shape or A.shape != peer.z_A.shape:
            return "stale"
        peer.z_Q += ALPHA_Q * (Q - peer.z_Q)
        if len(A):
            peer.z_A *= 1 - ALPHA_A
            peer.z_A += ALPHA_A * A
        peer.latest, peer.lag, self.fresh, self.quiet_steps = number, 0, True, 0
        return None

    def _too_stale(self, node: Node) -> bool:
        bound = node.options.max_staleness
        return bound is not None and any(peer.lag >= bound for peer in self.peers.values())

    def due(self, node: Node) -> float:
        if node.state.rounds >= node.state.limit:
            return inf
        return 0.0 if (self.fresh or not self.peers) and not self._too_stale(node) else self.wake_at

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
        twice_Q, twice_A = 2 * self.p_Q * self.Q, 2 * self.p_A * self.A
        letters = []
        for m, peer in self.peers.items():
            peer.lag += not blocked
            Q, A = node.narrow(twice_Q - peer.z_Q), node.narrow(twice_A[peer.shared] - peer.z_A)
            letters.append(Letter(m, {"n": self.sent, "Q": Q, "A": A}, reliable=False))
        return letters

    def _update(self, node: Node) -> None:
        lambdas, rows = node.agreement, node.rows
        Z = rows.target(self.RB)
        if node.options.has_X:
            weight = lambdas.lambda_nuclear / self.agents + self.p_Q * len(self.peers)
            pull = sum((peer.z_Q for peer in self.peers.values()), np.zeros_like(self.Q))
            self.Q = rows.solve_Q(Z, self.L, weight, pull)
            self.L = rows.solve_L(Z, self.Q, lambdas.lambda_nuclear)
        if node.shard.R is not None:
            self._update_A(node)
        elif node.options.has_A:
            self.A = self.RB = node.penalty.prox(self.A + rows.residual(Z, self.L, self.Q), lambdas.lambda_l1)
        if node.count_round():
            RA = self.RB if node.shard.R is None else self._local(node)[0] @ self.A
            node.sample(self.iterate(node), rows.residual(rows.target(RA), self.L, self.Q))

    def _local(self, node: Node) -> tuple[Matrix, Ridge, Array]:
        """R's kept columns, their ridge system, and 1 / (c + p_A d_f)."""
        if self._routing is None:
            R = columns_for(node.shard.R, node.shard.flows, self.flows)
            sharing = np.zeros((len(self.flows), 1))
            for peer in self.peers.values():
                sharing[peer.shared] += 1
            self._routing = R, Ridge(R, node.rows.mask, self.c), 1 / (self.c + self.p_A * sharing)
        return self._routing

    def _update_A(self, node: Node) -> None:
        R, ridge, step = self._local(node)
        V = self.c * self.u
        for peer in self.peers.values():
            V[peer.shared] += peer.z_A
        self.A = A = node.penalty.prox(V, node.agreement.lambda_l1 / self.keepers)
        A *= step
        np.subtract(A, self.u, out=V)
        B = A + V
        B += ridge.solve(node.rows.residual(node.rows.target(R @ B), self.L, self.Q))
        self.RB = R @ B
        B -= A
        B *= 2 * ALPHA_A
        self.u += B

    def iterate(self, node: Node) -> Iterate:
        return Iterate(self.L, self.Q, self.flows, self.A)

    def stiffen(self, node: Node) -> None:
        for peer in self.peers.values():
            peer.z_Q += self.p_Q * self.Q
        self.p_Q *= 2

    def grow(self, node: Node, columns: Array) -> None:
        self.Q = np.hstack([self.Q, columns])
        self.L = node.rows.solve_L(node.rows.target(self.RB), self.Q, node.agreement.lambda_nuclear)
        for peer in self.peers.values():
            peer.z_Q = np.hstack([peer.z_Q, self.p_Q * columns])
        self.fresh = True
