"""A check on a `lasso`'s noise level, by following the path further down.

The path ends where lambda leaves a residual of its own size. Where the regressors are alike, or many are in use, that
residual is mostly shrinkage, and the noise lies far below this plateau. But noise is no larger than the error with
which a fit predicts new data. For n readings and k non-zeros in A, generalised cross-validation gives that error as

    sqrt(|E|^2 / n) / (1 - k / n)

That takes the readings' errors to be independent, and repeated rows would fool it. So a lower level counts only after
a second path has shown that it predicts held-out rows clearly better than the plateau does.
"""

from dataclasses import dataclass, field
from math import exp, sqrt

import numpy as np

from agents.messages import Sum
from agents.network.collectives import Collective
from agents.saving import saved
from agents.supervision.node import Call, Node
from agents.supervision.path import BeginTest, ScoreFold

FALL = 0.5
"""The ratio of one level's sigma to the last."""
TURNED = 1.5
"""The path ends at a level whose error is this multiple of the least so far."""
DOUBT = 2.0
"""An error is multiplied by exp(DOUBT / sqrt(n - k)), which adds about three of its standard errors."""
WORTH_TESTING = 0.8
"""The best level is tested if it promises to lower the error to this share of the plateau's."""
CONFIRMED = 0.5
"""It is taken if the held-out error falls to this share, or half-way to the promised share on a log scale."""


class Nonzeros(Sum):
    count: int


class CountNonzeros(Call[int]):
    def run(self, node: Node) -> Collective[int]:
        return (yield from node.tree.reduce(Nonzeros(int(np.count_nonzero(node.sweeps.iterate().A))))).count


@saved
@dataclass
class Level:
    sigma: float
    noise: float
    error: float


@saved
@dataclass
class Plateau:
    sigma: float
    lowest: float
    """No level goes below this."""
    best: Level | None = None
    testing: bool = False
    held_out_errors: list[float] = field(default_factory=list)
    """For each level of the test."""

    @property
    def unchanged(self) -> Level:
        return Level(self.sigma, self.sigma, self.sigma)

    def after_level(self, node: Node, sigma: float) -> Collective[float | Level]:
        """Once the sweeps have settled at `sigma`. Returns the next sigma, or at the end the level that is chosen."""
        if self.testing:
            return (yield from self._test(node, sigma))
        if (yield from self._score(node, sigma)) and FALL * sigma >= self.lowest:
            return FALL * sigma
        if self.best is None or self.best.error >= WORTH_TESTING * self.sigma:
            return self.unchanged
        self.testing = True
        yield from node.call(BeginTest())
        node.sweeps.root.prefer_gram_steps()
        return self.sigma

    def _score(self, node: Node, sigma: float) -> Collective[bool]:
        """Keep this level if it is the best so far. Returns whether a lower one may still be better."""
        intercepts = node.survey.columns if node.choices and node.choices.target_means is not None else 0
        n, k = node.survey.observed - intercepts, (yield from node.call(CountNonzeros()))
        if k >= n:
            return False
        noise = sqrt(2 * node.sweeps.root.fit / (n - k))
        error = noise * sqrt(n / (n - k)) * exp(DOUBT / sqrt(n - k))
        if self.best is None or error < self.best.error:
            # Where the regressors are alike, even the usual lambda for the true noise may shrink too much.
            self.best = Level(max(min(noise, sigma), self.lowest), max(noise, self.lowest), error)
        return error < TURNED * self.best.error

    def _test(self, node: Node, sigma: float) -> Collective[float | Level]:
        assert self.best is not None
        errors = self.held_out_errors
        errors.append(sqrt((yield from node.call(ScoreFold()))))
        if sigma > self.best.sigma:
            return max(FALL * sigma, self.best.sigma)
        needed = max(CONFIRMED, sqrt(self.best.error / self.sigma))
        return self.best if errors[-1] < needed * errors[0] else self.unchanged
