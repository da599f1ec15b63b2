"""Algorithms 1 to 5 of Mardani, Mateos and Giannakis, as published. With J_n the neighbours and d = |J_n|:

    [S1]  M += mu (B - A);   O += mu sum_m (Q - Q_m);   P += mu sum_m (A - A_m)
    [S2]  Q = argmin r(L, Q, B) + lambda_nuclear / 2N |Q|^2 + <O, Q> + c sum_m |Q - (Q_n + Q_m) / 2|^2
          A = prox(M + c B - P + c sum_m (A + A_m), lambda_l1 / N) / (c (1 + 2 d))
    [S3]  L = argmin r(L, Q, B) + lambda_nuclear / 2 |L|^2
    [S4]  B = argmin r(L, Q, B) + <M, B> + c / 2 |B - A|^2

DUNA is this without gaps, DMC has no A, and DLasso no L or Q. In DRPCA, A is local: A = prox(Y - L Q', lambda_l1).

Q's penalty has the units of Y, and A's those of R'R. Giving each its own c is the same as rescaling the data and
using one. A user's `solver.c` is used for both, as it is.
"""

from dataclasses import dataclass, field
from math import inf
from typing import ClassVar, Self

import numpy as np

from agents.maths.linear import widened
from agents.maths.routing import Ridge
from agents.methods.base import Method
from agents.net.mesh import Letter
from agents.node import Iterate, Node
from agents.saving import saved
from agents.sums.stage import Procedure
from agents.sums.survey import Survey
from agents.types import Array, Body, Matrix

C_Q, C_A = 0.4, 0.8
"""The default c: for Q in units of lambda_nuclear, and for A of one agent's share of a column's |R_f|^2."""


