"""Lambdas from the data. Both follow one number, a noise level sigma, along a warm-started path of sweeps.

lambda_nuclear = sigma sqrt(q) (sqrt(L) + sqrt(T)),   the spectral norm of such noise where a share q is observed
lambda_l1      = sigma |R_f| level,                   which lets a small share of such noise into A
"""

from dataclasses import dataclass, field
from math import isfinite, sqrt

import numpy as np

from agents.node import Agreement, Node, Work
from agents.saving import saved
from agents.sums.descent import LOWER_BY, settled
from agents.sums.spectrum import is_exact
from agents.sums.stage import Procedure, ask, stage, total
from agents.sums.survey import Survey
from agents.sums.sweep import Sweeper
from agents.types import Body

RAISE_BY, MOST_RAISES = 1.1, 8


@stage()
def clear(node: Node, arguments: Body, _: list[Body]) -> Body:
    """Begin from X = 0 and A = 0, with one fold held out or none."""
    layout, rows, T = node.layout, len(node.shard.rows), node.columns
    fold = arguments["fold"]
    node.state.fold = None if fold is None else (fold[0], fold[1])
    A, guests = np.zeros((len(layout.home), T)), np.zeros((len(layout.guests), T))
    RA = np.zeros((rows, T)) if node.options.has_A else None
    node.state.work = Work(np.zeros((rows, 0)), np.zeros((T, 0)), A, guests, RA)
    return {}


@stage()
def score(node: Node, _: Body, replies: list[Body]) -> Body:
    work, rows = node.work, node.all_rows
    assert node.state.fold is not None
    errors = rows.entries(rows.residual(rows.target(work.RA), work.L, work.Q))[node.held_out(node.state.fold)]
    # Held-out anomalies cannot be predicted, and squared they would drown everything else.
    robust = node.options.has_X and node.options.has_A
    return total({"error": float(np.abs(errors).sum() if robust else errors @ errors)}, replies)


