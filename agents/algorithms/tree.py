"""Exact steps on the whole problem, made of sums over the spanning tree. With E = P(Y - L Q' - R A), one sweep is:

    1. The root broadcasts the new X, as Q and a matrix M:   L = L M
    2. A takes an accelerated proximal gradient step, each row at its home (`network.homes`):
           H = A + beta (A - A_before);   A = prox(H + s R'E, s lambda_l1),   s = 1 / (gamma |R|' |R| 1)
       Here E is taken at H. Where R is the identity, s is 1 and no message is needed.
    3. Each agent fits its rows to the next H:   L = argmin 1/2 |P(Y - R H - L Q')|^2 + lambda_nuclear / 2 |L|^2
    4. L'L and E'L are summed. From them the root finds the best X for that L, and any columns to add to it.

The root chooses beta and gamma in `model.step_control`, and solves step 4 in `model.rank_control`.
"""

from functools import cached_property
from math import inf, isfinite
from typing import ClassVar

import numpy as np

from agents.messages import Message, Sum
from agents.model.entries import ActiveSet, AllEntries
from agents.model.linear import column_dots, narrowed, squared
from agents.model.problem import Iterate, Lambdas, Survey
from agents.model.rank_control import RankControl
from agents.model.rows import Fold, Rows
from agents.model.step_control import StepControl
from agents.network.collectives import Collective, Tree
from agents.saving import saved
from agents.types import Array, Mask, Matrix

X_FIRST = 3
"""From X = 0, A rests for so many sweeps. Otherwise it would take all of Y, and give it back by one lambda a sweep."""
NEARLY_ACTIVE = 0.8
"""An entry joins the active set once its gradient reaches this share of lambda_l1."""
RISE = 1e-12
"""A relative rise of the objective beyond rounding. Momentum may cause one, but two in a row slow the steps down."""


class NewX(Message):
    M: Array
    Q: Array
    probes: Array | None


class StepOnA(Message):
    beta: Array
    gamma: Array
    only_active: bool
    find_active: bool


class Plan(Message):
    X: NewX | None
    A: StepOnA | None


class Move(Sum):
    """By column, and weighted by |R|' |R| 1, for the move D = A - H."""

    length: Array
    """|D|^2."""
    against: Array
    """<D, A_before - A>, which is positive where the momentum overshot."""
    active: int


class Momentum(Message):
    beta: Array


class Sums(Sum):
    fit: float
    penalty: float
    columns: Array | None
    """By column: |R D|^2, or `Move.against` where R is the identity."""
    LL: Array | None = None
    EL: Array | None = None
    grams: Array | None = None


