"""Lambdas from the data. Both follow one number, a noise level sigma, along a warm-started path of sweeps.

lambda_nuclear = sigma sqrt(q) (sqrt(L) + sqrt(T)),   the spectral norm of such noise where a share q is observed
lambda_l1      = sigma |R_f| level,                   which lets a small share of such noise into A

The first path finds the noise level on all the data. With `solver.select`, paths on folds of the data follow.
Without, a `lasso` checks that level by `plateau`.
"""

from dataclasses import dataclass, field
from math import inf, isfinite, sqrt
from typing import Self

import numpy as np

from agents.model.problem import Lambdas, Survey
from agents.network.collectives import Collective
from agents.saving import saved
from agents.schedules.continuation import LOWER_BY, settled
from agents.supervision.descent import Sweep
from agents.supervision.node import Node
from agents.supervision.path import BeginPath, ScoreFold, closely_settled
from agents.supervision.plateau import Level, Plateau
from agents.supervision.spectrum import is_exact

NOISE_IN_A = 0.0124
"""The share of pure noise that lambda_l1 lets into A. For `l1` that is a threshold of 2.5 standard deviations."""
NOISE_IN_LASSO = 0.07
"""The same without an X to protect, where a lower threshold estimates A better."""
SPARE_EQUATIONS = 0.2
"""In a `lasso`, the noise that enters A takes up at most this share of the equations."""
RANK_BY_ROOT = 1.5
"""Real data has no clean noise floor, so a path also ends where X's rank passes this multiple of sqrt(min(L, T))."""
RANK_BY_SHARE = 0.25
"""Or this share of min(L, T), if that is less."""
LEAST_RANK = 3
"""That limit is never lower than this. X may take two columns more, to show that it has passed the limit."""
SAME_LEVEL = 0.96
"""The path ends once the next sigma would be this share of the last."""
LEAST_NOISE = 1e-4
"""On exact data, the path ends at this share of the readings' mean size."""
LEAST_OF_TOP = 1e-12
"""Or at this share of their root mean square, if that is more."""
MOST_LEVELS = 200
MOST_SWEEPS_AT_A_LEVEL = 30
TURNED_AFTER = 3
"""The held-out error has turned once its best lies this many levels back."""
CLEAR_GAIN = 0.9
"""That best must be under this share of the zero estimate's error."""
LOWEST_FOLD_LEVEL = 0.01
"""The held-out error is not followed below this share of the noise level."""
RAISE_BY = 1.1
"""The factor by which sigma rises, where the randomised bound on |W|_2 needs a margin."""
MOST_RAISES = 8
SWEEPS_AFTER_A_RAISE = 4
CLEAR_BELOW = 0.98
"""That margin is there once the residual outside X is under this share of lambda_nuclear."""
FAINT = 0.1
"""A column of X under this share of lambda_nuclear is taken for noise."""


