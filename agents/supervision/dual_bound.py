"""The one source of lower bounds on the optimum of (P1).

Take any W that is zero off the observed entries. If

    R'W is in lambda_l1 times the penalty's dual ball, and
    |W|_2 <= lambda_nuclear (Proposition 1's condition),

then <W, Y> - |W|^2 / 2 is at most the optimum. `dual_bound` trusts nothing about how its candidate was made: it
measures both conditions in float64, and scales the candidate until they hold.
"""

from dataclasses import dataclass, replace
from math import sqrt
from typing import Annotated

import numpy as np

from agents.messages import Message, Sum
from agents.model.linear import column_dots, dense
from agents.model.penalties import into_dual_ball
from agents.network.collectives import Collective
from agents.supervision.node import Node
from agents.supervision.spectrum import Spectrum, measure_spectrum
from agents.types import Array, Matrix

DOT_ROUNDING = 16 * float(np.finfo(np.float64).eps)
"""The error allowed for in <W, Y>, as a share of |W| |Y|. It matters where Y is vastly larger than the residual."""
OBJECTIVE_ROUNDING = 1e-9
"""The relative error allowed for in an objective, whose nuclear norm comes from a Gram matrix."""


@dataclass(frozen=True)
class DualBound:
    value: float
    """Zero, which is always true, where the candidate was given up."""
    best_case: float
    """What the value would be if Proposition 1's condition already held. It is not a bound."""
    in_ball: Matrix
    """This agent's rows of the candidate, with its columns scaled into the dual ball."""
    factor: float
    """The W of this bound is `in_ball` times this."""
    spectrum: Spectrum | None = None
    """Of `in_ball`."""


class Shrinking(Sum):
    by_column: Annotated[Array, np.minimum]


class Products(Sum):
    WW: float
    WY: float


class InBall(Message):
    squares: float
    along_Y: float
    factor: float
    """The multiple of the scaled candidate, up to 1, with the best value."""
    promising: bool

    def value_at(self, factor: float) -> float:
        return factor * self.along_Y - factor * factor * self.squares / 2


def dual_bound(node: Node, W: Matrix, directions: int = 0, floor: float = 0.0) -> Collective[DualBound]:
    """The spectral norm is the costly part, so a candidate whose best case is under the root's `floor` is given up."""
    tree, local, lambdas = node.tree, node.local, node.lambdas
    scale: Array = np.ones(local.columns)
    if local.options.has_A:
        RW = dense(W)
        if local.R is not None:
            RW = yield from tree.reduce_to_homes(node.entries.correlate(RW), node.entries)
        scale *= into_dual_ball(local.penalty, RW, lambdas.lambda_l1)
    # Without an R, each agent's rows have a ball of their own. In a private run, all of R'W is at the root.
    if local.R is not None:
        least = Shrinking(scale) if tree.is_private else (yield from tree.reduce(Shrinking(scale)))
        scale = (yield from tree.broadcast(Shrinking, lambda: least)).by_column
    in_ball = local.rows.scaled(W, scale)
    # A masked sum rounds each agent's term at the scale of the whole.
    rounding = DOT_ROUNDING * (node.survey.agents if tree.is_private else 1)

    def at_root(sums: Products) -> InBall:
        along_Y = sums.WY - rounding * sqrt(sums.WW) * node.survey.norm
        found = InBall(sums.WW, along_Y, min(1.0, max(along_Y, 0.0) / sums.WW) if sums.WW > 0 else 0.0, True)
        return replace(found, promising=found.value_at(found.factor) >= floor)

    own = Products(float(column_dots(in_ball, in_ball).sum()), float(column_dots(in_ball, local.rows.Y).sum()))
    found = yield from tree.decide(own, InBall, at_root)
    factor, spectrum = found.factor, None
    if local.options.has_X and not found.promising:
        factor = 0.0
    elif local.options.has_X:
        spectrum = yield from measure_spectrum(node, in_ball, directions)
        if not spectrum.norm * factor <= lambdas.lambda_nuclear:
            factor = lambdas.lambda_nuclear / spectrum.norm
    return DualBound(found.value_at(factor), found.value_at(found.factor), in_ball, factor, spectrum)


def contradicts(bound: float, objective: float, tolerance: float) -> bool:
    """No objective is below a true bound. If one is, beyond rounding, then one of the two is wrong."""
    return bound > objective * (1 + min(OBJECTIVE_ROUNDING, tolerance))
