"""Starting a neighbour-to-neighbour algorithm: its first Q, and who keeps which rows of A."""

from collections.abc import Sequence
from math import sqrt

import numpy as np

from agents.algorithms.base import Algorithm
from agents.messages import Message, Sum
from agents.model.problem import Setup, Survey
from agents.network.collectives import Collective
from agents.network.election import central_tree
from agents.schedules.method_adapter import Method, MethodNode, plan_of
from agents.schedules.registry import METHODS, start_schedule
from agents.shard import Shard
from agents.supervision.node import Call, Node
from agents.types import Array, Bits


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
        so_far = node.sweeps.iterate(ghosts=True)
        node.schedule = start_schedule(node.local, self.setup, node.progress, node.neighbours, so_far, node.schedule)
        # Nobody may send before its neighbours can receive.
        return node.tree.barrier()


def needs_keepers(node: Node) -> bool:
    kind = METHODS[node.local.options.method]
    return node.local.R is not None and issubclass(kind, Algorithm) and kind.keeps == "own"


def random_Q(survey: Survey, rank: int, seed: int) -> Array:
    """Of the size at which L Q' can match the data with L no larger than Q."""
    size = sqrt(survey.norm / sqrt(survey.density) / (survey.columns * sqrt(max(rank, 1))))
    return size * np.random.default_rng(seed).standard_normal((survey.columns, rank))


def make_setup(node: Node, survey: Survey, Q: Array, warm: bool, holdings: Sequence[Holding]) -> Setup:
    kind, plan = METHODS[node.local.options.method], None
    if issubclass(kind, Method):
        plan = plan_of(kind, MethodNode(node.local, node.progress, node.lambdas, node.single, node.neighbours), survey)
    keepers = choose_keepers(holdings, node.local.shard.agents) if holdings else None
    return Setup(survey, node.lambdas, node.single, Q, warm, keepers, plan)


def choose_keepers(holdings: Sequence[Holding], agents: int) -> Bits:
    """A row is kept by the agents whose data it touches.

    If those are not connected among themselves, the agents on the spanning tree's paths between them relay it.
    """
    graph = {holding.agent: list(holding.neighbours) for holding in holdings}
    keep = np.zeros((agents, 8 * len(holdings[0].flows)), dtype=bool)
    for holding in holdings:
        keep[holding.agent] = np.unpackbits(holding.flows)
    # Each row spreads from its first keeper, through keepers only. One that does not reach them all is in pieces.
    reached, count = keep & (np.arange(agents)[:, None] == keep.argmax(axis=0)), -1
    while count < (count := int(reached.sum())):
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
