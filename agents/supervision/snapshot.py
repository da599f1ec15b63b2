"""One estimate from the agents' many: a common Q, the mean of each row of A, and each agent's L fitted to them."""

from dataclasses import dataclass
from math import inf, sqrt
from typing import Annotated, Self

import numpy as np

from agents.algorithms.tree import TreeAlgorithm
from agents.messages import Message, Sum, either
from agents.model.linear import nuclear_norm, squared, widened
from agents.model.problem import Iterate
from agents.network.collectives import Collective
from agents.schedules.registry import schedule_of
from agents.supervision.node import Call, Node
from agents.types import Array, Matrix


@dataclass(frozen=True)
class Snapshot:
    objective: float
    rounds: int
    rank: int
    holders: int
    """How many agents had an estimate to give."""
    disagreement: float
    """The root mean square distance of the agents' Q from their mean, over its size."""
    level: float
    """The highest of their levels in a continuation. It is infinite if an agent has none."""


def _add_widened(first: Array, second: Array) -> Array:
    """After a change in the network, some agents may have missed the rank's last growth."""
    rank = max(first.shape[1], second.shape[1])
    return widened(first, rank) + widened(second, rank)


class FactorSums(Sum):
    is_common = True
    """Under `tree`, every Q is one that a root has sent to all."""
    Q: Annotated[Array, _add_widened]
    swept_Q: Annotated[Array | None, either]
    """Under `tree`, it stands for the mean. Agents that were stopped in a sweep hold its Q or the last one's, whose
    columns can differ in sign and order, so that a mean of the two would lose X."""
    squares: float
    holders: int
    rounds: Annotated[int, max]
    level: Annotated[float, max]

    @classmethod
    def of(cls, node: Node, own: Iterate | None) -> Self:
        rounds = node.progress.rounds
        if own is None:
            return cls(np.zeros((node.local.columns, 0)), None, 0.0, 0, rounds, inf)
        swept_Q = own.Q.copy() if schedule_of(node.local.options.method) == "sweeps" else None
        return cls(own.Q.copy(), swept_Q, squared(own.Q), 1, rounds, node.level or inf)

    def common_Q(self) -> Array:
        return self.Q / max(self.holders, 1) if self.swept_Q is None else self.swept_Q


class MeanQ(Message):
    Q: Array


class ObjectiveTerms(Sum):
    fit: float
    LL: Array
    penalty: float


def objective_of(node: Node, E: Matrix) -> Collective[float]:
    """Of the tree algorithm's iterate, whose residual is E. It is the whole objective only at the root."""
    own, lambdas = node.sweeps.iterate(), node.lambdas
    terms = ObjectiveTerms(squared(E) / 2, own.L.T @ own.L, node.local.penalty.value(own.A))
    terms = yield from node.tree.reduce(terms)
    nuclear = nuclear_norm(terms.LL, own.Q) if node.tree.is_root else 0.0
    return terms.fit + lambdas.lambda_nuclear * nuclear + lambdas.lambda_l1 * terms.penalty


class TakeSnapshot(Call[Snapshot]):
    """Afterwards the snapshot is the iterate of a new tree algorithm. The method's own is not touched."""

    at_round: int = 0

    def run(self, node: Node) -> Collective[Snapshot]:
        while node.progress.rounds < self.at_round:
            yield
        tree, local, entries = node.tree, node.local, node.entries
        own = node.remembered if node.schedule is None else node.schedule.iterate()
        A, holders = np.zeros((len(entries.flows), local.columns)), np.zeros((len(entries.flows), 1))
        if own is not None:
            ours, theirs = np.intersect1d(entries.flows, own.flows, assume_unique=True, return_indices=True)[1:]
            A[ours], holders[ours] = own.A[theirs], 1
        sums = yield from tree.reduce(FactorSums.of(node, own))
        mean_A = yield from tree.reduce_to_homes(A, entries, node.single)
        mean_A /= np.maximum((yield from tree.reduce_to_homes(holders, entries)), 1)
        if local.options.nonnegative:
            # The objective takes the constraint for granted, and a plug-in's iterate may break it.
            mean_A = np.maximum(mean_A, 0.0)
        Q = (yield from tree.broadcast(MeanQ, lambda: MeanQ(sums.common_Q()))).Q
        mean_A = yield from tree.broadcast_from_homes(mean_A, entries, len(A))
        Z = local.rows.target(entries.route(mean_A) if local.options.has_A else None)
        L = local.rows.solve_L(Z, Q, node.lambdas.lambda_nuclear)
        node.tree_algorithm = TreeAlgorithm(entries, node.survey, Iterate(L, Q, entries.flows, mean_A))
        objective = yield from objective_of(node, local.rows.residual(Z, L, Q))
        variance = max(sums.squares / max(sums.holders, 1) / (squared(Q) or 1.0) - 1, 0.0)
        return Snapshot(objective, sums.rounds, Q.shape[1], sums.holders, sqrt(variance), sums.level)
