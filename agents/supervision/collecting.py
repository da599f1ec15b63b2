"""The two calls of `collect`: the rows go up the tree, and the root's solution comes down."""

from collections import deque

import numpy as np

from agents.algorithms.collect import Block, Solution, blocks_of
from agents.algorithms.tree import TreeAlgorithm
from agents.messages import Message
from agents.model.problem import Iterate
from agents.network.collectives import Collective
from agents.shard import Timing
from agents.supervision.node import Call, Node
from agents.supervision.snapshot import objective_of
from agents.types import Indices

MOST_BYTES = 2**18
"""In one batch of rows."""
MOST_SECONDS = 0.5
"""What a batch may take on the slowest link, so that its acknowledgement comes before it is sent again."""
SHARE_OF_SILENCE = 1 / 32
"""Nor does it take more than this share of the time after which a silent link counts as down."""


class Batch(Message):
    blocks: tuple[Block, ...]
    is_last: bool


class NextBatch(Message):
    pass


class Relay(Call[list[Block]]):
    """Each link carries one short batch at a time, and all links work at once.

    So however many rows there are, a link that is making progress is heard from.
    """

    single: bool

    def run(self, node: Node) -> Collective[list[Block]]:
        tree, size = node.tree, _batch_bytes(node.local.shard.timing)
        queue, sending = deque(blocks_of(node.local, self.single, size)), list(tree.children)
        while tree.parent is not None or sending:
            if tree.parent is not None:
                blocks = _take(queue, size)
                tree.send_up(batch := Batch(blocks, is_last=not (queue or sending)))
                if batch.is_last:
                    break
            for child in sending.copy():
                batch = yield from tree.receive(child, Batch)
                queue += batch.blocks
                if batch.is_last:
                    sending.remove(child)
                else:
                    tree.outbox.append((child, NextBatch()))
            tree.reductions += 1
            if tree.parent is not None:
                yield from tree.receive(tree.parent, NextBatch)
        return list(queue)


def _batch_bytes(timing: Timing) -> float:
    return min(MOST_BYTES, timing.bandwidth * min(MOST_SECONDS, SHARE_OF_SILENCE * timing.suspect))


def _take(queue: deque[Block], size: float) -> tuple[Block, ...]:
    """As many blocks as fit, and at least one if there is any."""
    taken: list[Block] = []
    while queue and (not taken or queue[0].nbytes <= size):
        taken.append(queue.popleft())
        size -= taken[-1].nbytes
    return tuple(taken)


class HandOut(Call[float]):
    """Each agent tells its parent which rows of A its subtree holds, and gets the solution on those."""

    def run(self, node: Node) -> Collective[float]:
        return hand_out(node, None)


class Held(Message):
    flows: Indices


def hand_out(node: Node, solution: Solution | None) -> Collective[float]:
    """Only the root has the `solution` yet. It returns the objective, on the agents' own readings."""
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
    return (yield from objective_of(node, local.rows.residual(Z, L, Q)))
