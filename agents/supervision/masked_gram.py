"""W'W in a private run, where no agent may send a factor of its own. Whatever is lost on the way is measured."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from agents.messages import Message, Sum
from agents.model.fixed_point import ERROR_VARIANCE, MOST_STEPS
from agents.model.gram import Gram
from agents.model.linear import from_triangles, narrowed, squared
from agents.network.collectives import Collective, Tree
from agents.types import Array, Indices

WIDE_FROM = 8
"""Columns for each row. From here on, finding the rows' span takes fewer bytes than a triangle would."""
MOST_COLUMNS = 2000
"""Of a triangle."""
SPARE_VECTORS = 4
"""Beyond the number of rows, so that random vectors surely reach all of their span."""


@dataclass(frozen=True)
class MaskedGram:
    """The errors are as in `RoundedGram`. All three are right only at the root."""

    gram: Gram
    square_error: float = 0.0
    factor_error: float = 0.0

    def norm_at_most(self, measured: float) -> float:
        return sqrt(measured * measured + self.square_error) + sqrt(self.factor_error)


class Triangle(Sum):
    steps: Indices
    error: float


class Sketch(Sum):
    images: Array


class Span(Message):
    basis: Array


class InSpan(Sum):
    gram: Array
    error: float


def masked_gram(tree: Tree, W: Array, rows: int, agents: int, error: float | None) -> Collective[MaskedGram]:
    """`rows` are those of all `agents`. Rounding may add about `error` to the square, or nothing if that is None."""
    columns = W.shape[1]
    if columns >= WIDE_FROM * (rows + SPARE_VECTORS) or columns > MOST_COLUMNS:
        return (yield from _in_the_rows_span(tree, W, rows + SPARE_VECTORS, single=error is not None))
    if error is None:
        return MaskedGram((yield from tree.reduce(Gram.of(W))))
    own, step = (W.T @ W)[np.tri(columns, dtype=bool).T], error / (agents * columns * sqrt(ERROR_VARIANCE))
    steps = np.nan_to_num(np.rint(own / step)).clip(-MOST_STEPS, MOST_STEPS)
    # The error's Frobenius norm bounds its spectral norm.
    total = yield from tree.reduce(Triangle(steps.astype(np.int64), step * sqrt(2 * squared(own / step - steps))))
    square = from_triangles(step * total.steps[None], columns)[0] if tree.is_root else None
    return MaskedGram(Gram(W[:0], square), square_error=total.error)


def _in_the_rows_span(tree: Tree, W: Array, count: int, single: bool) -> Collective[MaskedGram]:
    """W = (W B) B' + D for any B, and D is measured. So the bound holds whatever the random vectors miss."""
    vectors = np.random.default_rng(0).standard_normal((W.shape[1], count))
    found = yield from tree.decide(
        Sketch(W.T @ (W @ vectors)), Span, lambda total: Span(narrowed(np.linalg.qr(total.images)[0], single))
    )
    along = W @ (B := found.basis.astype(np.float64))
    total = yield from tree.reduce(InSpan(along.T @ along, squared(W - along @ B.T)))
    factor = _factor_of(total.gram) @ B.T if tree.is_root else W[:0]
    return MaskedGram(Gram(factor, None), factor_error=total.error)


def _factor_of(gram: Array) -> Array:
    """Not `gram_root`, which brings all columns to one size. Those beyond W's rank hold only the sum's rounding."""
    values, vectors = np.linalg.eigh(gram)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0.0))).T)
