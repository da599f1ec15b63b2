"""One sweep of the `tree` method: an exact step on the whole problem, made of sums.

First A takes a step (`sparse_step`). Then each agent solves for its L against the extrapolated A, and the root solves
for Q (`maths.lowrank`). A few probe vectors track what the residual has outside X, and become new columns when that
pays.
"""

from dataclasses import dataclass, field
from math import inf

import numpy as np

from agents.maths.linear import orthonormal, outside, widened
from agents.maths.lowrank import improve_Q, new_directions
from agents.node import Node
from agents.saving import saved
from agents.sums.sparse_step import SparseStepper, report
from agents.sums.stage import Procedure, stage, total
from agents.sums.survey import Survey
from agents.types import Array, Body

PROBES = 4
A_FROM = 3
GROWTH_BAR, GROWTH_SHARE = 0.1, 0.003
"""A new column must promise these shares of the last sweep's gain, and of the best new column's."""


@stage()
def set_X(node: Node, arguments: Body, replies: list[Body]) -> Body:
    work = node.work
    work.L, work.Q = (work.L if work.next_L is None else work.next_L) @ arguments["M"], arguments["Q"]
    work.next_L = None
    return report(node, node.residual(), {}, arguments, replies) if arguments["alone"] else {}


@stage()
def step_X(node: Node, arguments: Body, replies: list[Body]) -> Body:
    work, rows = node.work, node.rows
    Z = rows.target(work.ahead)
    L = work.next_L = rows.solve_L(Z, work.Q, arguments["lambda_nuclear"])
    E = rows.residual(Z, L, work.Q)
    left = np.concatenate([L, E @ arguments["probes"]], axis=1) if arguments["probes"].size else L
    bulk = {"EL": node.narrow(E.T @ left)}
    if arguments["gaps"]:
        bulk["grams"] = rows.column_grams(L, node.state.single)
    return total({"LL": L.T @ L, **bulk}, replies)


