"""The two calls of `collect`: the rows go up the tree, and the root's solution comes down."""

import numpy as np

from agents.algorithms.collect import OwnRows, Relayed, Solution
from agents.algorithms.tree import TreeAlgorithm
from agents.messages import Message
from agents.model.problem import Iterate
from agents.network.collectives import Collective
from agents.supervision.node import Call, Node
from agents.types import Indices


class Relay(Call[Relayed]):
    def run(self, node: Node) -> Collective[Relayed]:
        return node.tree.reduce(Relayed((OwnRows.of(node.local),)))


class HandOut(Call[None]):
    """Each agent tells its parent which rows of A its subtree holds, and gets the solution on those."""

    def run(self, node: Node) -> Collective[None]:
        return hand_out(node, None)


class Held(Message):
    flows: Indices


def hand_out(node: Node, solution: Solution | None) -> Collective[None]:
    """Only the root has the `solution` yet."""
    tree, local, entries, below = node.tree, node.local, node.entries, []
    for child in tree.children:
        below.append((yield from tree.receive(child, Held)).flows)
    tree.send_up(Held(np.unique(np.concatenate([local.flows, *below]))))
    if solution is None:
        assert tree.parent is not None
        solution = yield from tree.receive(tree.parent, Solution)
    tree.outbox += [(child, solution.on(flows)) for child, flows in zip(tree.children, below, strict=True)]
    A = np.zeros((len(entries.flows), local.columns))
    ours, theirs = np.intersect1d(entries.flows, solution.flows, assume_unique=True, return_indices=True)[1:]
    A[ours], Q = solution.A[theirs], solution.Q.copy()
    Z = local.rows.target(entries.route(A) if local.options.has_A else None)
    L = local.rows.solve_L(Z, Q, node.lambdas.lambda_nuclear)
    node.tree_algorithm = TreeAlgorithm(entries, node.survey, Iterate(L, Q, entries.flows, A))
    node.progress.rounds = 1
