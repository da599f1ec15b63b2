"""The root's part in a sweep of `tree`: the plan that it sends down, and what it makes of the sums that come up."""

from math import inf, isfinite
from typing import Annotated

import numpy as np

from agents.messages import Message, Sum
from agents.model import gram_step
from agents.model.entries import AllEntries
from agents.model.fixed_point import Bulk, is_worth_packing
from agents.model.linear import narrowed, squared
from agents.model.problem import Lambdas, Survey
from agents.model.rank_control import RankControl
from agents.model.reweighting import REWEIGHT_FROM
from agents.model.step_control import StepControl
from agents.model.sweep_rounding import MOST_LAMBDAS, PROBE_NOISE, steps_for
from agents.saving import saved
from agents.types import Array

X_FIRST = 3
"""From X = 0, A rests for so many sweeps. Otherwise it would take all of Y, and give it back by one lambda a sweep."""
ROUNDING_SHOWS = 1e-11
"""Of |Y|^2. Where messages are not packed, rounding Q to float32 costs the fit a ten-thousandth of this, so
it is done while a sweep gains more."""
RISE = 1e-12
"""A relative rise of the objective beyond rounding. Momentum may cause one, but two in a row slow the steps down."""


class NewX(Message):
    M: Array
    Q: Bulk
    probes: Bulk | None
    EL_steps: Array | None = None
    gram_steps: Array | None = None
    """If given, the sums are to be rounded to these."""


class StepOnA(Message):
    beta: Array | None
    """Where there is an R, the agents have it already, from `Momentum`."""
    gamma: Array
    only_active: bool
    find_active: bool
    joint: bool
    grams: int
    """For a Gram step, how many matrices its sum has: one, or one for each column. Otherwise 0."""
    reweighted: bool


class Plan(Message):
    X: NewX | None
    A: StepOnA | None


class Move(Sum):
    """By column, and weighted by C, for the move D = A - H, less what L takes back in a joint step."""

    length: Array
    """|D|^2."""
    against: Array
    """<D, A_before - A>, which is positive where the momentum overshot."""
    whole_length: float
    """Of a joint step: the sum of `length`, had L taken nothing back."""
    active: int


class Momentum(Message):
    beta: Array


class Sums(Sum):
    fit: float
    size_of_L: float
    penalty: float
    curvature: Array | None
    """By column: the square of what the move D did to the residual. In a plain step that is |P(R D)|^2."""
    against: Array | None
    """Where R is the identity, no `Move` is summed, and its `against` comes here."""
    LL: Array | None = None
    EL: Bulk | None = None
    grams: Bulk | None = None
    gaps_differ: Annotated[bool, max] = False


