"""Continuation: the lambdas that each sweep of the tree is taken at.

A reading far above the lambdas lands in X first, and moves to A by only about one lambda a sweep. To avoid that,
the lambdas begin at that reading's own order, and fall whenever the sweeps have settled.
"""

from dataclasses import dataclass
from math import inf
from typing import Self

from agents.algorithms.tree_root import TreeRoot
from agents.model.local import Local
from agents.model.problem import Lambdas, Survey
from agents.saving import saved

LOWER_BY = 0.7
"""The ratio of one level of the lambdas to the last in tuning, which chooses among its levels."""
NEXT_LEVEL = 0.5
"""The same in a continuation. Its levels only lead to the last one, so they can be further apart."""
SETTLED = 3e-3
"""A level has settled once a sweep gains less than this share of |E|^2."""
MOST_SWEEPS_AT_A_LEVEL = 50
"""A level is only a start for the next, so one that is slow to settle is left anyway."""
PEAK_OVER_NUCLEAR = 10
"""The largest reading may be this many lambda_nuclear with no continuation, which costs sweeps of its own."""
PEAK_OVER_NUCLEAR_WITHOUT_A = 100
"""More is safe where X has no A to give a reading up to."""
PEAK_OVER_L1 = 30
"""The same for lambda_l1."""
PEAK_OVER_L1_WITHOUT_R = 300
"""More is safe where the step on A is exact, since there is no R."""


def settled(root: TreeRoot) -> bool:
    return root.gains_less_than(SETTLED * 2 * root.fit)


def level_of(lambdas: Lambdas, target: Lambdas) -> float:
    return (lambdas.lambda_nuclear + lambdas.lambda_l1) / (target.lambda_nuclear + target.lambda_l1)


@saved
@dataclass
class Continuation:
    target: Lambdas
    multiple: float = 1.0
    sweeps_at_level: int = 0

    @classmethod
    def down_to(cls, target: Lambdas, local: Local, survey: Survey, reached: float = inf) -> Self:
        """Data that is near the lambdas gets a single level. A start that has `reached` a level goes on from there."""
        multiples, options = [1.0], local.options
        if options.has_X:
            allowed = PEAK_OVER_NUCLEAR if options.has_A else PEAK_OVER_NUCLEAR_WITHOUT_A
            multiples.append(survey.peak / (allowed * target.lambda_nuclear))
        if options.has_A:
            allowed = PEAK_OVER_L1_WITHOUT_R if local.R is None else PEAK_OVER_L1
            multiples.append(survey.peak * survey.column_norm / (allowed * target.lambda_l1))
        return cls(target, min(max(multiples), reached))

    @property
    def lambdas(self) -> Lambdas:
        return Lambdas(self.multiple * self.target.lambda_nuclear, self.multiple * self.target.lambda_l1)

    def advance(self, root: TreeRoot) -> None:
        self.sweeps_at_level += 1
        if settled(root) or self.sweeps_at_level >= MOST_SWEEPS_AT_A_LEVEL:
            self.multiple, self.sweeps_at_level = max(1.0, self.multiple * NEXT_LEVEL), 0
