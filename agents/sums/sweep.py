"""One sweep of the `tree` method: an exact step on the whole problem, made of sums.

A:  one proximal gradient step from the extrapolated point H = A + beta (A - A_before), taken at each row's home.
    Row f's step is 1 / (gamma (|R|' |R| 1)_f). gamma <= 1 follows the curvature that the last steps met, and
    gamma and beta are kept per column where the penalty allows, so one hard column does not slow the rest.
X:  each agent solves for its L against Y - R H, and the root solves for Q (`maths.lowrank`).
    A few probe vectors track what the residual has outside X. They become new columns when that pays.
"""

from dataclasses import dataclass, field
from math import inf

import numpy as np

from agents.maths.linear import column_dots, orthonormal, outside, squared, widened
from agents.maths.lowrank import improve_Q, new_directions
from agents.node import Node
from agents.saving import saved
from agents.sums.stage import Procedure, climb, descend_A, stage, total
from agents.sums.survey import Survey
from agents.types import Array, Body

PROBES = 4


@stage()
def set_X(node: Node, arguments: Body, replies: list[Body]) -> Body:
    work = node.work
    work.L, work.Q = (work.L if work.next_L is None else work.next_L) @ arguments["M"], arguments["Q"]
    work.next_L = None
    if not arguments["alone"]:
        return {}
    return _report(node, node.residual(), {}, arguments, replies)


def _report(node: Node, E: Array, sums: Body, arguments: Body, replies: list[Body]) -> Body:
    if arguments["counted"] and node.count_round():
        node.sample(node.working_iterate(), E, with_Q=node.parent is None)
    return total({"fit": squared(E) / 2, **sums}, replies)


@stage()
def step_A(node: Node, arguments: Body, replies: list[Body]) -> Body:
    work, rows = node.work, node.rows
    if work.ahead is None:
        work.ahead = work.RA
    E = work.E = rows.residual(rows.target(work.ahead), work.L, work.Q)
    if node.shard.R is None:
        assert work.ahead is not None
        A = node.penalty.prox(work.ahead + E, arguments["lambda_l1"])
        work.last_A, work.A = work.A, A
        return {}
    gradient, partial = climb(node, node.R.T @ E, [reply["gradient"] for reply in replies])
    sums = {"moved": np.zeros(node.columns), "against": np.zeros(node.columns)}
    if len(work.A):
        H = work.A if work.last_A is None else work.A + arguments["beta"] * (work.A - work.last_A)
        step = 1 / (node.layout.curvature * arguments["gamma"])
        gradient *= step
        gradient += H
        step *= arguments["lambda_l1"]
        A = node.penalty.prox(gradient, step)
        change = A - H
        weighted = change * node.layout.curvature
        sums = {"moved": column_dots(weighted, change), "against": column_dots(weighted, work.A - A)}
        work.last_A, work.A = work.A, A
    sums = {key: node.narrow(value) for key, value in total(sums, replies).items()}
    return {**sums, "gradient": node.narrow(partial)}


