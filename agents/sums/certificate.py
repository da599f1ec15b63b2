"""The certificate: the working iterate's objective, and the best lower bound that its residual leads to.

The first candidate for `dual_bound` is the residual itself. Scaling all of it down to |W|_2 = lambda_nuclear charges
every component of X for the excess of the worst one. So if that bound falls short, only the leading singular values
are moved to lambda_nuclear, which is called a cut, and the result is the next candidate.
"""

from dataclasses import dataclass

import numpy as np

from agents.maths.linear import conjugate_gradients, from_triangles, nuclear_norm, squared
from agents.node import Agreement, Node
from agents.sums.dual_bound import dual_bound
from agents.sums.spectrum import Spectrum
from agents.sums.stage import Procedure, ask, stage, total
from agents.sums.survey import Survey
from agents.types import Array, Body

MOST_CUTS = 6
"""With gaps a cut is only approximate, so it is repeated while each halves the duality gap."""
REACH = 4
"""Cuts rarely close more than this multiple of the goal that the dual ball alone leaves open."""
CUT_UP_TO = 1.1
"""A residual with a norm above this multiple of lambda_nuclear is too far from the optimum's to be worth a cut."""


@dataclass(frozen=True)
class Certificate:
    objective: float
    bound: float
    """Zero, which is always true, where the attempt was given up."""
    best_case: float
    """What the bound would be if Proposition 1's condition held."""
    spectrum: Spectrum | None = None
    """Of the residual with its columns scaled into the dual ball."""


@stage()
def evaluate(node: Node, _: Body, replies: list[Body]) -> Body:
    work = node.work
    work.E = node.residual()
    return total({"fit": squared(work.E) / 2, "LL": work.L.T @ work.L, "penalty": node.penalty.value(work.A)}, replies)


@stage()
def overlap(node: Node, arguments: Body, replies: list[Body]) -> Body:
    return total({"grams": node.rows.column_grams(node.work.E @ arguments["V"], node.state.single)}, replies)


@stage()
def cut(node: Node, arguments: Body, _: list[Body]) -> Body:
    """W <- P(W S - W S V K V'), with S the column scales."""
    W, V = node.rows.scaled(node.work.E, arguments["scale"]), arguments["V"]
    node.work.E = node.rows.residual(W, W @ V @ arguments["K"], V)
    return {}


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


def certify(
    node: Node, survey: Survey, lambdas: Agreement, goal: float, thorough: bool = True, directions: int = 0
) -> Procedure[Certificate]:
    """`goal` is the relative gap that would do. Unless `thorough`, give up as soon as it is out of reach."""
    node.extra_rounds.append("proving")
    sums = yield from ask(evaluate())
    weight, Q = lambdas.lambda_nuclear, node.work.Q
    objective = sums["fit"] + lambdas.lambda_l1 * sums["penalty"] + weight * nuclear_norm(sums["LL"], Q)
    if not np.isfinite(objective):
        return Certificate(objective, 0.0, 0.0)
    floor = 0.0 if thorough else objective / (1 + REACH * goal)
    latest = first = yield from dual_bound(node, survey, lambdas, [], directions, floor)
    best = first.value
    for _ in range(MOST_CUTS if survey.gaps else 1):
        spectrum, scale, gap_before = latest.spectrum, latest.column_scale, objective - best
        if spectrum is None or not len(spectrum.leading) or spectrum.norm > CUT_UP_TO * weight:
            break
        if best >= objective / (1 + goal):
            break
        K = yield from _plan_cut(survey, spectrum, scale, Q.shape[1], weight)
        latest = yield from dual_bound(node, survey, lambdas, [cut(scale=scale, V=spectrum.leading_directions, K=K)])
        best = max(best, latest.value)
        if objective - best > gap_before / 2:
            break
    return Certificate(objective, best, first.best_case, first.spectrum)
