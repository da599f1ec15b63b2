"""Starting a neighbour-to-neighbour algorithm: its first Q, and who keeps which rows of A."""

from collections.abc import Sequence
from dataclasses import replace
from math import sqrt

import numpy as np

from agents.algorithms.base import Algorithm
from agents.messages import Message, Sum
from agents.model.problem import Setup, Survey
from agents.network.collectives import Collective
from agents.network.election import central_tree
from agents.schedules.method_adapter import Method, MethodAdapter, plan_of
from agents.schedules.method_node import MethodNode, TreePlace
from agents.schedules.registry import METHODS, first_iterate, start_schedule
from agents.shard import Shard
from agents.supervision.node import Call, Node
from agents.types import Array, Bits

FIRST_SIZE = 0.3
"""Of a random Q, against one that matches the data with an L of its own size. A column that X needs grows quickly,
whereas a spare one shrinks only slowly."""


class Holding(Message):
    agent: int
    neighbours: tuple[int, ...]
    flows: Bits
    """Those that touch the agent's data."""


def holding_of(shard: Shard, neighbours: Sequence[int]) -> Holding:
    return Holding(shard.index, tuple(neighbours), np.packbits(np.isin(np.arange(shard.total_flows), shard.flows)))


class Holdings(Sum):
    each: tuple[Holding, ...]


class GatherHoldings(Call[Holdings]):
    def run(self, node: Node) -> Collective[Holdings]:
        return node.tree.reduce(Holdings((holding_of(node.local.shard, node.neighbours),)))


class Launch(Call[None]):
    setup: Setup

    def run(self, node: Node) -> Collective[None]:
        place = _place_of(node)
        node.schedule = start_schedule(
            node.local, self.setup, node.progress, node.neighbours, place.snapshot, node.schedule, place
        )
        # Nobody may send before its neighbours can receive.
        return node.tree.barrier()


def _place_of(node: Node) -> TreePlace:
    tree = node.tree
    return TreePlace(tree.parent, tree.children, node.entries, node.sweeps.iterate(ghosts=True), node.remembered)


def needs_keepers(node: Node) -> bool:
    kind = METHODS[node.local.options.method]
    return node.local.R is not None and issubclass(kind, Algorithm) and kind.keeps == "own"


def random_Q(survey: Survey, rank: int, seed: int) -> Array:
    size = FIRST_SIZE * sqrt(survey.norm / sqrt(survey.density) / (survey.columns * sqrt(max(rank, 1))))
    return size * np.random.default_rng(seed).standard_normal((survey.columns, rank))


def make_setup(node: Node, survey: Survey, Q: Array, warm: bool, holdings: Sequence[Holding]) -> Setup:
    kind, local = METHODS[node.local.options.method], node.local
    keepers = choose_keepers(holdings, local.shard.agents) if holdings else None
    setup = Setup(survey, node.lambdas, node.single, Q, warm, keepers)
    if not issubclass(kind, Method):
        return setup
    earlier = node.schedule.method if isinstance(node.schedule, MethodAdapter) else None
    start = _place_of(node) if node.tree.is_built else first_iterate(local, setup, None)
    at_root = MethodNode(local, setup, node.progress, node.neighbours, earlier, start)
    return replace(setup, plan=plan_of(kind, at_root, survey))


def choose_keepers(holdings: Sequence[Holding], agents: int) -> Bits:
    """A row is kept by the agents whose data it touches.

    If those are not connected among themselves, the agents on the spanning tree's paths between them relay it.
    """
    graph = {holding.agent: list(holding.neighbours) for holding in holdings}
    keep = np.zeros((agents, 8 * len(holdings[0].flows)), dtype=bool)
    for holding in holdings:
        keep[holding.agent] = np.unpackbits(holding.flows)
    # Each row spreads from its first keeper, through keepers only. One that does not reach them all is in pieces.
    reached = keep & (np.arange(agents)[:, None] == keep.argmax(axis=0))
    before = np.zeros_like(reached)
    while (reached != before).any():
        before = reached.copy()
        for n, neighbours in graph.items():
            reached[n] |= keep[n] & reached[neighbours].any(axis=0)
    in_pieces = np.flatnonzero((reached != keep).any(axis=0))
    below = keep[:, in_pieces].astype(np.int64)
    everywhere = below.sum(axis=0)
    for n, parent in reversed(list(central_tree(graph).items())[1:]):
        crossing = in_pieces[(below[n] > 0) & (below[n] < everywhere)]
        keep[n, crossing] = keep[parent, crossing] = True
        below[parent] += below[n]
    return np.packbits(keep, axis=1)
