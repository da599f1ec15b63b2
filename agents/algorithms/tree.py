"""Exact steps on the whole problem, made of sums over the spanning tree. With E = P(Y - L Q' - R A), one sweep is:

    1. The root broadcasts the new X, as Q and a matrix M:   L = L M
    2. A takes an accelerated proximal gradient step (`tree_homes`), from H = A + beta (A - A_before).
       Where R is the identity, this is A = prox(P(Y - L Q'), lambda_l1), with no message.
    3. Each agent fits its rows to the next H:   L = argmin 1/2 |P(Y - R H - L Q')|^2 + lambda_nuclear / 2 |L|^2
       In an `rpca` whose X dwarfs the lambdas, steps 3 and 4 are reweighted instead (`model.reweighting`).
    4. L'L and E'L are summed. From them the root finds the best X for that L, and any columns to add to it.

This file is what every agent does. The root's decisions, and the messages, are in `tree_root`.
"""

from functools import cached_property
from math import inf
from typing import ClassVar

import numpy as np

from agents.algorithms.tree_homes import RowsOfA
from agents.algorithms.tree_root import Plan, StepOnA, Sums, TreeRoot
from agents.model.entries import AllEntries
from agents.model.fixed_point import Bulk
from agents.model.linear import column_dots, narrowed, outer_triangles, squared
from agents.model.problem import Iterate, Lambdas, Survey
from agents.model.reweighting import reweighted_L, weights_of
from agents.model.rows import Fold, Rows
from agents.network.collectives import Collective, Tree
from agents.saving import saved
from agents.types import Array, Matrix


