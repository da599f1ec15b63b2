"""The first calls of an epoch: the data's size and scale, a home for each row of A, and the terms that all work on."""

from math import inf, sqrt
from typing import Annotated, Self

import numpy as np

from agents.messages import Sum, either
from agents.model.linear import dense, squared
from agents.model.problem import Lambdas, Survey
from agents.model.routing import curvature_bound
from agents.network.collectives import Collective
from agents.network.homes import find_homes
from agents.shard import Options
from agents.supervision.node import Call, Node
from agents.types import Matrix

EXACT_LIPSCHITZ_UP_TO = 100
"""The shorter side of R_n. Beyond it, an eigenvalue would cost more than a sweep does, so a bound stands in."""
SINGLE_RANGE = 1e-12, 1e15
"""float32 can hold the squares of sizes in this range, with room for sums."""
SINGLE_TOLERANCE = 1e-6
"""Its seven digits serve a tolerance down to this."""
SINGLE_SPREAD = 1e5
"""They serve data of up to this many lambdas."""


class SoFar(Sum):
    is_common = True
    rounds: Annotated[int, max]
    random_starts: Annotated[int, max]
    agreed: Annotated[Lambdas | None, either]


class Largest(Sum):
    squares: Annotated[float, max]
    peak: Annotated[float, max]
    lipschitz: Annotated[float, max]


class Totals(Sum):
    agents: int
    inverse_degrees: float
    owners: int
    rows: int
    observed: int
    squares: float
    sizes: float
    squared_peaks: float
    local_columns: int
    routing_squares: float
    largest: Largest | None
    """A private run has none, and makes do with the bounds that the sums give."""

    @classmethod
    def of(cls, node: Node) -> Self:
        local, sizes = node.local, np.abs(node.local.rows.values)
        peak, lipschitz = float(sizes.max(initial=0.0)), 1.0 if local.R is None else _squared_norm(local.R)
        return cls(
            agents=1,
            inverse_degrees=1 / max(len(local.shard.neighbours), 1),
            owners=int(len(sizes) > 0),
            rows=len(local.shard.rows),
            observed=len(sizes),
            squares=squared(sizes),
            sizes=float(sizes.sum()),
            squared_peaks=peak * peak,
            local_columns=len(local.flows),
            routing_squares=float(len(local.flows)) if local.R is None else squared(local.R),
            largest=None if node.tree.is_private else Largest(squared(sizes), peak, lipschitz),
        )

    def survey(self, columns: int, flows: int, so_far: SoFar) -> Survey:
        """`flows` counts R's non-zero columns. Without an R it is 0, and no two agents share a row of A."""
        flows = flows or self.local_columns
        largest = self.largest or Largest(self.squares, sqrt(self.squared_peaks), self.routing_squares)
        return Survey(
            agents=self.agents,
            degree=self.agents / self.inverse_degrees,
            owners=self.owners,
            rows=self.rows,
            columns=columns,
            observed=self.observed,
            flows=flows,
            norm=sqrt(self.squares),
            largest_share=largest.squares / self.squares if 0 < self.squares < inf else 1.0,
            mean_size=self.sizes / max(self.observed, 1),
            peak=largest.peak,
            column_norm=sqrt(self.routing_squares / flows) if flows else 1.0,
            local_curvature=self.routing_squares / self.local_columns if flows else 1.0,
            lipschitz=largest.lipschitz or 1.0,
            rounds=so_far.rounds,
            random_starts=so_far.random_starts,
            agreement=so_far.agreed,
        )


def _squared_norm(R: Matrix) -> float:
    if min(R.shape) > EXACT_LIPSCHITZ_UP_TO:
        return min(squared(R), float(curvature_bound(R).max()))
    wide = dense(R) if R.shape[0] <= R.shape[1] else dense(R).T
    return float(np.linalg.eigvalsh(wide @ wide.T).max(initial=0.0))


class TakeSurvey(Call[Survey]):
    def run(self, node: Node) -> Collective[Survey]:
        so_far = yield from node.tree.reduce(SoFar(node.progress.rounds, node.random_starts, node.agreed))
        totals = yield from node.tree.reduce(Totals.of(node))
        node.entries, flows = yield from find_homes(node.tree, node.local)
        node.survey = yield from node.tree.broadcast(Survey, lambda: totals.survey(node.local.columns, flows, so_far))
        node.random_starts = node.survey.random_starts
        # Where agents step at their own pace, each keeps its own count.
        if node.schedule is None or node.schedule.lockstep:
            node.progress.rounds = node.survey.rounds
        return node.survey


class Agree(Call[None]):
    lambdas: Lambdas | None
    single: bool

    def run(self, node: Node) -> Collective[None]:
        node.agreed, node.single = self.lambdas, self.single
        yield from ()


def suits_single_precision(options: Options, survey: Survey, lambdas: Lambdas | None) -> bool:
    sizes = survey.norm, survey.norm * survey.column_norm
    if not SINGLE_RANGE[0] < min(sizes) <= max(sizes) < SINGLE_RANGE[1]:
        return False
    if options.precision != "auto":
        return options.precision == "float32"
    weight = inf if lambdas is None else lambdas.lambda_nuclear or lambdas.lambda_l1 / survey.column_norm
    return options.tolerance >= SINGLE_TOLERANCE and survey.norm < SINGLE_SPREAD * weight