@saved
@dataclass
class Rule:
    """The two lambdas per unit of noise."""

    nuclear: float
    l1: float
    max_rank: int
    """Real data has no clean noise floor, so a path also ends where X would stop being of low rank."""

    @classmethod
    def of(cls, node: Node, survey: Survey) -> "Rule":
        options, q = node.options, survey.density
        # Without X to protect, a lower threshold estimates A better, as long as most equations stay spare.
        survivors = 0.0124 if options.has_X else min(0.07, 0.2 * q * survey.rows / max(survey.flows, 1))
        level = node.penalty.noise_level(survey.columns, survivors) if options.has_A else 0.0
        nuclear = sqrt(q) * (sqrt(survey.rows) + sqrt(survey.columns)) if options.has_X else 0.0
        reach = 1.0 if node.shard.R is None else sqrt(q)
        side = min(survey.rows, survey.columns)
        return cls(
            nuclear, survey.column_norm * reach * level, max(min(side // 4, round(1.5 * sqrt(side))), min(3, side))
        )


@saved
@dataclass
class Tuning:
    survey: Survey
    rule: Rule
    sigma: float
    sweeper: Sweeper | None = None
    at_level: int = 0
    levels: int = 0
    raises: int = 0
    sweeps: int = 0
    noise: float | None = None
    """Set when the first path, on all the data, has ended and the folds begin."""
    errors: list[list[float]] = field(default_factory=list)
    """By fold, then by level."""
    result: Agreement | None = None

    @classmethod
    def begin(cls, node: Node, survey: Survey) -> "Tuning":
        return cls(survey, Rule.of(node, survey), _top(survey))

    def turn(self, node: Node) -> Procedure[None]:
        if self.sweeper is None:
            yield from self._begin_path(node)
        sweeper = self.sweeper
        assert sweeper is not None
        yield from sweeper.sweep(node, self.sigma * self.rule.nuclear, self.sigma * self.rule.l1)
        self.sweeps += 1
        self.at_level += 1
        if not isfinite(sweeper.fit):
            self._conclude(node, self.sigma)
        elif self.noise is None:
            if (settled(sweeper) and (self.at_level >= 4 or not self.raises)) or self.at_level >= 30:
                self._next_noise_level(node, sweeper)
        elif sweeper.slower_than(2e-4 * sweeper.fit) or self.at_level >= 150:
            self.errors[-1].append((yield from ask(score()))["error"])
            self._next_fold_level(node, sweeper, self.noise)

    def _begin_path(self, node: Node) -> Procedure[None]:
        survey, folds, fold = self.survey, node.options.folds, None
        self.sweeper = Sweeper.from_snapshot(survey, np.zeros((survey.columns, 0)), self.rule.max_rank + 2)
        if self.noise is not None:
            # One agent's rows of a regression tend to share their errors, so they are held out together.
            fold = [len(self.errors), not node.options.has_X and survey.owners >= 2 * folds]
            self.errors.append([])
            self.sweeper.density *= 1 - 1 / folds
            self.sigma = 2 * _top(survey)
        yield from ask(clear(fold=fold))

    def _next_noise_level(self, node: Node, sweeper: Sweeper) -> None:
        """Move sigma to the size of the residual that it leaves, until the two agree."""
        survey, rule, sigma = self.survey, self.rule, self.sigma
        self.at_level, self.levels = 0, self.levels + 1
        if self.raises:
            self._clear_the_noise(node, sweeper)
            return
        # Shrinking X's singular values leaves them in the residual, while fitting X takes some noise out.
        shrinkage = sweeper.rank * (sigma * rule.nuclear) ** 2 / survey.density
        fitted = min(sweeper.rank * (survey.rows + survey.columns - sweeper.rank), survey.observed / 2)
        estimate = sqrt(max(2 * sweeper.fit - shrinkage, sweeper.fit) / max(survey.observed - fitted, 1))
        self.sigma = max(estimate, LOWER_BY * sigma, 1e-4 * survey.mean_size, 1e-12 * _top(survey))
        if len(sweeper.values) > rule.max_rank:
            self.sigma = sigma + survey.density * sweeper.values[rule.max_rank] / rule.nuclear
        elif self.sigma < 0.96 * sigma and self.levels < 200:
            return
        if node.options.select != "noise":
            self.noise, self.sweeper = self.sigma, None
        elif node.options.has_X and not is_exact(survey):
            self.raises = 1
        else:
            self._conclude(node, self.sigma)

    def _clear_the_noise(self, node: Node, sweeper: Sweeper) -> None:
        """Raise sigma a little, until the residual outside X stays clear of lambda_nuclear.

        Thin sampling spreads the noise's singular values. Those that reach lambda_nuclear enter X as faint columns,
        which the bound for large problems is very slow to prove.
        """
        faint = self.survey.density * sweeper.values.min(initial=np.inf) < 0.1 * self.sigma * self.rule.nuclear
        if (sweeper.outside < 0.98 and not faint) or self.raises > MOST_RAISES:
            self._conclude(node, self.sigma)
        else:
            self.sigma, self.raises = RAISE_BY * self.sigma, self.raises + 1

    def _next_fold_level(self, node: Node, sweeper: Sweeper, noise: float) -> None:
        """The first fold goes on until its error has clearly turned; the others visit the same levels."""
        errors, folds = self.errors[-1], node.options.folds
        self.at_level, self.sigma = 0, self.sigma * LOWER_BY
        if len(self.errors) > 1:
            ended = len(errors) == len(self.errors[0])
        else:
            # The first levels may all give the zero estimate, and that plateau is no minimum.
            turned = len(errors) - int(np.argmin(errors)) > 3 and (
                min(errors) < 0.9 * errors[0] or self.sigma < noise / 2
            )
            too_wide = len(sweeper.values) > self.rule.max_rank
            if too_wide and len(errors) > 1:
                errors.pop()
            ended = turned or too_wide or self.sigma < noise / 100
        if not ended:
            return
        self.sweeper = None
        if node.options.select == "holdout" or len(self.errors) == folds:
            best = int(np.argmin(np.sum(self.errors, axis=0)))
            # Noise's norms grow like the root of the amount of data, and each fold saw less than all.
            self._conclude(node, 2 * _top(self.survey) * LOWER_BY**best / sqrt(1 - 1 / folds))

    def _conclude(self, node: Node, sigma: float) -> None:
        options = node.options
        nuclear = (options.lambda_nuclear or sigma * self.rule.nuclear) if options.has_X else 0.0
        l1 = (options.lambda_l1 or sigma * self.rule.l1) if options.has_A else 0.0
        self.result = Agreement(float(nuclear), float(l1), float(self.noise or sigma), self.sweeps)


def _top(survey: Survey) -> float:
    """The noise level if everything were noise."""
    return survey.norm / sqrt(max(survey.observed, 1)) or 1.0
