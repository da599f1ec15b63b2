"""The certificate: the objective of the tree algorithm's iterate, and the best lower bound that its residual leads to.

The first candidate for `dual_bound` is the residual itself. Scaling all of it down to |W|_2 = lambda_nuclear charges
every component of X for the excess of the worst one. So if that bound falls short, only the leading singular values
are moved to lambda_nuclear, which is called a cut, and the result is the next candidate.
"""

from dataclasses import dataclass
from math import isfinite

import numpy as np

from agents.messages import Message, Sum
from agents.model.linear import conjugate_gradients, from_triangles
from agents.network.collectives import Collective
from agents.supervision.dual_bound import dual_bound
from agents.supervision.node import Call, Node
from agents.supervision.snapshot import objective_of
from agents.supervision.spectrum import Spectrum
from agents.types import Array, Matrix

MARGIN = 0.99
"""Of the tolerance. The rest covers the rounding of an objective that someone else recomputes from the estimate."""
MOST_CUTS, CUT_STEPS = 6, 25
"""With gaps a cut is found roughly, by so many conjugate gradients. So it is repeated while each halves the gap."""
REACH = 4
"""In tolerances. If scaling into the dual ball already leaves a wider gap than this, a cut will hardly close it, so the
spectral norm is not worth measuring."""
CUT_UP_TO = 1.1
"""A residual with a norm above this multiple of lambda_nuclear is too far from the optimum's to be worth a cut."""


def proves(bound: float, objective: float, tolerance: float) -> bool:
    return objective <= bound * (1 + MARGIN * tolerance)


@dataclass(frozen=True)
class Certificate:
    objective: float
    bound: float
    """Zero, which is always true, where the attempt was given up."""
    best_case: float
    """What the bound would be if Proposition 1's condition held."""
    spectrum: Spectrum | None = None
    """Of the residual with its columns scaled into the dual ball."""


class Objective(Message):
    value: float


class Overlap(Sum):
    grams: Array


class Cut(Message):
    C: Array


class Certify(Call[Certificate]):
    tolerance: float
    """The relative gap that would do."""
    thorough: bool = True
    """Otherwise the attempt is given up as soon as the tolerance is out of reach."""
    directions: int = 0
    """How many of the residual's leading directions outside Q are wanted."""

    def run(self, node: Node) -> Collective[Certificate]:
        node.spend_round()
        E = node.sweeps.residual()
        summed = yield from objective_of(node, E)
        floor = 0.0 if self.thorough and isfinite(summed) else summed / (1 + REACH * MARGIN * self.tolerance)
        latest = first = yield from dual_bound(node, E, self.directions, floor)
        objective = (yield from node.tree.broadcast(Objective, lambda: Objective(summed))).value
        if not isfinite(objective):
            return Certificate(objective, 0.0, 0.0)
        best = first.value
        for _ in range(MOST_CUTS if node.survey.gaps else 1):
            spectrum, gap_before = latest.spectrum, objective - best
            if spectrum is None or not len(spectrum.leading) or spectrum.norm > CUT_UP_TO * node.lambdas.lambda_nuclear:
                break
            if best >= objective / (1 + MARGIN * self.tolerance):
                break
            latest = yield from dual_bound(node, (yield from _cut(node, latest.in_ball, spectrum)))
            best = max(best, latest.value)
            if objective - best > gap_before / 2:
                break
        return Certificate(objective, best, first.best_case, first.spectrum)


def _cut(node: Node, W: Matrix, spectrum: Spectrum) -> Collective[Matrix]:
    """P(W - U C V'), in which X's own singular values are at lambda_nuclear, and the others at most there."""
    sizes, V, weight = spectrum.leading, spectrum.leading_directions, node.lambdas.lambda_nuclear
    U, rows = W @ V / sizes, node.local.rows
    C: Array = np.diag(np.where((np.arange(len(sizes)) < node.sweeps.Q.shape[1]) | (sizes > weight), sizes - weight, 0))

    def through_the_mask(overlap: Overlap) -> Cut:
        """The mask keeps only a part of a cut, and mixes its directions. So solve U' P(U K V') V = C for K."""
        grams = from_triangles(overlap.grams, len(sizes))
        return Cut(conjugate_gradients(lambda K: np.einsum("tij,tj->it", grams, V @ K.T) @ V, C, CUT_STEPS))

    if node.survey.gaps:
        C = (yield from node.tree.decide(Overlap(rows.column_grams(U, node.single)), Cut, through_the_mask)).C
    return rows.residual(W, U @ C, V)
