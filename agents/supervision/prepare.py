"""The first call of an epoch: agree on how the rows are prepared, unless somebody already knows."""

from typing import Annotated

import numpy as np

from agents.messages import Sum
from agents.model.problem import Choices, Counts
from agents.network.collectives import Collective
from agents.notes import RowsPrepared, TablePrepared
from agents.prepare.rows import choose, prepare
from agents.series.robust import has_readings, with_gaps
from agents.supervision.node import Call, Node


class Known(Sum):
    is_common = True
    choices: Annotated[Choices | None, lambda first, _: first]


class Prepare(Call[None]):
    def run(self, node: Node) -> Collective[None]:
        tree = node.tree
        choices = (yield from tree.all_reduce(Known(node.choices))).choices
        choices = choices or (yield from choose(tree, node.local.given))
        counts = yield from tree.reduce(adopt(node, choices))
        if tree.is_root:
            node.progress.notes.append(TablePrepared(choices, counts))


def adopt(node: Node, choices: Choices) -> Counts:
    """Prepare this agent's rows, and tell whoever watches how to bring its results back to the input's units."""
    local, prepared = node.local, prepare(node.local.given, choices)
    node.choices = choices
    local.take(prepared.shard, prepared.with_wild, prepared.offset, prepared.scale)
    Y, readings = with_gaps(local.shard.Y), with_gaps(local.readings)
    places = np.argwhere((readings != Y) & ~np.isnan(Y))
    excess = (readings - Y)[*places.T]
    node.progress.notes.append(RowsPrepared(local.offset, local.scale, ~has_readings(readings, 1), places, excess))
    return prepared.counts
