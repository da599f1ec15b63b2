"""A sweep's step on A: one proximal gradient step from H = A + beta (A - A_before), taken at each row's home.

Row f's step is 1 / (gamma (|R|' |R| 1)_f). gamma <= 1 follows the curvature that the last steps met. gamma and beta
are kept per column where the penalty allows, so that one hard column does not slow the rest.

A `focused` step moves only the entries that a recent full step found in use or near their threshold.
"""

from dataclasses import dataclass, field

import numpy as np

from agents.maths.linear import column_dots, squared
from agents.node import Node
from agents.saving import saved
from agents.sums.stage import Procedure, Request, climb, descend_A, stage, total
from agents.sums.survey import Survey
from agents.types import Array, Body, Matrix

NEAR = 0.8
"""An entry is in focus from this share of its threshold on."""
FOCUS_FROM, FOCUS_SHARE = 20_000, 0.25
"""Focusing pays where A has this many entries, and no more than this share of them is in focus."""


def report(node: Node, E: Matrix, sums: Body, arguments: Body, replies: list[Body]) -> Body:
    """The end of a sweep: the working iterate is whole, and E is its residual."""
    if arguments["counted"] and node.count_round():
        node.sample(node.working_iterate(), E, with_Q=node.parent is None)
    return total({"fit": squared(E) / 2, **sums}, replies)


def _narrowed(node: Node, reply: Body) -> Body:
    return {key: node.narrow(value) if isinstance(value, np.ndarray) else value for key, value in reply.items()}


def _proximal_step(
    node: Node, A: Array, H: Array, gradient: Array, curvature: Array, gamma: Array, weight: float
) -> tuple[Array, Array, Array]:
    """The new A, and the terms of |A - H|^2 and of <A - H, A_old - A> in the metric of the steps."""
    step = 1 / (curvature * gamma)
    gradient *= step
    gradient += H
    step *= weight
    new = node.penalty.prox(gradient, step)
    change = new - H
    weighted = change * curvature
    change *= weighted
    weighted *= A - new
    return new, change, weighted


def _full_step(node: Node, arguments: Body, replies: list[Body]) -> Body:
    work, weight = node.work, arguments["lambda_l1"]
    gradient, partial = climb(node, node.R.T @ work.E, [reply["gradient"] for reply in replies])
    A, near = work.A, np.abs(gradient) > NEAR * weight if arguments["scout"] else None
    H = A if work.last_A is None else A + arguments["beta"] * (A - work.last_A)
    new, moved, against = _proximal_step(node, A, H, gradient, node.layout.curvature, arguments["gamma"], weight)
    work.last_A, work.A, work.chosen = A, new, None if near is None else near | (A != 0) | (new != 0)
    near_count = 0 if work.chosen is None else int(np.count_nonzero(work.chosen))
    sums = {"moved": moved.sum(axis=0), "against": against.sum(axis=0), "near": near_count}
    return {**total(sums, replies), "gradient": partial}


def _focused_step(node: Node, arguments: Body, replies: list[Body]) -> Body:
    work, focus = node.work, node.focus
    assert work.last_A is not None
    gradient = focus.correlate(work.E)
    for places, reply in zip(focus.below, replies, strict=True):
        gradient[places] += reply["gradient"]
    A, curvature = work.A.take(focus.home), node.layout.curvature.take(focus.rows)
    beta, gamma = arguments["beta"].take(focus.columns), arguments["gamma"].take(focus.columns)
    H = A + beta * (A - work.last_A.take(focus.home))
    new, moved, against = _proximal_step(node, A, H, gradient[: focus.split], curvature, gamma, arguments["lambda_l1"])
    work.last_A.put(focus.home, A)
    work.A.put(focus.home, new)
    sums = {"moved": focus.column_sums(moved), "against": focus.column_sums(against)}
    return {**total(sums, replies), "gradient": gradient[focus.split :]}


def _spread_focus(node: Node, arguments: Body) -> list[Body]:
    work = node.work
    assert work.chosen is not None
    guests = np.unpackbits(arguments["chosen"], axis=1, count=node.columns).astype(bool)
    work.chosen, work.guests = np.concatenate([work.chosen, guests]), work.guests.copy()
    return [{"chosen": np.packbits(work.chosen[places], axis=1)} for places in node.layout.below]


@stage(down=_spread_focus)
def set_focus(_node: Node, _arguments: Body, _replies: list[Body]) -> Body:
    return {}


@stage()
def step_A(node: Node, arguments: Body, replies: list[Body]) -> Body:
    work, rows = node.work, node.rows
    if work.ahead is None:
        work.ahead = work.RA
    work.E = rows.residual(rows.target(work.ahead), work.L, work.Q)
    if node.shard.R is None:
        work.A = node.penalty.prox(work.ahead + work.E, arguments["lambda_l1"])
        return {}
    return _narrowed(node, (_focused_step if arguments["focused"] else _full_step)(node, arguments, replies))