@saved
class TreeRoot:
    """Supervision reads how far the sweeps have come, and steers them only by `limit_rank`, `suggest_columns` and
    `prefer_gram_steps`. Which steps a sweep takes is decided here."""

    def __init__(self, whole: AllEntries, survey: Survey, Q: Array, density: float) -> None:
        local = whole.local
        self.options, self.entries_of_A = local.options, survey.flows * survey.columns
        self._ranks = RankControl(Q, survey.max_rank(None), density)
        self._steps = StepControl(local.penalty.entrywise)
        self.has_R = local.R is not None
        if not self.has_R:
            # Here the momentum comes from the sweep before, and the first has none before it.
            self._steps.update_momentum(np.zeros(1))
        self.A_from = X_FIRST if self.options.has_X and not Q.shape[1] else 0
        self.flows, self.columns, self.gaps_differ = local.shard.total_flows, survey.columns, False
        self.rows, self.longest_message = survey.rows, local.shard.timing.longest_message
        self._prefers_gram, self._expected_gain = False, 0.0
        self._packs, self._agents = not self.has_R and is_worth_packing(survey), survey.agents
        self._norm = survey.norm
        self.rounding_shows = ROUNDING_SHOWS * survey.norm * survey.norm
        self.move: Move | None = None
        self.sweeps, self.rises = 0, 0
        self.fit, self.nuclear_norm, self.penalty, self.rank, self.last_gain = inf, inf, 0.0, 0, inf
        """Of the iterate that the last sweep left."""
        self.is_speeding_up = False
        """Whether the gain grew, as when the steps on A lengthen. A small one then says nothing of the rest."""

    @property
    def singular_values(self) -> Array:
        """Of the X that the next sweep starts from, without its new columns."""
        return self._ranks.values

    @property
    def norm_outside_X(self) -> float:
        """An estimate, from below, of the residual's spectral norm outside X, over lambda_nuclear."""
        return self._ranks.outside

    @property
    def max_rank(self) -> int:
        return self._ranks.max_rank

    def limit_rank(self, rank: int) -> None:
        self._ranks.limit(rank)

    def suggest_columns(self, directions: Array) -> None:
        self._ranks.suggest(directions)

    def prefer_gram_steps(self) -> None:
        """Take them from now on if they can be afforded, without waiting for plain steps to prove slow."""
        self._prefers_gram = True

    def plan(self, lambdas: Lambdas, single: bool) -> Plan:
        ranks, steps, X, A = self._ranks, self._steps, None, None
        if self.options.has_X:
            X = self._new_X(lambdas.lambda_nuclear, single)
        if self.options.has_A and self.sweeps >= self.A_from:
            only_active, find_active = steps.begin_step(lambdas.lambda_l1, self.entries_of_A)
            joint = self.has_R and ranks.Q.shape[1] > 0 and steps.wants_joint_step
            A = StepOnA(
                None if self.has_R else narrowed(steps.beta, single),
                narrowed(steps.gamma, single),
                only_active,
                find_active,
                joint,
                0 if self.options.has_X else self._grams(),
                self._reweights(lambdas),
            )
        return Plan(X, A)

    def _new_X(self, weight: float, single: bool) -> NewX:
        ranks = self._ranks
        probes = ranks.next_probes(self.options.seed, self.sweeps)
        if single and self._packs and weight < self._norm < MOST_LAMBDAS * weight:
            count = 0 if probes is None else probes.shape[1]
            steps = steps_for(ranks.Q, count, weight, self.last_gain, self._agents, ranks.density)
            sent = None if probes is None else Bulk.of(probes, single, steps.probes)
            X = NewX(ranks.M, Bulk.of(ranks.Q, single, steps.Q), sent, steps.EL, steps.grams)
        else:
            Q = Bulk.of(ranks.Q, single and self.last_gain > self.rounding_shows, None)
            X = NewX(ranks.M, Q, None if probes is None else Bulk.of(probes, single, None))
        ranks.Q = np.asfortranarray(X.Q.values())
        return X

    def _reweights(self, lambdas: Lambdas) -> bool:
        is_huber = not self.has_R and self._steps.by_column and not self.options.nonnegative
        return is_huber and bool(self.singular_values.max(initial=0.0) > REWEIGHT_FROM * lambdas.lambda_nuclear)

    def _grams(self) -> int:
        flows, columns, grams = self.flows, self.columns, self.columns if self.gaps_differ else 1
        size = gram_step.gram_bytes(flows if self.options.private else self.rows, flows, grams)
        # Masked terms must have one shape, and only a first sweep tells whether the gaps differ.
        if self.options.private and not self.sweeps and columns > 1:
            return 0
        is_due = self._prefers_gram or gram_step.pays(flows, columns, self.gaps_differ, self.sweeps)
        return grams * (is_due and gram_step.is_affordable(flows, columns) and size <= self.longest_message)

    def momentum(self, move: Move, single: bool) -> Momentum:
        self.move = move
        if move.whole_length:
            self._steps.note_joint_step(1 - float(move.length.sum()) / move.whole_length)
        self._steps.update_momentum(move.against)
        return Momentum(narrowed(self._steps.beta, single))

    def finish(self, plan: Plan, sums: Sums, lambdas: Lambdas) -> None:
        ranks, before = self._ranks, self.objective(lambdas)
        # The singular values of a start are unknown until X has been stepped once, and with them the objective.
        known = self.sweeps or not ranks.Q.shape[1]
        size_of_Q = squared(ranks.Q[:, : len(ranks.values)])  # As it was sent, which is what the fit is of.
        self.nuclear_norm = (sums.size_of_L + size_of_Q) / 2 if known else inf
        self.fit, self.penalty, self.rank, self.sweeps = sums.fit, sums.penalty, len(ranks.values), self.sweeps + 1
        gain = before - self.objective(lambdas) if before < inf else inf
        self.is_speeding_up = self.has_R and gain > (abs(self.last_gain) if self.last_gain < inf else 0.0)
        self.last_gain, self.gaps_differ = gain, sums.gaps_differ
        self.rises = self.rises + 1 if self.last_gain < -RISE * self.objective(lambdas) else 0
        if plan.A is not None and not plan.A.grams:
            self._adapt_step(plan.A, sums)
        if plan.X is not None and sums.LL is not None and sums.EL is not None and isfinite(self.fit):
            weight, grams = lambdas.lambda_nuclear, None if sums.grams is None else sums.grams.values()
            probes = None if plan.X.probes is None else plan.X.probes.values()
            noise = 0.0 if plan.X.EL_steps is None else PROBE_NOISE
            ranks.step(sums.LL, sums.EL.values(), grams, probes, weight, self.last_gain, noise)
            # Where A follows X, the singular values move far and gain little.
            reweighted = plan.A is not None and plan.A.reweighted
            self._expected_gain = ranks.gain_of_columns + (0.0 if reweighted else ranks.gain_of_values)

    def _adapt_step(self, step: StepOnA, sums: Sums) -> None:
        steps, move = self._steps, self.move
        if move is not None and sums.curvature is not None:
            steps.update_size(sums.curvature, move.length, step.joint)
            if step.find_active:
                steps.found_active(move.active, self.entries_of_A)
        if self.rises >= 2:
            steps.slow_down()
        if sums.against is not None:
            steps.update_momentum(sums.against)

    def objective(self, lambdas: Lambdas) -> float:
        return self.fit + lambdas.lambda_nuclear * self.nuclear_norm + lambdas.lambda_l1 * self.penalty

    def gains_less_than(self, gain: float) -> bool:
        """Whether that holds of the last sweep, and of the X that it has prepared for the next."""
        return max(abs(self.last_gain), self._expected_gain) <= gain and self.sweeps > self.A_from
