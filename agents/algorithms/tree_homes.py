"""Step 2 of a `tree` sweep: R'E climbs to each row's home (`network.homes`), and the new row of A comes back down.

    H = A + beta (A - A_before);   A = prox(H + s R'E, s lambda_l1),   s = 1 / (gamma C)

C is a diagonal bound on R'R, and E is taken at H. Two longer steps serve the problems on which this one crawls:
`model.joint_step` where much of the move lies along Q, and `model.gram_step` in a `lasso` of few coefficients.
"""

from collections.abc import Callable

import numpy as np

from agents.algorithms.tree_root import Momentum, Move, StepOnA
from agents.model.entries import ActiveSet, AllEntries
from agents.model.gram_step import NewA, Slope, many_steps, routing_gram
from agents.model.joint_step import drift_of
from agents.model.linear import column_dots, narrowed
from agents.model.problem import Lambdas
from agents.model.rows import Rows
from agents.network.collectives import Collective, Tree
from agents.saving import saved
from agents.types import Array, Mask

NEARLY_ACTIVE = 0.8
"""An entry joins the active set once its gradient reaches this share of lambda_l1."""


@saved
class RowsOfA:
    """The rows that pass through one agent."""

    def __init__(self, whole: AllEntries, A: Array) -> None:
        self.whole, self.now, self.before = whole, A, A
        self.entries: AllEntries | ActiveSet = whole
        """Those that `now` and `before` hold."""
        self.beta: Array = np.zeros(1)
        """For the next step."""
        self.nearly_active: Mask | None = None
        self.RR: Array | None = None

    def penalty(self) -> float:
        """Of the rows at home."""
        return self.whole.local.penalty.value(np.atleast_2d(self.now[: self.entries.homes]))

    def step_at_homes(
        self,
        tree: Tree,
        step: StepOnA,
        E: Array,
        Q: Array,
        lambdas: Lambdas,
        single: bool,
        at_root: Callable[[Move, bool], Momentum],
    ) -> Collective[None]:
        entries = yield from self._choose_entries(tree, step.only_active)
        gradient = yield from tree.reduce_to_homes(entries.correlate(E), entries, single)

        A, A_before = self.now[: entries.homes], self.before[: entries.homes]
        H = A + entries.by_column(self.beta) * (A - A_before)
        s = 1 / (entries.curvature * entries.by_column(step.gamma))
        V, prox, threshold = H + s * gradient, self.whole.local.penalty.prox, s * lambdas.lambda_l1
        new = prox(V, threshold)
        if step.joint and len(new):
            U = drift_of(entries, V, new, H, Q, step.gamma, lambdas.lambda_nuclear)
            drift = entries.outer(U, Q)
            new = prox(V + drift, threshold)
            length, against, whole_length = self._measure_joint(new - H, A - new, drift, U, Q)
        else:
            length, against = self._measure(new - H, A - new)
            whole_length = 0.0

        active = 0
        if step.find_active:
            self.nearly_active = (np.abs(gradient) > NEARLY_ACTIVE * lambdas.lambda_l1) | (A != 0) | (new != 0)
            active = int(np.count_nonzero(self.nearly_active))
        move = Move(narrowed(length, single), narrowed(against, single), whole_length, active)
        total = move if tree.is_private else (yield from tree.reduce(move))  # In private all rows are the root's.
        self.beta = (yield from tree.broadcast(Momentum, lambda: at_root(total, single))).beta
        self.before, self.now = self.now, (yield from tree.broadcast_from_homes(new, entries, len(self.now)))

    def _measure(self, D: Array, back: Array) -> tuple[Array, Array]:
        """`Move.length` and `Move.against`."""
        weighted = self.entries.curvature * D
        return self.entries.column_dots(weighted, D), self.entries.column_dots(weighted, back)

    def _measure_joint(self, D: Array, back: Array, drift: Array, U: Array, Q: Array) -> tuple[Array, Array, float]:
        """The same for D - U Q', and `Move.whole_length`. `drift` is U Q' on the entries that move."""
        entries, weighted = self.entries, self.entries.curvature * D
        whole_length = float(np.vdot(weighted, D))
        # The square is multiplied out, since U Q' is not confined to the active set.
        length = entries.column_dots(weighted, D - 2 * drift) + column_dots(U.T @ (self.whole.curvature * U) @ Q.T, Q.T)
        return length, entries.column_dots(weighted - entries.curvature * drift, back), whole_length

    def step_at_root(
        self, tree: Tree, E: Array, rows: Rows, grams: int, lambdas: Lambdas, single: bool
    ) -> Collective[None]:
        """The Gram step. A is small here, so all of it goes to the root and back."""
        yield from self._choose_entries(tree, only_active=False)
        whole, local = self.whole, self.whole.local
        if self.RR is None:
            assert local.R is not None
            own = routing_gram(
                local.R, local.flows, local.shard.total_flows, rows.observed, grams if tree.is_private else 1
            )
            gram = yield from tree.reduce(own)
            self.RR = gram.whole() if tree.is_root else np.zeros(0)
        flows, shape = whole.flows, (local.shard.total_flows, local.columns)
        A: Array = np.zeros(shape)
        gradient = np.zeros(shape)
        A[flows[: whole.homes]], gradient[flows] = self.now[: whole.homes], whole.correlate(E)
        total = yield from tree.reduce(Slope(A, narrowed(gradient, single)))
        if tree.is_root:
            gradient = total.gradient.astype(np.float64)
            A = yield from many_steps(self.RR, total.A, gradient, local.penalty, lambdas.lambda_l1, tree.rest)
        self.now = self.before = (yield from tree.broadcast(NewA, lambda: NewA(A))).A[flows]
        self.beta = np.zeros(1)

    def _choose_entries(self, tree: Tree, only_active: bool) -> Collective[AllEntries | ActiveSet]:
        last, whole = self.entries, self.whole
        if only_active and last is whole:
            assert self.nearly_active is not None
            bits = yield from tree.broadcast_from_homes(np.packbits(self.nearly_active, axis=1), whole, len(self.now))
            self.entries = ActiveSet(whole, np.unpackbits(bits, axis=1, count=whole.local.columns).astype(bool))
        elif not only_active:
            self.entries = whole
        if self.entries is not last:
            self.now, self.before = (self.entries.pick(last.expand(A)) for A in (self.now, self.before))
        return self.entries