@saved
@dataclass
class Tuning:
    per_sigma: Lambdas
    max_rank: int
    sigma: float
    noise_limit: float | None
    """With few rows, the noise that their course in time shows."""
    on_path: bool = False
    sweeps_at_level: int = 0
    levels: int = 0
    raises: int = 0
    sweeps: int = 0
    noise: float | None = None
    """Set once it is known: before the folds, or after the check below a plateau."""
    errors: list[list[float]] = field(default_factory=list)
    """By fold, then by level."""
    plateau: Plateau | None = None
    """Set while a `lasso` looks below the end of its first path, and tests what it finds."""

    @classmethod
    def begin(cls, node: Node) -> Self:
        local, survey = node.local, node.survey
        options, q, side = local.options, survey.density, min(survey.rows, survey.columns)
        share = min(NOISE_IN_LASSO, SPARE_EQUATIONS * q * survey.rows / max(survey.flows, 1))
        level = (
            local.penalty.noise_level(survey.columns, NOISE_IN_A if options.has_X else share) if options.has_A else 0
        )
        nuclear = sqrt(q) * (sqrt(survey.rows) + sqrt(survey.columns)) if options.has_X else 0.0
        l1 = survey.column_norm * (1.0 if local.R is None else sqrt(q)) * level
        rank = max(min(int(side * RANK_BY_SHARE), round(RANK_BY_ROOT * sqrt(side))), min(LEAST_RANK, side))
        limit = node.choices.noise_limit if node.choices else None
        return cls(Lambdas(nuclear, l1), side if limit else rank, _all_noise(survey), limit)

    def turn(self, node: Node) -> Collective[Lambdas | None]:
        """One sweep. Returns the lambdas once they are chosen."""
        if not self.on_path:
            yield from self._begin_path(node)
        root, unit, chosen = node.sweeps.root, self.per_sigma, None
        yield from node.call(Sweep(Lambdas(self.sigma * unit.lambda_nuclear, self.sigma * unit.lambda_l1)))
        self.sweeps, self.sweeps_at_level = self.sweeps + 1, self.sweeps_at_level + 1
        if not isfinite(root.fit):
            chosen = self.sigma
        elif self.plateau is not None:
            if closely_settled(root, self.sweeps_at_level):
                chosen = yield from self._below_plateau(node, self.plateau)
        elif self.noise is None:
            long_enough = not self.raises or self.sweeps_at_level >= SWEEPS_AFTER_A_RAISE
            at_rest = settled(root) and not root.is_speeding_up
            if (at_rest and long_enough) or self.sweeps_at_level >= MOST_SWEEPS_AT_A_LEVEL:
                self.sweeps_at_level, self.levels = 0, self.levels + 1
                chosen = self._clear_the_noise(node) if self.raises else self._next_noise_level(node)
        elif closely_settled(root, self.sweeps_at_level):
            self.errors[-1].append((yield from node.call(ScoreFold())))
            chosen = self._next_fold_level(node, self.noise)
        if chosen is None:
            return None
        options = node.local.options
        nuclear = (options.lambda_nuclear or chosen * unit.lambda_nuclear) if options.has_X else 0.0
        l1 = (options.lambda_l1 or chosen * unit.lambda_l1) if options.has_A else 0.0
        return Lambdas(float(nuclear), float(l1), float(self.noise or chosen), self.sweeps)

    def _begin_path(self, node: Node) -> Collective[None]:
        yield from node.call(BeginPath(None if self.noise is None else len(self.errors)))
        node.sweeps.root.limit_rank(node.survey.max_rank(self.max_rank + 2))
        self.on_path = True
        if self.noise is not None:
            self.errors.append([])
            self.sigma = 2 * _all_noise(node.survey)

    def _next_noise_level(self, node: Node) -> float | None:
        """Move sigma to the size of the residual that it leaves. Like the other turns, it returns the final sigma."""
        survey, root, sigma, nuclear = node.survey, node.sweeps.root, self.sigma, self.per_sigma.lambda_nuclear
        # Shrinking X's singular values leaves them in the residual, while fitting X takes some noise out.
        shrinkage = root.rank * (sigma * nuclear) ** 2 / survey.density
        fitted = min(root.rank * (survey.rows + survey.columns - root.rank), survey.observed / 2)
        estimate = sqrt(max(2 * root.fit - shrinkage, root.fit) / max(survey.observed - fitted, 1))
        if self.noise_limit is not None:
            estimate = self._from_few_rows(node, 2 * root.fit - shrinkage, self.noise_limit)
        self.sigma = max(estimate, LOWER_BY * sigma, _least_noise(survey))
        if len(values := root.singular_values) > self.max_rank:
            self.sigma = sigma + survey.density * values[self.max_rank] / nuclear
        elif self.sigma < SAME_LEVEL * sigma and self.levels < MOST_LEVELS:
            return None
        if node.local.options.select != "noise":
            self.noise, self.on_path = self.sigma, False
        elif not node.local.options.has_X:
            self.plateau = Plateau(self.sigma, _least_noise(survey))
            # Where the regressors are alike, plain steps seem settled long before they are.
            root.prefer_gram_steps()
        elif not is_exact(survey):
            self.raises = 1
        else:
            return self.sigma
        return None

    def _below_plateau(self, node: Node, plateau: Plateau) -> Collective[float | None]:
        self.sweeps_at_level, level = 0, (yield from plateau.after_level(node, self.sigma))
        if isinstance(level, Level):
            self.noise = level.noise
            return level.sigma
        self.sigma = level
        return None

    def _from_few_rows(self, node: Node, outside_X: float, limit: float) -> float:
        """Here the shrinkage is most of the residual, and X's degrees of freedom most of the data's."""
        survey, rank = node.survey, node.sweeps.root.rank
        free = survey.observed - rank * (survey.rows + survey.columns - rank)
        if free <= 0:
            return min(self.sigma, limit)
        return min(sqrt(max(outside_X, 0.0) / free), limit)

    def _clear_the_noise(self, node: Node) -> float | None:
        """Raise sigma a little, until the residual outside X stays clear of lambda_nuclear.

        Thin sampling spreads the noise's singular values. Those that reach lambda_nuclear enter X as faint columns,
        which the bound for large problems is very slow to prove.
        """
        root, weight = node.sweeps.root, self.sigma * self.per_sigma.lambda_nuclear
        faint = node.survey.density * root.singular_values.min(initial=inf) < FAINT * weight
        if (root.norm_outside_X < CLEAR_BELOW and not faint) or self.raises > MOST_RAISES:
            return self.sigma
        self.sigma, self.raises = RAISE_BY * self.sigma, self.raises + 1
        return None

    def _next_fold_level(self, node: Node, noise: float) -> float | None:
        """The first fold goes on until its error has clearly turned; the others visit the same levels."""
        errors, options = self.errors[-1], node.local.options
        self.sweeps_at_level, self.sigma = 0, self.sigma * LOWER_BY
        if len(self.errors) > 1:
            self.on_path = len(errors) < len(self.errors[0])
        else:
            # The first levels may all give the zero estimate, and that plateau is no minimum.
            off_plateau = min(errors) < CLEAR_GAIN * errors[0] or self.sigma < noise / 2
            turned = off_plateau and len(errors) - int(np.argmin(errors)) > TURNED_AFTER
            too_wide = len(node.sweeps.root.singular_values) > self.max_rank
            if too_wide and len(errors) > 1:
                errors.pop()
            self.on_path = not (turned or too_wide or self.sigma < LOWEST_FOLD_LEVEL * noise)
        if self.on_path or (options.select == "cv" and len(self.errors) < options.folds):
            return None
        best = int(np.argmin(np.sum(self.errors, axis=0)))
        # Noise's norms grow like the root of the amount of data, and each fold saw less than all.
        return 2 * _all_noise(node.survey) * LOWER_BY**best / sqrt(1 - 1 / options.folds)


def _least_noise(survey: Survey) -> float:
    return max(LEAST_NOISE * survey.mean_size, LEAST_OF_TOP * _all_noise(survey))


def _all_noise(survey: Survey) -> float:
    """The noise level if everything were noise."""
    return survey.norm / sqrt(max(survey.observed, 1)) or 1.0
