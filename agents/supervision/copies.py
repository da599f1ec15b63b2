"""`solver.judge = "worst"`: the objective of the whole problem at one agent's own copy of Q and A."""

from typing import Annotated

import numpy as np

from agents.messages import Sum, either
from agents.model.linear import nuclear_norm, squared
from agents.network.collectives import Collective
from agents.supervision.node import Call, Node
from agents.supervision.snapshot import ObjectiveTerms
from agents.types import Array, Indices


class Copy(Sum):
    Q: Annotated[Array | None, either] = None
    flows: Annotated[Indices | None, either] = None
    A: Annotated[Array | None, either] = None


class MeasureCopy(Call[float]):
    """The copy travels to everyone. Rows of A that it lacks are the snapshot's, and each agent fits its L to it."""

    agent: int

    def run(self, node: Node) -> Collective[float]:
        assert node.schedule is not None
        local, lambdas, own = node.local, node.lambdas, node.schedule.iterate()
        offered = Copy(own.Q.copy(), own.flows, own.A.copy()) if local.index == self.agent else Copy()
        copy = yield from node.tree.all_reduce(offered)
        assert copy.Q is not None and copy.flows is not None and copy.A is not None
        kept = np.maximum(copy.A, 0.0) if local.options.nonnegative else copy.A
        at_home, A = node.sweeps.iterate(), node.sweeps.iterate(ghosts=True).A.copy()
        ours, theirs = np.intersect1d(node.entries.flows, copy.flows, assume_unique=True, return_indices=True)[1:]
        A[ours] = kept[theirs]
        Z = local.rows.target(node.entries.route(A) if local.options.has_A else None)
        L = local.rows.solve_L(Z, copy.Q, lambdas.lambda_nuclear)
        lacking = local.penalty.value(at_home.A[~np.isin(at_home.flows, copy.flows)])
        terms = ObjectiveTerms(squared(local.rows.residual(Z, L, copy.Q)) / 2, L.T @ L, lacking)
        terms = yield from node.tree.reduce(terms)
        penalty = terms.penalty + local.penalty.value(kept)
        return terms.fit + lambdas.lambda_nuclear * nuclear_norm(terms.LL, copy.Q) + lambdas.lambda_l1 * penalty
