"""The proof: the working iterate's objective, and a lower bound on the optimum of (P1).

Any W that is zero off the observed entries, with |W|_2 <= lambda_nuclear and R'W in lambda_l1 times the penalty's
dual ball, gives the bound <W, Y> - |W|^2 / 2. W begins as the residual. It is shrunk column by column until it meets
the second condition, and then as a whole until it meets the first, which is Proposition 1's.

Shrinking the whole charges every component of X for the excess of the weakest. So if that bound falls short, only
the leading singular values are moved to lambda_nuclear, and both conditions are tested again. However W was made,
the tests and the bound are computed from it in float64.
"""

from dataclasses import dataclass

import numpy as np

from agents.maths.linear import column_dots, conjugate_gradients, from_triangles, nuclear_norm
from agents.node import Agreement, Node
from agents.sums.spectrum import Spectrum, measure
from agents.sums.stage import Procedure, ask, climb, stage, total
from agents.sums.survey import Survey
from agents.types import Array, Body

MOST_CUTS = 6
REACH = 4
"""Cuts rarely close more than this multiple of the goal that the second condition alone leaves open."""


@dataclass(frozen=True)
class Certificate:
    objective: float
    bound: float
    """Zero, which is always true, where the attempt was given up."""
    hope: float
    """What the bound would be if Proposition 1's condition held."""
    spectrum: Spectrum | None = None
    """Of the residual with its columns shrunk."""


def _describe_W(node: Node, arguments: Body, sums: Body, replies: list[Body]) -> Body:
    W = node.work.E
    reply = total({"WW": column_dots(W, W), "WY": column_dots(W, node.rows.Y), **sums}, replies)
    if node.options.has_A:
        gradient = W
        if node.shard.R is not None:
            gradient, reply["gradient"] = climb(node, node.R.T @ W, [other["gradient"] for other in replies])
        reply["scale"] = node.penalty.shrink(gradient, arguments["lambda_l1"])
        for other in replies:
            reply["scale"] = np.minimum(reply["scale"], other["scale"])
    return reply


@stage()
def examine(node: Node, arguments: Body, replies: list[Body]) -> Body:
    work = node.work
    work.E = node.residual()
    return _describe_W(node, arguments, {"LL": work.L.T @ work.L, "penalty": node.penalty.value(work.A)}, replies)


@stage()
def overlap(node: Node, arguments: Body, replies: list[Body]) -> Body:
    return total({"grams": node.rows.column_grams(node.work.E @ arguments["V"], node.state.single)}, replies)


@stage()
def cut(node: Node, arguments: Body, replies: list[Body]) -> Body:
    """W <- P(W S - W S V K V'), with S the column scales."""
    W, V = node.rows.scaled(node.work.E, arguments["scale"]), arguments["V"]
    node.work.E = node.rows.residual(W, W @ V @ arguments["K"], V)
    return _describe_W(node, arguments, {}, replies)


def _plan_cut(survey: Survey, spectrum: Spectrum, scale: Array, rank: int, weight: float) -> Procedure[Array]:
    """The K that brings X's own singular values in W to `weight`, and the others down to it."""
    sizes, V = spectrum.leading, spectrum.leading_directions
    change = np.where((np.arange(len(sizes)) < rank) | (sizes > weight), sizes - weight, 0.0)
    if not survey.gaps:
        return np.diag(change / sizes)
    # The mask keeps only a part of a cut, and mixes its directions.
    # So with U = W S V / sizes, solve U' P(U C V') V = diag(change) for C.
    found = yield from ask(overlap(V=V * scale[:, None] / sizes))
    grams = from_triangles(found["grams"], len(sizes))
    C = conjugate_gradients(lambda C: np.einsum("tij,tj->it", grams, V @ C.T) @ V, np.diag(change), steps=25)
    return np.asarray(C / sizes[:, None])


def _bound(found: Body, scale: Array, most: float) -> float:
    """The best bound from t W S with t <= most."""
    linear, quadratic = float(found["WY"] @ scale), float(found["WW"] @ (scale * scale))
    t = min(most, max(linear, 0.0) / quadratic) if quadratic > 0 else 0.0
    return t * linear - t * t * quadratic / 2


def certify(
    node: Node, survey: Survey, lambdas: Agreement, goal: float, thorough: bool = True, directions: int = 0
) -> Procedure[Certificate]:
    """`goal` is the relative gap that would do. Unless `thorough`, give up as soon as it is out of reach."""
    found = yield from ask(examine(lambda_l1=lambdas.lambda_l1))
    weight, Q, ones = lambdas.lambda_nuclear, node.work.Q, np.ones(node.columns)
    objective = (
        float(found["WW"].sum()) / 2 + lambdas.lambda_l1 * found["penalty"] + weight * nuclear_norm(found["LL"], Q)
    )
    if not np.isfinite(objective):
        return Certificate(objective, 0.0, 0.0)
    scale, enough = ones * found.get("scale", 1.0), objective / (1 + goal)
    hope = _bound(found, scale, 1.0)
    if not node.options.has_X:
        return Certificate(objective, hope, hope)
    if hope < objective / (1 + REACH * goal) and not thorough:
        return Certificate(objective, 0.0, hope)
    spectrum = first = yield from measure(node, survey, scale, Q, directions, weight)
    bound = _bound(found, scale, weight / max(spectrum.norm, weight))
    for _ in range(MOST_CUTS):
        if bound >= enough or not len(spectrum.leading) or spectrum.norm > 1.1 * weight:
            break
        K = yield from _plan_cut(survey, spectrum, scale, Q.shape[1], weight)
        found = yield from ask(cut(scale=scale, V=spectrum.leading_directions, K=K, lambda_l1=lambdas.lambda_l1))
        scale, before = ones * found.get("scale", 1.0), bound
        if not survey.gaps:
            # The cut was exact, and shrinking columns cannot raise the norm again.
            bound = max(bound, _bound(found, scale, 1.0))
            break
        spectrum = yield from measure(node, survey, scale, Q, 0, weight)
        bound = max(bound, _bound(found, scale, weight / max(spectrum.norm, weight)))
        if objective - bound > (objective - before) / 2:
            break
    return Certificate(objective, bound, hope, first)