@saved
class TreeAlgorithm:
    schedule: ClassVar = "sweeps"
    problems: ClassVar = ("anomalies", "rpca", "completion", "lasso")

    def __init__(self, whole: AllEntries, survey: Survey, first: Iterate, fold: Fold | None = None) -> None:
        """`first` has the rows `whole.flows` of A. The entries of a `fold` are left out of the fit."""
        self.local, self.whole, self.survey, self.fold = whole.local, whole, survey, fold
        self.L = self.fitted_L = first.L
        self.Q, self.A, self.A_before = first.Q, first.A, first.A
        self.RA = self.RH = whole.route(first.A) if self.local.options.has_A else None
        self.entries: AllEntries | ActiveSet = whole
        """Those that `A` and `A_before` hold."""
        self.nearly_active: Mask | None = None
        self.own_fit = inf
        # From here on, only the root's values mean anything.
        density = survey.density * (1 - 1 / fold.of if fold else 1)
        self.rank_control = RankControl(first.Q, survey.max_rank(None), density)
        self.step_control = StepControl(self.local.penalty.entrywise)
        if self.local.R is None:
            # Here the momentum comes from the sweep before, and the first has none before it.
            self.step_control.update_momentum(np.zeros(1))
        self.sweeps, self.rises, self.rank = 0, 0, 0
        self.A_from = X_FIRST if self.local.options.has_X and not first.Q.shape[1] else 0
        self.fit, self.nuclear_norm, self.penalty, self.last_gain = inf, inf, 0.0, inf

    @cached_property
    def rows(self) -> Rows:
        return self.local.rows if self.fold is None else self.local.rows.without(self.fold)

    def sweep(self, tree: Tree, lambdas: Lambdas, single: bool) -> Collective[None]:
        """With `single`, the bulk of the messages is float32."""
        rows = self.rows
        plan = yield from tree.broadcast(Plan, lambda: self._plan(lambdas, single))
        if plan.X is not None:
            self.L, self.Q = self.fitted_L @ plan.X.M, plan.X.Q  # 1.
        if plan.A is None:
            E, columns, move, penalty = self.residual(), None, None, 0.0
        else:
            E, columns, move = yield from self._step_A(tree, plan.A, lambdas.lambda_l1, single)  # 2.
            penalty = self.local.penalty.value(np.atleast_2d(self.A[: self.entries.homes]))
        self.own_fit = squared(E) / 2
        LL = EL = grams = None
        if plan.X is not None:
            Z = rows.target(self.RH)
            L = self.fitted_L = rows.solve_L(Z, self.Q, lambdas.lambda_nuclear)  # 3.
            E = rows.residual(Z, L, self.Q)
            probed = L if plan.X.probes is None else np.concatenate([L, E @ plan.X.probes], axis=1)
            LL, EL = L.T @ L, narrowed(E.T @ probed, single)
            grams = rows.column_grams(L, single) if self.survey.gaps or self.fold else None
        sums = yield from tree.reduce(Sums(self.own_fit, penalty, columns, LL, EL, grams))  # 4.
        if tree.is_root:
            self._finish(plan, move, sums, lambdas)

    def _step_A(
        self, tree: Tree, step: StepOnA, weight: float, single: bool
    ) -> Collective[tuple[Matrix, Array, Move | None]]:
        """Returns the residual at the new A, this agent's `Sums.columns`, and its subtree's move."""
        assert self.RA is not None and self.RH is not None
        prox, E, beta = self.local.penalty.prox, self.rows.dense_residual(self.RH, self.L, self.Q), step.beta
        if self.local.R is None:
            self.A, move = prox(self.RH + E, weight), None
        else:
            entries = yield from self._choose_entries(tree, step.only_active)
            gradient = yield from tree.reduce_to_homes(entries.correlate(E), entries, single)
            A, s = self.A[: entries.homes], 1 / (entries.curvature * entries.by_column(step.gamma))
            H = A + entries.by_column(beta) * (A - self.A_before[: entries.homes])
            new = prox(H + s * gradient, s * weight)
            active = 0
            if step.find_active:
                self.nearly_active = (np.abs(gradient) > NEARLY_ACTIVE * weight) | (A != 0) | (new != 0)
                active = int(np.count_nonzero(self.nearly_active))
            D = new - H
            weighted = entries.curvature * D
            length, against = (narrowed(entries.column_sums(weighted * M), single) for M in (D, A - new))
            move = total = yield from tree.reduce(Move(length, against, active))
            beta = (yield from tree.broadcast(Momentum, lambda: self._momentum(total.against, single))).beta
            self.A_before, self.A = self.A, (yield from tree.broadcast_from_homes(new, entries, len(self.A)))
        RA = self.entries.route(self.A)
        RD, stride = self.rows.project(RA - self.RH), RA - self.RA
        columns = -column_dots(RD, stride) if self.local.R is None else column_dots(RD, RD)
        stride *= beta
        self.RA, self.RH = RA, np.add(RA, stride, out=stride)
        return np.subtract(E, RD, out=E), narrowed(columns, single), move

    def _choose_entries(self, tree: Tree, only_active: bool) -> Collective[AllEntries | ActiveSet]:
        before, whole = self.entries, self.whole
        if only_active and before is whole:
            assert self.nearly_active is not None
            bits = yield from tree.broadcast_from_homes(np.packbits(self.nearly_active, axis=1), whole, len(self.A))
            self.entries = ActiveSet(whole, np.unpackbits(bits, axis=1, count=self.local.columns).astype(bool))
        elif not only_active:
            self.entries = whole
        if self.entries is not before:
            self.A, self.A_before = (self.entries.pick(before.expand(A)) for A in (self.A, self.A_before))
        return self.entries

    def residual(self) -> Matrix:
        return self.rows.residual(self.rows.target(self.RA), self.L, self.Q)

    def iterate(self, ghosts: bool = False) -> Iterate:
        count = len(self.whole.flows) if ghosts else self.whole.homes
        return Iterate(self.L, self.Q, self.whole.flows[:count], self.entries.expand(self.A)[:count])

    # The rest runs only at the root.

    def _plan(self, lambdas: Lambdas, single: bool) -> Plan:
        options, ranks, steps, X, A = self.local.options, self.rank_control, self.step_control, None, None
        if options.has_X:
            probes = ranks.next_probes(options.seed, self.sweeps)
            X = NewX(ranks.M, ranks.Q, None if probes is None else narrowed(probes, single))
        if options.has_A and self.sweeps >= self.A_from:
            active = steps.begin_step(lambdas.lambda_l1, self.survey.flows * self.survey.columns)
            A = StepOnA(narrowed(steps.beta, single), narrowed(steps.gamma, single), *active)
        return Plan(X, A)

    def _momentum(self, against: Array, single: bool) -> Momentum:
        self.step_control.update_momentum(against)
        return Momentum(narrowed(self.step_control.beta, single))

    def _finish(self, plan: Plan, move: Move | None, sums: Sums, lambdas: Lambdas) -> None:
        ranks, steps, before = self.rank_control, self.step_control, self.objective(lambdas)
        # The singular values of a start are unknown until X has been stepped once, and with them the objective.
        self.nuclear_norm = float(ranks.values.sum()) if self.sweeps or not self.Q.shape[1] else inf
        self.fit, self.penalty, self.rank, self.sweeps = sums.fit, sums.penalty, len(ranks.values), self.sweeps + 1
        self.last_gain = before - self.objective(lambdas) if before < inf else inf
        self.rises = self.rises + 1 if self.last_gain < -RISE * self.objective(lambdas) else 0
        if plan.A is not None and move is not None and sums.columns is not None:
            steps.update_size(sums.columns, move.length)
            if plan.A.find_active:
                steps.found_active(move.active, self.survey.flows * self.survey.columns)
        if self.rises >= 2:
            steps.slow_down()
        if move is None and sums.columns is not None:
            steps.update_momentum(sums.columns)
        if plan.X is not None and sums.LL is not None and sums.EL is not None and isfinite(self.fit):
            ranks.step(sums.LL, sums.EL, sums.grams, plan.X.probes, lambdas.lambda_nuclear, self.last_gain)

    def objective(self, lambdas: Lambdas) -> float:
        return self.fit + lambdas.lambda_nuclear * self.nuclear_norm + lambdas.lambda_l1 * self.penalty

    def gains_less_than(self, gain: float) -> bool:
        """Whether that holds of the last sweep, and of the X that it has prepared for the next."""
        return max(abs(self.last_gain), self.rank_control.expected_gain) <= gain and self.sweeps > self.A_from
