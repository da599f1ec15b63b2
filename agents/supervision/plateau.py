"""A check on a `lasso`'s noise level, by a look further down the path.

The path ends where lambda leaves a residual of its own size. Where the regressors are alike, or many are in use, that
residual is mostly shrinkage, and the noise lies far below this plateau. But noise is no larger than the error with
which a fit predicts new data. For n readings and k non-zeros in A, generalised cross-validation gives that error as

    sqrt(|E|^2 / n) / (1 - k / n)
"""

from dataclasses import dataclass, field
from math import exp, sqrt

import numpy as np

from agents.messages import Sum
from agents.network.collectives import Collective
from agents.saving import saved
from agents.supervision.node import Call, Node

FALL, DEPTH = 0.5, 0.03
"""Sigma falls by this factor, down to this share of the least error."""
MOST_IN_USE = 0.8
"""Of the readings. With more non-zeros than that, the error is too rough to go by."""
DOUBT = 2.0
"""Over sqrt(n - k), this is about three standard errors of the error's logarithm, which is raised by as much."""
CLEARLY_LESS = 0.8
"""An error under this share of the plateau shows the plateau to be false."""
AS_GOOD, CLEARLY_MORE = 1.1, 1.5
"""Multiples of the least error. The highest level within the first is chosen, and one beyond the second is the last."""


class Nonzeros(Sum):
    count: int


class CountNonzeros(Call[int]):
    def run(self, node: Node) -> Collective[int]:
        return (yield from node.tree.reduce(Nonzeros(int(np.count_nonzero(node.sweeps.iterate().A))))).count


@saved
@dataclass
class Level:
    sigma: float
    error: float
    noise: float


@saved
@dataclass
class Plateau:
    sigma: float
    below: list[Level] = field(default_factory=list)

    def next_level(self, node: Node, sigma: float) -> Collective[float | None]:
        """Once the sweeps have settled at `sigma`. Returns None at the end of the look."""
        intercepts = node.survey.columns if node.choices and node.choices.target_means is not None else 0
        n, k = node.survey.observed - intercepts, (yield from node.call(CountNonzeros()))
        if k >= MOST_IN_USE * n:
            return None
        noise = sqrt(2 * node.sweeps.root.fit / (n - k))
        error = noise * sqrt(n / (n - k)) * exp(DOUBT / sqrt(n - k))
        self.below.append(Level(sigma, error, noise))
        least = min(level.error for level in self.below)
        return FALL * sigma if error < CLEARLY_MORE * least and FALL * sigma > DEPTH * least else None

    def noise_and_sigma(self) -> tuple[float, float]:
        """Below a false plateau, the usual lambda for the noise may still shrink too much. Then sigma is less."""
        best = min(self.below, key=lambda level: level.error, default=None)
        if best is None or best.error >= CLEARLY_LESS * self.sigma:
            return self.sigma, self.sigma
        highest = next(level for level in self.below if level.error <= AS_GOOD * best.error)
        return best.noise, min(best.noise, highest.sigma)
