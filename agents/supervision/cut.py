"""A candidate for `dual_bound`, made by moving another's leading singular values to lambda_nuclear.

Scaling all of W down to |W|_2 = lambda_nuclear would charge every component of X for the excess of the worst one.

A cut must leave the gaps at zero. In `rpca` it also spares the entries in which A is in use. W is on the edge of the
dual ball there, as it is at the optimum, and moving it to either side would cost the bound as much as the cut gains.
"""

import numpy as np

from agents.messages import Message, Sum
from agents.model.fixed_point import Bulk, is_worth_packing
from agents.model.linear import conjugate_gradients, dense, from_triangles, gram_root, narrowed
from agents.model.rows import Rows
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
LEAST_DENSITY = 0.5
"""With a smaller share observed, too little of a cut along X gets through the mask."""
SPARING_UP_TO = 24
"""Singular values. A mask's messages grow with the square of their count, and those of a sweep only with the rank."""
GRAM_STEP = 1e-3
"""Of their diagonal: how coarsely those messages are rounded, where that pays."""


class MaskGrams(Sum):
    by_column: Bulk


class Overlap(Sum):
    products: Array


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
    if _spares_A(node) and (is_masked or len(C) <= SPARING_UP_TO):
        rows, is_masked = _outside_A(node), True

    def through_the_mask(total: MaskGrams) -> Cut:
        """The mask keeps only a part of a cut, and mixes its directions. So solve U' P(U K V') V = C for K."""
        grams = from_triangles(total.by_column.values(), len(sizes))
        return Cut(conjugate_gradients(lambda K: np.einsum("tij,tj->it", grams, V @ K.T) @ V, C, CUT_STEPS))

    if is_masked:
        survey = node.survey
        steps = np.array([GRAM_STEP * survey.density / survey.agents]) if is_worth_packing(survey) else None
        own = MaskGrams(Bulk.of(rows.column_grams(U, node.single), False, steps))
        C = (yield from node.tree.decide(own, Cut, through_the_mask)).C
    return _clipped(node, rows.residual(W, U @ C, V))


def suits_a_cut_along_X(node: Node) -> bool:
    return node.local.R is None and is_worth_packing(node.survey) and node.survey.density >= LEAST_DENSITY


def cut_along_X(node: Node, W: Matrix) -> Collective[Matrix]:
    """Move W towards W V = lambda_nuclear U and U'W = lambda_nuclear V', which hold at the optimum X = U S V'.

    The mask is taken to keep the same share of every direction, as it nearly does where the rows are many.
    """
    own, weight, density = node.sweeps.iterate(), node.lambdas.lambda_nuclear, node.survey.density
    root, to_basis = gram_root((yield from node.tree.all_reduce(Overlap(own.L.T @ own.L))).products)
    V, _, rotation = np.linalg.svd(own.Q @ root.T, full_matrices=False)
    U, rows = own.L @ to_basis @ rotation.T, _outside_A(node) if _spares_A(node) else node.local.rows
    W = rows.residual(W, (W @ V - weight * U) / density, V)
    along_U = (yield from node.tree.all_reduce(Overlap(narrowed(W.T @ U, node.single)))).products
    return _clipped(node, rows.residual(W, U, (along_U - weight * V) / density))


def _spares_A(node: Node) -> bool:
    return node.local.options.problem == "rpca" and node.local.penalty.entrywise


def _outside_A(node: Node) -> Rows:
    rows = node.local.rows
    return rows.only(rows.entries(node.sweeps.iterate().A) == 0)


def _clipped(node: Node, W: Matrix) -> Matrix:
    """In `rpca`, an entry that was pushed out of the dual ball is put back, so that its column need not be scaled."""
    if node.local.options.problem != "rpca":
        return W
    return np.asarray(dense(W) - node.local.penalty.prox(dense(W), node.lambdas.lambda_l1))
