"""Exact steps on the whole problem, made of sums over the spanning tree. With E = P(Y - L Q' - R A), one sweep is:

    1. The root broadcasts the new X, as Q and a matrix M:   L = L M
    2. A takes an accelerated proximal gradient step, each row at its home (`network.homes`):
           H = A + beta (A - A_before);   A = prox(H + s R'E, s lambda_l1),   s = 1 / (gamma C)
       Here C is a diagonal bound on R'R, and E is taken at H.
       Where R is the identity, this is A = prox(P(Y - L Q'), lambda_l1), with no message.
       Where much of the move lies along Q, the step is longer, and L is fitted before and after (`model.joint_step`).
       In a slow `lasso` of few coefficients, the root takes many steps at once (`model.gram_step`).
    3. Each agent fits its rows to the next H:   L = argmin 1/2 |P(Y - R H - L Q')|^2 + lambda_nuclear / 2 |L|^2
    4. L'L and E'L are summed. From them the root finds the best X for that L, and any columns to add to it.

This file is what every agent does. The root's decisions, and the messages, are in `tree_root`.
"""

from functools import cached_property
from math import inf
from typing import ClassVar

import numpy as np

from agents.algorithms.tree_root import Momentum, Move, Plan, StepOnA, Sums, TreeRoot
from agents.model.entries import ActiveSet, AllEntries
from agents.model.gram_step import RoutingGram, many_steps
from agents.model.joint_step import drift_of
from agents.model.linear import column_dots, narrowed, squared
from agents.model.problem import Iterate, Lambdas, Survey
from agents.model.rows import Fold, Rows
from agents.network.collectives import Collective, Tree
from agents.saving import saved
from agents.types import Array, Mask, Matrix

NEARLY_ACTIVE = 0.8
"""An entry joins the active set once its gradient reaches this share of lambda_l1."""


