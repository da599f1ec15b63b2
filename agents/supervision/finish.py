"""The last call: every agent stops, and hands in its part of the estimate."""

from typing import Annotated

import numpy as np

from agents.messages import Sum, joined
from agents.model.problem import Iterate
from agents.network.collectives import Collective
from agents.notes import Finished, Part
from agents.supervision.misfit import misfit
from agents.supervision.node import Call, Node
from agents.types import Array, Indices


class RowsInUse(Sum):
    flows: Annotated[Indices, joined]
    A: Annotated[Array, joined]


class Finish(Call[Finished]):
    judged: bool
    """Whether there is a verdict on the tree algorithm's iterate. If not, each agent hands in what it has."""

    def run(self, node: Node) -> Collective[Finished]:
        node.progress.limit, tree, local = 0, node.tree, node.local
        copy = None if node.schedule is None else Part(**vars(node.schedule.iterate()))
        own = node.sweeps.iterate() if self.judged else node.estimate()
        worse = None
        if own is not None and self.judged:
            worse = yield from misfit(node)
            node.remembered = node.sweeps.iterate(ghosts=True)
            if local.options.share_anomalies and local.options.has_A:
                used = own.A.any(axis=1)
                whole = yield from tree.all_reduce(RowsInUse(own.flows[used], own.A[used]))
                A = np.zeros((local.shard.total_flows, local.columns))
                A[whole.flows] = whole.A
                node.remembered = Iterate(own.L, own.Q, np.arange(len(A)), A)
            node.schedule = node.tree_algorithm = None
            if local.options.private:  # Each agent keeps its own results, so each needs all of A.
                own = node.remembered
        with_Q = tree.is_root or not self.judged or local.options.private
        part = None if own is None else Part(own.L, own.Q if with_Q else None, own.flows, own.A)
        answer = node.answer if self.judged else None
        finished = Finished(node.progress.rounds, part, answer=answer, copy=copy, misfit=worse)
        node.answer = None
        if not tree.is_root:
            node.progress.notes.append(finished)
        return finished
