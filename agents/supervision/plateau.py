"""A check on a `lasso`'s noise level, by a look further down the path.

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
from agents.model.gram_step import is_affordable
from agents.network.collectives import Collective
from agents.saving import saved
from agents.supervision.likeness import are_alike
from agents.supervision.node import Call, Node
from agents.supervision.path import BeginTest, ScoreFold

FALL, DEPTH = 0.5, 0.03
"""Sigma falls by this factor, down to this share of the least error."""
LEAST_IN_USE = 0.5
"""Of A's entries, or of the readings if they are fewer. While fewer are in use, sigma falls past `DEPTH`: regressors
that are nearly equal come in only at a lambda far below the noise."""
MOST_IN_USE = 0.8
"""Of the readings. With more non-zeros than that, the error is too rough to go by."""
DOUBT = 2.0
"""An error is multiplied by exp(DOUBT / sqrt(n - k)), which adds about three of its standard errors."""
AS_GOOD, CLEARLY_MORE = 1.1, 1.5
"""Multiples of the least error. The highest level within the first is chosen, and one beyond the second is the last."""
WORTH_TESTING, CONFIRMED = 0.8, 0.5
"""Shares of the plateau's error: for the least one on all the data, and then for the chosen level's on the test. Where
the look itself promised less than the square of the second, the test must show the root of that promise."""


class Nonzeros(Sum):
    count: int


class CountNonzeros(Call[int]):
    def run(self, node: Node) -> Collective[int]:
        return (yield from node.tree.reduce(Nonzeros(int(np.count_nonzero(node.sweeps.iterate().A))))).count


class AreAlike(Call[bool]):
    def run(self, node: Node) -> Collective[bool]:
        local = node.local
        assert local.R is not None
        return (yield from are_alike(node.tree, local.R, local.flows, (node.survey.rows, local.shard.total_flows)))


def _needs_gram_steps(node: Node) -> Collective[bool]:
    if not is_affordable(node.local.shard.total_flows, node.survey.columns):
        return False
    return (yield from node.call(AreAlike()))


@saved
@dataclass
class Level:
    sigma: float
    noise: float
    error: float


@saved
@dataclass
class Chosen:
    sigma: float
    noise: float


@saved
@dataclass
class Plateau:
    sigma: float
    lowest: float
    """No level goes below this."""
    by_gram: bool | None = None
    """Whether every sweep takes Gram steps. It is decided at the first level."""
    levels: list[Level] = field(default_factory=list)
    """From the plateau's own downwards."""
    tested: Chosen | None = None
    held_out_errors: list[float] = field(default_factory=list)
    """Squared, for each level of the test."""

    @property
    def unchanged(self) -> Chosen:
        return Chosen(self.sigma, self.sigma)

    def after_level(self, node: Node, sigma: float) -> Collective[float | Chosen]:
        """Once the sweeps have settled at `sigma`. Returns the next sigma, or at the end what is chosen."""
        if self.tested is not None:
            return (yield from self._test(node, sigma, self.tested))
        if self.by_gram is None:
            self.by_gram = yield from _needs_gram_steps(node)
            if self.by_gram:
                node.sweeps.root.wants_gram = True
                return sigma  # Plain steps only seemed to have solved this level.
        return (yield from self._look(node, sigma))

    def _look(self, node: Node, sigma: float) -> Collective[float | Chosen]:
        if (yield from self._score(node, sigma)) and FALL * sigma >= self.lowest:
            return FALL * sigma
        best = min(self.levels, key=lambda level: level.error, default=None)
        if best is None or best.error >= WORTH_TESTING * self.sigma:
            return self.unchanged
        # Where the regressors are alike, even the usual lambda for the true noise may shrink too much.
        highest = next(level for level in self.levels if level.error <= AS_GOOD * best.error)
        self.tested = Chosen(max(min(best.noise, highest.sigma), self.lowest), max(best.noise, self.lowest))
        yield from node.call(BeginTest())
        node.sweeps.root.wants_gram = bool(self.by_gram)  # The test is a path of its own, with a new root.
        return self.sigma

    def _score(self, node: Node, sigma: float) -> Collective[bool]:
        """Add this level. Returns whether a lower one may still be better."""
        intercepts = node.survey.columns if node.choices and node.choices.target_means is not None else 0
        n, k = node.survey.observed - intercepts, (yield from node.call(CountNonzeros()))
        if k >= MOST_IN_USE * n:
            return False
        noise = sqrt(2 * node.sweeps.root.fit / (n - k))
        error = noise * sqrt(n / (n - k)) * exp(DOUBT / sqrt(n - k))
        self.levels.append(Level(sigma, noise, error))
        least = min(level.error for level in self.levels)
        few_in_use = k < LEAST_IN_USE * min(n, node.survey.flows * node.survey.columns)
        return error < CLEARLY_MORE * least and (FALL * sigma > DEPTH * least or few_in_use)

    def _test(self, node: Node, sigma: float, tested: Chosen) -> Collective[float | Chosen]:
        self.held_out_errors.append((yield from node.call(ScoreFold())))
        if sigma > tested.sigma:
            return max(FALL * sigma, tested.sigma)
        first, last = self.held_out_errors[0], self.held_out_errors[-1]
        promised = min(level.error for level in self.levels) / self.sigma
        return tested if last < max(CONFIRMED**2, promised) * first else self.unchanged
