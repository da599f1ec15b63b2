from dataclasses import dataclass, field
from math import inf

import numpy as np
import rankmesh


@rankmesh.saved
@dataclass
class Nids(rankmesh.Method):
    lockstep = True  # all agents take the same number of steps

    size: float
    agents: int
    A: np.ndarray
    z: np.ndarray
    before: np.ndarray  # the last A, less its gradient step
    heard: dict = field(default_factory=dict)
    y: np.ndarray | None = None

    @classmethod
    def plan(cls, node, survey):  # at the root; everyone's `start` gets the result
        yield from ()
        return {"size": 1.9 / (survey.column_norm**2 * survey.flows), "agents": survey.agents}

    @classmethod
    def start(cls, node, plan, Q, warm):
        zeros = np.zeros((node.shard.total_flows, node.columns))
        return cls(plan["size"], plan["agents"], zeros, zeros, zeros)

    def receive(self, node, sender, content):
        self.heard.setdefault(content["round"], {})[sender] = content["y"]

    def due(self, node):
        complete = len(self.heard.get(node.state.rounds, {})) == len(node.neighbours)
        return 0.0 if node.state.rounds < node.state.limit and (self.y is None or complete) else inf

    def step(self, node, now, patience):
        if self.y is None:
            ahead = self.A.copy()
            ahead[node.shard.flows] += self.size * node.shard.R.T @ self.residual(node)
            self.y, self.before = self.A + ahead - self.before, ahead
            return [rankmesh.Letter(None, {"round": node.state.rounds, "y": self.y})]  # to all, with resends
        pull = sum(y - self.y for _, y in sorted(self.heard.pop(node.state.rounds, {}).items()))
        self.z, self.y = self.z - self.A + self.y + pull / (2 * self.agents), None
        self.A = node.penalty.prox(self.z, self.size * node.agreement.lambda_l1 / self.agents)
        if node.count_round():
            node.sample(self.iterate(node), self.residual(node))
        return []

    def residual(self, node):
        return node.rows.target(node.shard.R @ self.A[node.shard.flows])

    def iterate(self, node):
        L, Q = np.zeros((len(node.shard.rows), 0)), np.zeros((node.columns, 0))
        return rankmesh.Iterate(L, Q, np.arange(len(self.A)), self.A)

    def grow(self, node, columns):
        raise NotImplementedError("lasso has no rank")


rankmesh.register_method("nids", Nids)
R = np.random.default_rng(0).normal(size=(12, 5))
result = rankmesh.solve("lasso", 3 * R[:, 4], routing=R, method="nids", lambda_l1=0.5, agents=3, transport="virtual")
assert result.converged and result.A.argmax() == 4
