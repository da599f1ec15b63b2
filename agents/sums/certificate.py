"""The proof: the working iterate's objective, and a lower bound on the optimum of (P1).

Any W that is zero off the observed entries, with |W|_2 <= lambda_nuclear and R'W in lambda_l1 times the penalty's
dual ball, gives the bound <W, Y> - |W|^2 / 2. W is the residual, shrunk column by column until it meets the second
condition and then as a whole until it meets the first, which is Proposition 1's. Everything here is float64.
"""

from dataclasses import dataclass

import numpy as np

from agents.maths.linear import column_dots, nuclear_norm
from agents.node import Agreement, Node
from agents.sums.spectrum import Spectrum, measure
from agents.sums.stage import Procedure, ask, climb, stage, total
from agents.sums.survey import Survey
from agents.types import Array, Body


@dataclass(frozen=True)
class Certificate:
    objective: float
    bound: float
    """Zero, which is always true, where the attempt was given up."""
    hope: float
    """What the bound would be if Proposition 1's condition held."""
    spectrum: Spectrum | None = None


@stage()
def examine(node: Node, arguments: Body, replies: list[Body]) -> Body:
    work, E = node.work, node.residual()
    sums = {
        "EE": column_dots(E, E),
        "EY": column_dots(E, node.rows.Y),
        "LL": work.L.T @ work.L,
        "penalty": node.penalty.value(work.A),
    }
    reply = total(sums, replies)
    if node.options.has_A:
        gradient = E
        if node.shard.R is not None:
            gradient, reply["gradient"] = climb(node, node.R.T @ E, [other["gradient"] for other in replies])
        reply["scale"] = node.penalty.shrink(gradient, arguments["lambda_l1"])
        for other in replies:
            reply["scale"] = np.minimum(reply["scale"], other["scale"])
    return reply


def _bound(EY: Array, EE: Array, scale: Array, most: float) -> float:
    """The best bound from W = t E scale with t <= most."""
    linear, quadratic = float(EY @ scale), float(EE @ (scale * scale))
    t = min(most, max(linear, 0.0) / quadratic) if quadratic > 0 else 0.0
    return t * linear - t * t * quadratic / 2


def certify(
    node: Node, survey: Survey, lambdas: Agreement, give_up_at: float = np.inf, directions: int = 0
) -> Procedure[Certificate]:
    """The spectral norm is the costly part. It is skipped if the relative gap exceeds `give_up_at` even without it."""
    found = yield from ask(examine(lambda_l1=lambdas.lambda_l1))
    EE, EY, Q = found["EE"], found["EY"], node.work.Q
    objective = float(EE.sum()) / 2 + lambdas.lambda_l1 * found["penalty"]
    objective += lambdas.lambda_nuclear * nuclear_norm(found["LL"], Q)
    if not np.isfinite(objective):
        return Certificate(objective, 0.0, 0.0)
    scale = np.ones(node.columns) * found.get("scale", 1.0)
    hope = _bound(EY, EE, scale, 1.0)
    if not node.options.has_X:
        return Certificate(objective, hope, hope)
    if hope > 0 and objective / hope - 1 > give_up_at:
        return Certificate(objective, 0.0, hope)
    spectrum = yield from measure(node, survey, scale, Q, directions, lambdas.lambda_nuclear)
    most = lambdas.lambda_nuclear / max(spectrum.norm, lambdas.lambda_nuclear)
    return Certificate(objective, _bound(EY, EE, scale, most), hope, spectrum)