def _focused_values(node: Node) -> Array:
    return np.concatenate([node.work.A.take(node.focus.home), node.work.guests.take(node.focus.guests)])


def _spread_A(node: Node, arguments: Body) -> list[Body] | None:
    if not arguments["focused"]:
        return descend_A(node, arguments)
    if "A" in arguments:
        node.work.guests.put(node.focus.guests, arguments["A"])
    values = _focused_values(node)
    return [{**arguments, "A": values[places]} for places in node.focus.below]


@stage(down=_spread_A)
def set_A(node: Node, arguments: Body, replies: list[Body]) -> Body:
    work = node.work
    if arguments["focused"]:
        values = _focused_values(node)
        RA, penalty = node.focus.route(values), node.penalty.value(values[None, : node.focus.split])
    else:
        RA, penalty = node.route(), node.penalty.value(work.A)
    change, stride = node.rows.project(RA - work.ahead), RA - work.RA
    if node.shard.R is None:
        sums: Body = {"against": -column_dots(change, stride), "penalty": penalty}
    else:
        sums = {"curvature": column_dots(change, change), "penalty": penalty}
    stride *= arguments["beta"]
    stride += RA
    E = np.subtract(work.E, change, out=change)
    work.RA, work.ahead, work.E = RA, stride, None
    return _narrowed(node, report(node, E, sums, arguments, replies))


@saved
@dataclass
class SparseStepper:
    """The root's side."""

    speed: Array = field(default_factory=lambda: np.ones(1))
    beta: Array = field(default_factory=lambda: np.zeros(1))
    gamma: Array = field(default_factory=lambda: np.ones(1))
    against: Array = field(default_factory=lambda: np.zeros(1))
    weight: float = 0.0
    at_weight: int = 0
    """Steps since lambda_l1 last changed."""
    focus_left: int = 0
    announced: bool = False

    def step(
        self, node: Node, survey: Survey, weight: float, counted: bool, first: list[Request], last: list[Request]
    ) -> Procedure[list[Body]]:
        """`first` and `last` ride on the same passes. Returns the sweep's report, then the replies to `last`."""
        if weight != self.weight:
            self.weight, self.at_weight, self.focus_left = weight, 0, 0
        self.at_weight += 1
        if node.shard.R is None:
            # Every row of A is local, so one pass does it all, and the restart test comes a sweep late.
            self._update_momentum(node, self.against)
            replies = yield [
                *first,
                step_A(lambda_l1=weight),
                set_A(beta=self.beta, counted=counted, focused=False),
                *last,
            ]
            self.against = replies[len(first) + 1]["against"]
            return replies[len(first) + 1 :]
        entries, focused = survey.flows * survey.columns, self.focus_left > 0
        scout = node.penalty.entrywise and entries >= FOCUS_FROM and self.at_weight >= 2
        if focused and not self.announced:
            first = [*first, set_focus(chosen=np.packbits(np.zeros((0, survey.columns), dtype=bool), axis=1))]
        request = step_A(beta=self.beta, gamma=self.gamma, lambda_l1=weight, focused=focused, scout=scout)
        moved = (yield [*first, request])[-1]
        self._update_momentum(node, moved["against"])
        replies = yield [set_A(beta=self.beta, counted=counted, focused=focused), *last]
        self._update_step(node, replies[0]["curvature"], moved["moved"])
        self.announced = focused
        if focused:
            self.focus_left -= 1
        elif scout and moved["near"] <= FOCUS_SHARE * entries:
            self.focus_left = min(4 + self.at_weight // 4, 30)
        return replies

    def slow_down(self) -> None:
        self.speed, self.gamma = np.ones_like(self.speed), np.minimum(1.0, 2 * self.gamma)

    def _update_momentum(self, node: Node, against: Array) -> None:
        """Nesterov's sequence, begun again wherever the step went against the momentum."""
        against = against if node.penalty.entrywise else against.sum(keepdims=True)
        speed = np.where(against > 0, 1.0, self.speed)
        self.speed = (1 + np.sqrt(1 + 4 * speed * speed)) / 2
        self.beta = node.narrow((speed - 1) / self.speed)

    def _update_step(self, node: Node, curvature: Array, moved: Array) -> None:
        if not node.penalty.entrywise:
            curvature, moved = curvature.sum(keepdims=True), moved.sum(keepdims=True)
        met = curvature / np.where(moved > 0, moved, 1.0)
        gamma = np.where(moved > 0, np.clip(np.maximum(0.8 * self.gamma, 1.5 * met), 1e-6, 1.0), self.gamma)
        self.gamma = node.narrow(gamma)