@saved
@dataclass
class Paper(Method):
    lockstep: ClassVar[bool] = True

    agents: int
    c_Q: float
    c_A: float
    mu_over_c: float
    L: Array
    Q: Array
    O: Array  # noqa: E741 (the paper's name)
    A: Array
    """(F, T); in DRPCA only the agent's own rows."""
    B: Array
    M: Array
    P: Array
    announced: int = -1
    """The last round whose Q and A were broadcast."""
    heard: dict[int, dict[int, Body]] = field(default_factory=dict)
    """By neighbour, then by round."""
    give_up_at: float = inf
    """With `reuse_stale`: when to stop waiting for this round's messages."""

    def __post_init__(self) -> None:
        self._ridge: Ridge | None = None

    @classmethod
    def plan(cls, node: Node, survey: Survey) -> Procedure[Body]:
        yield from ()
        c, mu = node.options.c, node.options.mu
        if c is not None:
            return {"agents": survey.agents, "c_Q": c, "c_A": c, "ratio": (mu or c) / c, "size": 1.0}
        # With gaps, an agent's few observations leave its L and Q loose, and they need holding together by X's size.
        floor = survey.norm / np.sqrt(survey.density) / 200 if survey.gaps else 0.0
        return {
            "agents": survey.agents,
            "c_Q": max(C_Q * node.agreement.lambda_nuclear, float(floor)),
            "c_A": C_A * survey.column_norm**2 / survey.agents,
            "ratio": (mu or 0.1) / 0.1,
            "size": None,
        }

    @classmethod
    def start(cls, node: Node, plan: Body, Q: Array, warm: bool) -> Self:
        shard, T = node.shard, node.columns
        shared = shard.R is not None
        A = np.zeros((shard.total_flows if shared else len(shard.flows), T))
        if warm:
            L = node.work.L
            A[node.layout.span if shared else slice(None)] = np.vstack([node.work.A, node.work.guests])
        else:
            random = np.random.default_rng([node.options.seed, shard.index])
            size = plan["size"] or (float(np.sqrt(np.mean(Q * Q))) if Q.size else 0.0)
            L, Q = size * random.standard_normal((len(shard.rows), Q.shape[1])), size * random.standard_normal(Q.shape)
        B = A.copy() if shared else np.zeros((0, T))
        duals = np.zeros_like(Q), np.zeros_like(B), np.zeros_like(B)
        heard: dict[int, dict[int, Body]] = {m: {} for m in node.neighbours}
        penalties = plan["agents"], plan["c_Q"], plan["c_A"], plan["ratio"]
        return cls(*penalties, L, Q, duals[0], A, B, duals[1], duals[2], heard=heard)

    def receive(self, node: Node, sender: int, content: Body) -> str | None:
        shapes = {"Q": self.Q.shape, "A": self.B.shape}
        if not isinstance(content.get("round"), int) or sender not in self.heard:
            return "malformed"
        if any(getattr(content.get(name), "shape", None) != shape for name, shape in shapes.items()):
            return "stale"
        self.heard[sender][content["round"]] = content
        return None

    def _complete(self, rounds: int) -> bool:
        return all(rounds in messages for messages in self.heard.values())

    def due(self, node: Node) -> float:
        rounds = node.state.rounds
        if rounds >= node.state.limit:
            return inf
        return 0.0 if self.announced < rounds or self._complete(rounds) else self.give_up_at

    def step(self, node: Node, now: float, patience: float) -> list[Letter]:
        state = node.state
        if self.announced == state.rounds:
            self._update(node, *self._neighbour_sums(state.rounds))
            if node.count_round():
                node.sample(self.iterate(node), node.rows.residual(self._target(node, self.A), self.L, self.Q))
        if state.rounds >= state.limit:
            return []
        self.announced = state.rounds
        Q, A = node.narrow(self.Q), node.narrow(self.A[: len(self.B)])
        if state.single:
            # The duals sum to zero only if each agent uses the very numbers that its neighbours get.
            self.Q, self.A[: len(self.B)] = Q.astype(np.float64), A
        if node.options.reuse_stale:
            self.give_up_at = now + patience
        content = {"round": state.rounds, "Q": Q, "A": A if state.single else A.copy()}
        return [Letter(None, content, reliable=not node.options.reuse_stale)]

    def _neighbour_sums(self, rounds: int) -> tuple[Array, Array]:
        sum_Q, sum_A = np.zeros_like(self.Q), np.zeros_like(self.B)
        for messages in self.heard.values():
            latest = max((number for number in messages if number <= rounds), default=None)
            message = {"Q": self.Q, "A": self.A[: len(self.B)]} if latest is None else messages[latest]
            sum_Q += widened(message["Q"], self.Q.shape[1])
            sum_A += message["A"]
            for number in [number for number in messages if latest is not None and number < latest]:
                del messages[number]
        return sum_Q, sum_A

    def _target(self, node: Node, A: Array) -> Matrix:
        """P(Y_n - R_n A)."""
        if not node.options.has_A:
            return node.rows.Y
        return node.rows.target(A if node.shard.R is None else node.shard.R @ A[node.shard.flows])

    def _update(self, node: Node, sum_Q: Array, sum_A: Array) -> None:
        lambdas, rows, d, N = node.agreement, node.rows, len(self.heard), self.agents
        shared = node.shard.R is not None
        if node.options.has_X:
            c, Z = self.c_Q, self._target(node, self.B if shared else self.A)
            self.O = self.O + self.mu_over_c * c * (d * self.Q - sum_Q)
            pull = c * (d * self.Q + sum_Q) - self.O
            self.Q = rows.solve_Q(Z, self.L, lambdas.lambda_nuclear / N + 2 * c * d, pull)
            self.L = rows.solve_L(Z, self.Q, lambdas.lambda_nuclear)
        if shared:
            self._update_A_and_B(node, sum_A)
        elif node.options.has_A:
            E = rows.residual(self._target(node, self.A), self.L, self.Q)
            self.A = node.penalty.prox(self.A + E, lambdas.lambda_l1)

    def _update_A_and_B(self, node: Node, sum_A: Array) -> None:
        """M and P are kept divided by c, which saves passes over these F x T arrays."""
        c, d, own = self.c_A, len(self.heard), node.shard.flows
        scratch = self.B - self.A
        self.M += scratch if self.mu_over_c == 1 else self.mu_over_c * scratch
        V = d * self.A
        np.subtract(V, sum_A, out=scratch)
        self.P += scratch if self.mu_over_c == 1 else self.mu_over_c * scratch
        V += sum_A
        V += self.M
        V += self.B
        V -= self.P
        self.A = node.penalty.prox(V, node.agreement.lambda_l1 / (self.agents * c))
        self.A *= 1 / (1 + 2 * d)
        np.subtract(self.A, self.M, out=self.B)
        if self._ridge is None:
            self._ridge = Ridge(node.shard.R, node.rows.mask, c)
        self.B[own] += self._ridge.solve(node.rows.residual(self._target(node, self.B), self.L, self.Q))

    def iterate(self, node: Node) -> Iterate:
        flows = node.shard.flows if node.shard.R is None else np.arange(len(self.A))
        return Iterate(self.L, self.Q, flows, self.A.copy())

    def stiffen(self, node: Node) -> None:
        if node.options.c is None:
            self.c_Q *= 2

    def grow(self, node: Node, columns: Array) -> None:
        self.Q = np.hstack([self.Q, columns])
        self.O = widened(self.O, self.Q.shape[1])
        Z = self._target(node, self.A if node.shard.R is None else self.B)
        self.L = node.rows.solve_L(Z, self.Q, node.agreement.lambda_nuclear)
