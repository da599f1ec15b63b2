"""The one source of lower bounds on the optimum of (P1).

Take any W that is zero off the observed entries. If

    R'W is in lambda_l1 times the penalty's dual ball, and
    |W|_2 <= lambda_nuclear (Proposition 1's condition),

then <W, Y> - |W|^2 / 2 is at most the optimum. `dual_bound` trusts nothing about how its candidate was made: it
measures both conditions in float64, and scales the candidate until they hold.
"""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from agents.maths.linear import column_dots
from agents.maths.penalties import into_dual_ball
from agents.node import Agreement, Node
from agents.sums.spectrum import Spectrum, measure
from agents.sums.stage import Procedure, Request, climb, stage, total
from agents.sums.survey import Survey
from agents.types import Array, Body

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
    column_scale: Array
    """(T,): what brings the candidate's columns into the dual ball."""
    factor: float
    """The W of this bound is the candidate times `column_scale` times this."""
    spectrum: Spectrum | None = None
    """Of the candidate times `column_scale`."""


@stage()
def measure_candidate(node: Node, arguments: Body, replies: list[Body]) -> Body:
    W = node.work.E
    reply = total({"WW": column_dots(W, W), "WY": column_dots(W, node.rows.Y)}, replies)
    reply["scale"] = 1.0
    if node.options.has_A:
        correlation = W
        if node.shard.R is not None:
            correlation, reply["RW"] = climb(node, node.R.T @ W, [other["RW"] for other in replies])
        reply["scale"] = into_dual_ball(node.penalty, correlation, arguments["lambda_l1"])
        for other in replies:
            reply["scale"] = np.minimum(reply["scale"], other["scale"])
    return reply


def dual_bound(
    node: Node, survey: Survey, lambdas: Agreement, first: list[Request], directions: int = 0, floor: float = 0.0
) -> Procedure[DualBound]:
    """The bound from the candidate that the agents hold in `work.E`, once they have answered `first`.

    The spectral norm is the costly part, so a candidate whose best case is under `floor` is given up before it.
    """
    sums = (yield [*first, measure_candidate(lambda_l1=lambdas.lambda_l1)])[-1]
    scale = np.ones(node.columns) * sums["scale"]
    squares = float(sums["WW"] @ (scale * scale))
    along_Y = float(sums["WY"] @ scale) - DOT_ROUNDING * sqrt(squares) * survey.norm

    def value_at(factor: float) -> float:
        return factor * along_Y - factor * factor * squares / 2

    factor = min(1.0, max(along_Y, 0.0) / squares) if squares > 0 else 0.0
    best_case, spectrum = value_at(factor), None
    if node.options.has_X:
        if best_case < floor:
            return DualBound(0.0, best_case, scale, 0.0)
        spectrum = yield from measure(node, survey, scale, node.work.Q, directions, lambdas.lambda_nuclear)
        if not spectrum.norm * factor <= lambdas.lambda_nuclear:
            factor = lambdas.lambda_nuclear / spectrum.norm
    return DualBound(value_at(factor), best_case, scale, factor, spectrum)


def contradicts(bound: float, objective: float, tolerance: float) -> bool:
    """No objective is below a true bound. If one is, beyond rounding, then one of the two is wrong."""
    return bound > objective * (1 + min(OBJECTIVE_ROUNDING, tolerance))
