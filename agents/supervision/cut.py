"""A candidate for `dual_bound`, made by moving another's leading singular values to lambda_nuclear.

Scaling all of W down to |W|_2 = lambda_nuclear would charge every component of X for the excess of the worst one.

A cut must leave the gaps at zero. In `rpca` it also spares the entries in which A is in use. W is on the edge of the
dual ball there, as it is at the optimum, and moving it to either side would cost the bound as much as the cut gains.
"""

import numpy as np

from agents.messages import Message, Sum
from agents.model.linear import conjugate_gradients, from_triangles
from agents.network.collectives import Collective
from agents.supervision.node import Node
from agents.supervision.spectrum import Spectrum
from agents.types import Array, Matrix

CUT_STEPS = 25
"""A cut through a mask is found roughly, by so many conjugate gradients."""
MOST_CUTS = 6
"""So with gaps it may be repeated."""
CUT_UP_TO = 1.1
"""A residual with a norm above this multiple of lambda_nuclear is too far from the optimum's to be worth a cut."""
SPARING_UP_TO = 24
"""Singular values. A mask's messages grow with the square of their count, and those of a sweep only with the rank."""


class Overlap(Sum):
    grams: Array


class Cut(Message):
    C: Array


def most_cuts(node: Node) -> int:
    return MOST_CUTS if node.survey.gaps else 1


def is_worth_cutting(node: Node, spectrum: Spectrum) -> bool:
    return len(spectrum.leading) > 0 and spectrum.norm <= CUT_UP_TO * node.lambdas.lambda_nuclear


def cut(node: Node, W: Matrix, spectrum: Spectrum) -> Collective[Matrix]:
    """W - U C V' through the mask. X's own singular values end at lambda_nuclear, and the others at most there."""
    sizes, V, weight = spectrum.leading, spectrum.leading_directions, node.lambdas.lambda_nuclear
    U, rows, is_masked = W @ V / sizes, node.local.rows, node.survey.gaps
    C: Array = np.diag(np.where((np.arange(len(sizes)) < node.sweeps.Q.shape[1]) | (sizes > weight), sizes - weight, 0))
    if node.local.options.problem == "rpca" and node.local.penalty.entrywise and (is_masked or len(C) <= SPARING_UP_TO):
        rows, is_masked = rows.only(rows.entries(node.sweeps.iterate().A) == 0), True

    def through_the_mask(overlap: Overlap) -> Cut:
        """The mask keeps only a part of a cut, and mixes its directions. So solve U' P(U K V') V = C for K."""
        grams = from_triangles(overlap.grams, len(sizes))
        return Cut(conjugate_gradients(lambda K: np.einsum("tij,tj->it", grams, V @ K.T) @ V, C, CUT_STEPS))

    if is_masked:
        C = (yield from node.tree.decide(Overlap(rows.column_grams(U, node.single)), Cut, through_the_mask)).C
    return rows.residual(W, U @ C, V)