@stage(down=descend_A)
def set_A(node: Node, arguments: Body, replies: list[Body]) -> Body:
    work, RA = node.work, node.route()
    assert work.E is not None
    change, stride = node.rows.project(RA - work.ahead), RA - work.RA
    if node.shard.R is None:
        sums: Body = {"against": -column_dots(change, stride)}
    else:
        sums = {"curvature": column_dots(change, change)}
    stride *= arguments["beta"]
    stride += RA
    E = np.subtract(work.E, change, out=change)
    work.RA, work.ahead, work.E = RA, stride, None
    sums["penalty"] = node.penalty.value(work.A)
    if arguments["support"]:
        sums["support"] = int(np.count_nonzero(work.A))
    reply = _report(node, E, sums, arguments, replies)
    return {key: node.narrow(value) if isinstance(value, np.ndarray) else value for key, value in reply.items()}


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
    speed: Array = field(default_factory=lambda: np.ones(1))
    beta: Array = field(default_factory=lambda: np.zeros(1))
    gamma: Array = field(default_factory=lambda: np.ones(1))
    against: Array = field(default_factory=lambda: np.zeros(1))
    fit: float = inf
    nuclear: float = inf
    penalty: float = 0.0
    support: int = 0
    rank: int = 0
    decrease: float = inf
    """Of the objective, in the last sweep."""
    promise: float = 0.0
    """About what the next X will gain through new columns and singular values."""
    rises: int = 0
    growing: bool = True
    calm: int = 0
    """Probings in a row that found nothing near lambda_nuclear. After a few, most sweeps go without."""

    @classmethod
    def from_snapshot(cls, survey: Survey, Q: Array, max_rank: int | None) -> "Sweeper":
        most = min(survey.rows, survey.columns, max_rank or survey.rows)
        return cls(survey, Q, np.eye(Q.shape[1]), most, survey.density, A_from=0 if Q.shape[1] else A_FROM)

    def limit_rank(self, max_rank: int | None) -> None:
        most = self.max_rank = min(self.survey.rows, self.survey.columns, max_rank or self.survey.rows)
        self.Q, self.M, self.values = self.Q[:, :most].copy(), self.M[:, :most].copy(), self.values[:most]

    def objective(self, lambda_nuclear: float, lambda_l1: float) -> float:
        return self.fit + lambda_nuclear * self.nuclear + lambda_l1 * self.penalty

    def slower_than(self, decrease: float) -> bool:
        """Whether progress is below this, both in the last sweep and from the steps that it prepared."""
        return max(abs(self.decrease), self.promise) <= decrease and self.sweeps > self.A_from

    def sweep(self, node: Node, lambda_nuclear: float, lambda_l1: float, support: bool = False) -> Procedure[None]:
        options, before = node.options, self.objective(lambda_nuclear, lambda_l1)
        # A start's singular values are unknown until X has been stepped once, which leaves the objective unknown too.
        known = self.sweeps > 0 or not self.Q.shape[1]
        self.nuclear, self.rank = float(self.values.sum()) if known else inf, len(self.values)
        alone = not options.has_A or (options.has_X and self.sweeps < self.A_from)
        first = [set_X(M=self.M, Q=self.Q, counted=self.counted, alone=alone)] if options.has_X else []
        last = [self._step_X_request(node, lambda_nuclear)] if options.has_X else []
        if alone:
            found, *stepped = yield first + last
        else:
            first.append(step_A(beta=self.beta, gamma=self.gamma, lambda_l1=lambda_l1))
            if node.shard.R is None:
                # Every row of A is local, so one pass does it all, and the restart test comes a sweep late.
                self._update_momentum(node, self.against)
                _, _, found, *stepped = yield [
                    *first,
                    set_A(beta=self.beta, counted=self.counted, support=support),
                    *last,
                ]
                self.against = found["against"]
            else:
                moved = (yield first)[-1]
                self._update_momentum(node, moved["against"])
                found, *stepped = yield [set_A(beta=self.beta, counted=self.counted, support=support), *last]
                self._update_step(node, found["curvature"], moved["moved"])
            self.penalty, self.support = found["penalty"], found.get("support", 0)
        self.fit = found["fit"]
        self.sweeps += 1
        after = self.objective(lambda_nuclear, lambda_l1)
        self.decrease = before - after if before < inf else inf
        self.rises = self.rises + 1 if self.decrease < -1e-12 * after else 0
        if self.rises >= 2:
            self.speed, self.gamma = np.ones(1), np.minimum(1.0, 2 * self.gamma)
        if stepped and np.isfinite(self.fit):
            self._finish_X(stepped[0], lambda_nuclear)

    def _update_momentum(self, node: Node, against: Array) -> None:
        """Nesterov's sequence, begun again wherever the step went against the momentum."""
        against = against if node.penalty.entrywise else against.sum(keepdims=True)
        speed = np.where(against > 0, 1.0, self.speed)
        self.speed = (1 + np.sqrt(1 + 4 * speed * speed)) / 2
        self.beta = node.narrow((speed - 1) / self.speed)

    def _update_step(self, node: Node, curvature: Array, moved: Array) -> None:
        if not node.penalty.entrywise:
            curvature, moved = curvature.sum(keepdims=True), moved.sum(keepdims=True)
        met = curvature / np.where(moved > 0, moved, 1.0)
        gamma = np.where(moved > 0, np.clip(np.maximum(0.8 * self.gamma, 1.5 * met), 1e-6, 1.0), self.gamma)
        self.gamma = node.narrow(gamma)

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
            self.calm = self.calm + 1 if sizes.max(initial=0.0) < 0.9 * lambda_nuclear else 0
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


GROWTH_BAR, GROWTH_SHARE, A_FROM = 0.1, 0.003, 3