@saved
class TreeAlgorithm:
    schedule: ClassVar = "sweeps"
    problems: ClassVar = ("anomalies", "rpca", "completion", "lasso")

    def __init__(self, whole: AllEntries, survey: Survey, first: Iterate, fold: Fold | None = None) -> None:
        """`first` has the rows `whole.flows` of A. The entries of a `fold` are left out of the fit."""
        self.local, self.whole, self.fold, self.gaps = whole.local, whole, fold, survey.gaps or fold is not None
        self.L = self.fitted_L = first.L
        self.Q, self.A = first.Q, RowsOfA(whole, first.A)
        self.RA = self.RH = whole.route(first.A) if self.local.options.has_A else None
        self.own_fit = inf
        self.root = TreeRoot(whole, survey, first.Q, survey.density * (1 - 1 / fold.of if fold else 1))
        """Used only at the agent that is the root."""

    @cached_property
    def rows(self) -> Rows:
        return self.local.rows if self.fold is None else self.local.rows.without(self.fold)

    def sweep(self, tree: Tree, lambdas: Lambdas, single: bool) -> Collective[None]:
        """With `single`, the bulk of the messages is float32."""
        rows, curvature, against, LL, EL, grams = self.rows, None, None, None, None, None

        plan = yield from tree.broadcast(Plan, lambda: self.root.plan(lambdas, single))  # Step 1.
        if plan.X is not None:
            # Products with a tall Q are quickest where it lies column by column.
            self.L, self.Q = self.fitted_L @ plan.X.M, np.asfortranarray(plan.X.Q.values())

        if plan.A is None:  # Step 2.
            E = self.residual()
        elif self.local.R is None:
            E, against = self._step_own_A(plan.A, lambdas, single)
        elif plan.A.grams:
            yield from self.A.step_at_root(tree, np.asarray(self.residual()), rows, plan.A.grams, lambdas, single)
            self.RA = self.RH = self.whole.route(self.A.now)
            E = self.residual()
        else:
            E, curvature = yield from self._step_routed_A(tree, plan.A, lambdas, single)
        penalty = 0.0 if plan.A is None else self.A.penalty()
        self.own_fit = squared(E) / 2

        if plan.X is not None:  # Step 3.
            by_column: Array | None
            if plan.A is not None and plan.A.reweighted:
                L, E_next, by_column = self._fit_reweighted(np.asarray(E), lambdas, single)
            else:
                Z = rows.target(self.RH)
                L = rows.solve_L(Z, self.Q, lambdas.lambda_nuclear)
                E_next, by_column = rows.residual(Z, L, self.Q), rows.column_grams(L, single) if self.gaps else None
            probed = L if plan.X.probes is None else np.concatenate([L, E_next @ plan.X.probes.values()], axis=1)
            self.fitted_L, LL, EL = L, L.T @ L, Bulk.of(E_next.T @ probed, single, plan.X.EL_steps)
            grams = None if by_column is None else Bulk.of(by_column, False, plan.X.gram_steps)

        own = Sums(self.own_fit, squared(self.L), penalty, curvature, against, LL, EL, grams, rows.gaps_differ)
        sums = yield from tree.reduce(own)  # Step 4.
        if tree.is_root:
            self.root.finish(plan, sums, lambdas)

    def _step_own_A(self, step: StepOnA, lambdas: Lambdas, single: bool) -> tuple[Matrix, Array]:
        """Returns the residual at the new A, and `Sums.against`."""
        assert self.RA is not None and self.RH is not None and step.beta is not None
        E = self.rows.residual_of_X(self.L, self.Q)
        A = self.A.now = self.local.penalty.prox(E, lambdas.lambda_l1)
        E -= A
        against = column_dots(self.RH - A, A - self.RA)
        self._advance(A, step.beta)
        return E, narrowed(against, single)

    def _fit_reweighted(self, E: Array, lambdas: Lambdas, single: bool) -> tuple[Array, Matrix, Array]:
        """Step 3 with A following X: the new L, its residual, and the weighted L'L of each column."""
        L = reweighted_L(self.rows, E, self.A.now, self.L, self.Q, lambdas.lambda_nuclear)
        E = self.rows.residual_of_X(L, self.Q)
        A = self.local.penalty.prox(E, lambdas.lambda_l1)
        E -= A
        return L, E, narrowed(weights_of(self.rows, E, A).T @ outer_triangles(L), single)

    def _step_routed_A(
        self, tree: Tree, step: StepOnA, lambdas: Lambdas, single: bool
    ) -> Collective[tuple[Matrix, Array]]:
        """Returns the residual at the new A, and `Sums.curvature`."""
        A, at_H = self.A, self._residual_at(self.RH, step, lambdas)
        yield from A.step_at_homes(tree, step, at_H, self.Q, lambdas, single, self.root.momentum)
        self._advance(A.entries.route(A.now), A.beta)
        E = self._residual_at(self.RA, step, lambdas)
        change = np.subtract(at_H, E, out=at_H)
        return E, narrowed(column_dots(change, change), single)

    def _advance(self, RA: Array, beta: Array) -> None:
        assert self.RA is not None
        stride = RA - self.RA
        stride *= beta
        self.RA, self.RH = RA, np.add(RA, stride, out=stride)

    def _residual_at(self, RA: Array | None, step: StepOnA, lambdas: Lambdas) -> Array:
        """In a joint step, L follows A."""
        Z = self.rows.target(RA)
        if step.joint:
            self.L = self.rows.solve_L(Z, self.Q, lambdas.lambda_nuclear)
        return np.asarray(self.rows.residual(Z, self.L, self.Q))

    def residual(self) -> Matrix:
        return self.rows.residual(self.rows.target(self.RA), self.L, self.Q)

    def held_out_errors(self) -> Array:
        """The residual on the entries of the fold."""
        assert self.fold is not None
        rows = self.local.rows
        return rows.entries(rows.residual(rows.target(self.RA), self.L, self.Q))[self.fold.held_out]

    def iterate(self, ghosts: bool = False) -> Iterate:
        count = len(self.whole.flows) if ghosts else self.whole.homes
        return Iterate(self.L, self.Q, self.whole.flows[:count], self.A.entries.expand(self.A.now)[:count])