@saved
@dataclass
class Sweeper:
    """The root's side. After `sweep`, the agents' working iterate has the `objective` recorded here."""

    survey: Survey
    Q: Array
    M: Array
    """The next sweep begins with L <- L M."""
    max_rank: int
    density: float
    counted: bool = False
    """Whether these sweeps are the run's rounds, or only serve the choice of lambda or the bound."""
    sweeps: int = 0
    A_from: int = 0
    """From zero, X goes first. Otherwise A would take all of Y, and give it back by one lambda a sweep."""
    values: Array = field(default_factory=lambda: np.zeros(0))
    """The singular values of the X that the next sweep begins with."""
    probes: Array = field(default_factory=lambda: np.zeros((0, 0)))
    sparse: SparseStepper = field(default_factory=SparseStepper)
    fit: float = inf
    nuclear: float = inf
    penalty: float = 0.0
    rank: int = 0
    decrease: float = inf
    """Of the objective, in the last sweep."""
    promise: float = 0.0
    """About what the next X will gain through new columns and singular values."""
    rises: int = 0
    growing: bool = True
    outside: float = 0.0
    """The probes' estimate, from below, of the residual's norm outside X, over lambda_nuclear."""
    calm: int = 0
    """Probings in a row that found nothing near lambda_nuclear. After a few, most sweeps go without."""

    @classmethod
    def from_snapshot(cls, survey: Survey, Q: Array, max_rank: int | None) -> "Sweeper":
        most = survey.max_rank(max_rank)
        return cls(survey, Q, np.eye(Q.shape[1]), most, survey.density, A_from=0 if Q.shape[1] else A_FROM)

    def limit_rank(self, max_rank: int | None) -> None:
        most = self.max_rank = self.survey.max_rank(max_rank)
        self.Q, self.M, self.values = self.Q[:, :most].copy(), self.M[:, :most].copy(), self.values[:most]

    def objective(self, lambda_nuclear: float, lambda_l1: float) -> float:
        return self.fit + lambda_nuclear * self.nuclear + lambda_l1 * self.penalty

    def slower_than(self, decrease: float) -> bool:
        """Whether progress is below this, both in the last sweep and from the steps that it prepared."""
        return max(abs(self.decrease), self.promise) <= decrease and self.sweeps > self.A_from

    def sweep(self, node: Node, lambda_nuclear: float, lambda_l1: float) -> Procedure[None]:
        options, before = node.options, self.objective(lambda_nuclear, lambda_l1)
        if not self.counted:
            node.extra_rounds.append(node.state.phase)
        # A start's singular values are unknown until X has been stepped once, which leaves the objective unknown too.
        known = self.sweeps > 0 or not self.Q.shape[1]
        self.nuclear, self.rank = float(self.values.sum()) if known else inf, len(self.values)
        alone = not options.has_A or (options.has_X and self.sweeps < self.A_from)
        first = [set_X(M=self.M, Q=self.Q, counted=self.counted, alone=alone)] if options.has_X else []
        last = [self._step_X_request(node, lambda_nuclear)] if options.has_X else []
        if alone:
            found, *stepped = yield first + last
        else:
            found, *stepped = yield from self.sparse.step(node, self.survey, lambda_l1, self.counted, first, last)
            self.penalty = found["penalty"]
        self.fit = found["fit"]
        self.sweeps += 1
        after = self.objective(lambda_nuclear, lambda_l1)
        self.decrease = before - after if before < inf else inf
        self.rises = self.rises + 1 if self.decrease < -1e-12 * after else 0
        if self.rises >= 2:
            self.sparse.slow_down()
        if stepped and np.isfinite(self.fit):
            self._finish_X(stepped[0], lambda_nuclear)

    def _step_X_request(self, node: Node, lambda_nuclear: float) -> tuple[str, Body]:
        T, rank = self.Q.shape
        wanted = min(max(2 * PROBES, rank) if self.growing else PROBES, T - rank)
        if rank >= self.max_rank or (self.calm > 3 and self.sweeps % 4):
            return step_X(lambda_nuclear=lambda_nuclear, probes=self.Q[:, :0], gaps=self.density < 1)
        kept = self.probes[:, :wanted] if self.probes.size else np.zeros((T, 0))
        if kept.shape[1] < wanted:
            random = np.random.default_rng([node.options.seed, self.sweeps])
            kept = np.hstack([kept, random.standard_normal((T, wanted - kept.shape[1]))])
        self.probes = node.narrow(orthonormal(outside(orthonormal(self.Q), kept)))
        return step_X(lambda_nuclear=lambda_nuclear, probes=self.probes, gaps=self.density < 1)

    def _finish_X(self, sums: Body, lambda_nuclear: float) -> None:
        rank, LL = self.Q.shape[1], sums["LL"]
        EL, EP = sums["EL"][:, :rank].astype(np.float64), sums["EL"][:, rank:].astype(np.float64)
        sizes, directions = np.zeros(0), self.probes if self.probes.size else EL[:, :0]
        if EP.shape[1]:
            sizes, directions = new_directions(self.Q, LL, EL, self.probes.astype(np.float64), EP)
            self.outside = float(sizes.max(initial=0.0)) / lambda_nuclear
            self.calm = self.calm + 1 if self.outside < 0.9 else 0
        factors = improve_Q(self.Q, LL, EL, sums.get("grams"), lambda_nuclear)
        size = max(len(self.values), len(factors.values))
        moves = np.pad(self.values, (0, size - len(self.values))) - np.pad(
            factors.values, (0, size - len(factors.values))
        )
        self.values = factors.values
        # While the other steps still gain more than a column would, the residual is too young to judge the rank by.
        excess = np.maximum(sizes - lambda_nuclear, 0.0) / self.density
        gain = excess * excess * self.density / 2
        bar = max(GROWTH_BAR * abs(self.decrease) if rank else 0.0, GROWTH_SHARE * gain.max(initial=0.0))
        count = min(int(np.count_nonzero(gain > bar)), max(self.max_rank - len(self.values), 0))
        self.promise = float(gain[:count].sum() + self.density * (moves @ moves) / 2)
        self.growing = count > 0 and count >= len(sizes) - 1
        self.Q = np.hstack([factors.Q, directions[:, :count] * np.sqrt(excess[:count])])
        self.M = widened(factors.M, self.Q.shape[1])
        self.probes = np.ascontiguousarray(directions[:, count:])