@saved
class TreeAlgorithm:
    schedule: ClassVar = "sweeps"
    problems: ClassVar = ("anomalies", "rpca", "completion", "lasso")

    def __init__(self, whole: AllEntries, survey: Survey, first: Iterate, fold: Fold | None = None) -> None:
        """`first` has the rows `whole.flows` of A. The entries of a `fold` are left out of the fit."""
        self.local, self.whole, self.fold, self.gaps = whole.local, whole, fold, survey.gaps or fold is not None
        self.L = self.fitted_L = first.L
        self.Q, self.A, self.A_before = first.Q, first.A, first.A
        self.RA = self.RH = whole.route(first.A) if self.local.options.has_A else None
        self.entries: AllEntries | ActiveSet = whole
        """Those that `A` and `A_before` hold."""
        self.nearly_active: Mask | None = None
        self.RR: Array | None = None
        self.own_fit = inf
        self.root = TreeRoot(whole, survey, first.Q, survey.density * (1 - 1 / fold.of if fold else 1))
        """Used only at the agent that is the root."""

    @cached_property
    def rows(self) -> Rows:
        return self.local.rows if self.fold is None else self.local.rows.without(self.fold)

    def sweep(self, tree: Tree, lambdas: Lambdas, single: bool) -> Collective[None]:
        """With `single`, the bulk of the messages is float32."""
        rows, penalty, columns, LL, EL, grams = self.rows, 0.0, None, None, None, None

        plan = yield from tree.broadcast(Plan, lambda: self.root.plan(lambdas, single))  # Step 1.
        if plan.X is not None:
            self.L, self.Q = self.fitted_L @ plan.X.M, plan.X.Q_transposed.astype(np.float64, copy=False).T

        if plan.A is None:  # Step 2.
            E = self.residual()
        else:
            if self.local.R is None:
                E, columns = self._step_own_A(plan.A, lambdas)
            else:
                E, columns = yield from self._step_routed_A(tree, plan.A, lambdas, single)
            penalty = self.local.penalty.value(np.atleast_2d(self.A[: self.entries.homes]))
            columns = narrowed(columns, single)
        self.own_fit = squared(E) / 2

        if plan.X is not None:  # Step 3.
            Z = rows.target(self.RH)
            L = self.fitted_L = rows.solve_L(Z, self.Q, lambdas.lambda_nuclear)
            E_next = rows.residual(Z, L, self.Q)
            probed = L if plan.X.probes is None else np.concatenate([L, E_next @ plan.X.probes], axis=1)
            LL, EL = L.T @ L, narrowed(E_next.T @ probed, single)
            grams = rows.column_grams(L, single) if self.gaps else None

        sums = yield from tree.reduce(Sums(self.own_fit, squared(self.L), penalty, columns, LL, EL, grams))  # Step 4.
        if tree.is_root:
            self.root.finish(plan, sums, lambdas)

    def _step_own_A(self, step: StepOnA, lambdas: Lambdas) -> tuple[Matrix, Array]:
        """Like the next, it returns the residual at the new A, and `Sums.columns`."""
        assert self.RA is not None and self.RH is not None
        E = self.rows.residual_of_X(self.L, self.Q)
        self.A = self.local.penalty.prox(E, lambdas.lambda_l1)
        E -= self.A
        against = column_dots(self.RH - self.A, self.A - self.RA)
        self._advance(self.A, step.beta)
        return E, against

    def _step_routed_A(
        self, tree: Tree, step: StepOnA, lambdas: Lambdas, single: bool
    ) -> Collective[tuple[Matrix, Array]]:
        take_step = self._step_A_at_root if step.by_gram else self._step_A_at_homes
        at_H = self._residual_at(self.RA if step.by_gram else self.RH, step, lambdas)
        beta = yield from take_step(tree, step, at_H, lambdas, single)
        self._advance(self.entries.route(self.A), beta)
        E = self._residual_at(self.RA, step, lambdas)
        at_H -= E
        return E, column_dots(at_H, at_H)

    def _advance(self, RA: Array, beta: Array) -> None:
        assert self.RA is not None
        stride = RA - self.RA
        stride *= beta
        self.RA, self.RH = RA, np.add(RA, stride, out=stride)

    def _residual_at(self, RA: Array | None, step: StepOnA, lambdas: Lambdas) -> Array:
        Z = self.rows.target(RA)
        if step.joint:
            self.L = self.rows.solve_L(Z, self.Q, lambdas.lambda_nuclear)
        return np.asarray(self.rows.residual(Z, self.L, self.Q))

    def _step_A_at_homes(
        self, tree: Tree, step: StepOnA, E: Array, lambdas: Lambdas, single: bool
    ) -> Collective[Array]:
        """R'E climbs to each row's home, and the new row comes back down. Returns the next beta."""
        entries = yield from self._choose_entries(tree, step.only_active)
        gradient = yield from tree.reduce_to_homes(entries.correlate(E), entries, single)

        A, A_before = self.A[: entries.homes], self.A_before[: entries.homes]
        H = A + entries.by_column(step.beta) * (A - A_before)
        s = 1 / (entries.curvature * entries.by_column(step.gamma))
        V, prox, weight = H + s * gradient, self.local.penalty.prox, lambdas.lambda_l1
        new, U = prox(V, s * weight), None
        if step.joint and len(new):
            U = drift_of(entries, V, new, H, self.Q, step.gamma, lambdas.lambda_nuclear)
            drift = entries.outer(U, self.Q)
            new = prox(V + drift, s * weight)

        active = 0
        if step.find_active:
            self.nearly_active = (np.abs(gradient) > NEARLY_ACTIVE * weight) | (A != 0) | (new != 0)
            active = int(np.count_nonzero(self.nearly_active))
        D = new - H
        weighted = entries.curvature * D
        length = entries.column_sums(weighted * D)
        whole_length = float(length.sum()) if step.joint else 0.0
        if U is not None:
            # |D - U Q'|^2, multiplied out since U Q' is not confined to the active set.
            length += column_dots(U.T @ (self.whole.curvature * U) @ self.Q.T, self.Q.T)
            length -= 2 * entries.column_sums(weighted * drift)
            weighted -= entries.curvature * drift
        against = entries.column_sums(weighted * (A - new))
        move = Move(narrowed(length, single), narrowed(against, single), whole_length, active)
        momentum = yield from tree.decide(move, Momentum, lambda total: self.root.momentum(total, single))
        self.A_before, self.A = self.A, (yield from tree.broadcast_from_homes(new, entries, len(self.A)))
        return momentum.beta

    def _step_A_at_root(self, tree: Tree, step: StepOnA, E: Array, lambdas: Lambdas, single: bool) -> Collective[Array]:
        """Where all rows have their home at the root."""
        entries = yield from self._choose_entries(tree, only_active=False)
        if self.RR is None:
            RR = (yield from tree.reduce(RoutingGram.of(self.local, self.rows))).RR
            self.RR = RR[np.ix_(self.whole.flows, self.whole.flows)] if tree.is_root else np.zeros(0)
        gradient = yield from tree.reduce_to_homes(entries.correlate(E), entries, single)
        new = self.A[:0]
        if tree.is_root:
            new = many_steps(self.RR, self.A, gradient, self.local.penalty, lambdas.lambda_l1)
        self.A = self.A_before = yield from tree.broadcast_from_homes(new, entries, len(self.A))
        return np.zeros(1)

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
