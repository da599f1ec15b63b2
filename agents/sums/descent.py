"""Sweeping until the duality gap closes: the `tree` method, and the polish that gives other methods their bound."""

from dataclasses import dataclass, field
from math import inf, isfinite, log

from agents.node import Agreement, Node
from agents.saving import saved
from agents.sums.certificate import certify
from agents.sums.dual_bound import contradicts
from agents.sums.stage import Procedure
from agents.sums.survey import Survey
from agents.sums.sweep import Sweeper

LOWER_BY = 0.7
"""The ratio of one level of lambda to the last, on any path."""
MARGIN = 0.99
"""Of the tolerance. The rest covers the rounding of an objective that someone else recomputes from the estimate."""
QUIET = 0.1
"""A proof is tried once a sweep changes the objective by less than this share of the tolerance."""
SETTLED = 3e-3
"""A level is left once a sweep changes the objective by less than this share of |E|^2."""


def head_start(node: Node, survey: Survey, lambdas: Agreement) -> float:
    """The multiple of the lambdas to begin at.

    A reading far above the lambdas lands in X first, and moves to A by only about one lambda a sweep. Beginning with
    lambdas of its own order avoids that. Data near the lambdas gets 1.
    """
    multiples = [1.0]
    if node.options.has_X:
        multiples.append(survey.peak / ((10 if node.options.has_A else 100) * lambdas.lambda_nuclear))
    if node.options.has_A:
        multiples.append(survey.peak * survey.column_norm / ((300 if node.shard.R is None else 30) * lambdas.lambda_l1))
    return max(multiples)


def settled(sweeper: Sweeper) -> bool:
    return sweeper.slower_than(SETTLED * 2 * sweeper.fit)


@saved
@dataclass
class Descent:
    sweeper: Sweeper
    lambdas: Agreement
    tolerance: float
    budget: int
    """Sweeps left."""
    multiple: float = 1.0
    at_level: int = 0
    history: list[float] = field(default_factory=list)
    """The last few objectives."""
    check_at: int = 0
    last_check: tuple[int, float] | None = None
    objective: float = inf
    bound: float = 0.0
    spectral_ratio: float | None = None
    outcome: str | None = None

    def turn(self, node: Node) -> Procedure[None]:
        sweeper, lambdas, multiple = self.sweeper, self.lambdas, self.multiple
        yield from sweeper.sweep(node, multiple * lambdas.lambda_nuclear, multiple * lambdas.lambda_l1)
        self.budget -= 1
        if not isfinite(sweeper.fit):
            self.objective, self.outcome = float("nan"), "diverged"
        elif self.budget <= 0:
            yield from self._check(node, last=True)
        elif multiple > 1:
            self.at_level += 1
            if settled(sweeper) or self.at_level >= 50:
                self.multiple, self.at_level = max(1.0, multiple * LOWER_BY), 0
        else:
            objective = sweeper.objective(lambdas.lambda_nuclear, lambdas.lambda_l1)
            self.history = [*self.history[-9:], objective]
            # The gap closes like the square root of the objective's error, so an earlier attempt would be wasted.
            quiet = sweeper.slower_than(QUIET * self.tolerance * objective) or sweeper.sweeps % 100 == 0
            if (quiet and sweeper.sweeps >= self.check_at) or self._proved(objective):
                yield from self._check(node, last=False)

    def _proved(self, objective: float) -> bool:
        return objective <= self.bound * (1 + MARGIN * self.tolerance)

    def _check(self, node: Node, last: bool) -> Procedure[None]:
        sweeper, weight = self.sweeper, self.lambdas.lambda_nuclear
        drift = (max(self.history) - min(self.history)) / self.history[-1] if len(self.history) == 10 else inf
        stalled = drift < self.tolerance / 10
        goal = MARGIN * self.tolerance
        # A polish is proving from its first sweep to its last. The `tree` method turns to it only for these tests.
        if sweeper.counted:
            node.announce("bounding")
        found = yield from certify(node, sweeper.survey, self.lambdas, goal, last or stalled, 2 if stalled else 0)
        self.objective, self.bound = found.objective, max(self.bound, found.bound)
        if sweeper.counted:
            node.announce("bounded", lower_bound=self.bound)
        if found.spectrum is not None:
            self.spectral_ratio = found.spectrum.norm / weight
        if self._proved(found.objective):
            self.outcome = "failed" if contradicts(self.bound, found.objective, self.tolerance) else "converged"
            return
        if found.spectrum is not None and len(found.spectrum.sizes):
            excess = found.spectrum.sizes[0] / weight - 1
            if excess > 0:
                sweeper.probes, sweeper.calm = found.spectrum.directions, 0
                if sweeper.rank >= sweeper.max_rank == node.options.rank and drift < 0.01 * excess**2:
                    self.outcome = "rank_too_low"
        if last and self.outcome is None:
            self.outcome = "max_rounds"
        self._schedule(found.objective / max(found.bound or found.best_case, 1e-300) - 1)

    def _schedule(self, gap: float) -> None:
        """Try again when the gap, at the rate it has been closing, should be small enough."""
        now = self.sweeper.sweeps
        wait = now / 8
        if self.last_check is not None and 0 < gap < self.last_check[1]:
            rate = log(self.last_check[1] / gap) / (now - self.last_check[0])
            wait = min(log(max(gap / self.tolerance, 1.0)) / rate, now / 3)
        self.last_check, self.check_at = (now, gap), now + max(2, round(wait))
