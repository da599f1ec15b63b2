"""A sum of Gram matrices over the tree, in whichever form is the smaller."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from agents.messages import Sum
from agents.types import Array


class Gram(Sum):
    """M'M for a subtree's rows of M: as `factor`' `factor` while that is the smaller, and from then on as `square`.

    M may be a stack of matrices. A stack of one stands for as many equal ones as another agent has.
    """

    factor: Array
    square: Array | None

    @classmethod
    def of(cls, rows: Array) -> Self:
        if rows.shape[-2] > rows.shape[-1]:
            return cls(rows[..., :0, :], _transposed(rows) @ rows)
        # Any rotation has the same Gram matrix, and this one does not show which row is which.
        return cls(_transposed(np.linalg.eigh(rows @ _transposed(rows))[1]) @ rows, None)

    def whole(self) -> Array:
        return _transposed(self.factor) @ self.factor if self.square is None else self.square

    def __add__(self, other: Self) -> Self:
        stack = max(self.factor.shape[:-2], other.factor.shape[:-2])
        factors = [np.broadcast_to(each, stack + each.shape[-2:]) for each in (self.factor, other.factor)]
        factor = np.concatenate(factors, axis=-2)
        squares = [square for square in (self.square, other.square) if square is not None]
        if squares or factor.shape[-2] > factor.shape[-1]:
            return type(self)(factor[..., :0, :], sum(squares, _transposed(factor) @ factor))
        return type(self)(factor, None)

    def summands(self) -> list[Array]:
        return [self.whole()]

    def with_summands(self, totals: Iterator[Array]) -> Self:
        return type(self)(self.factor[..., :0, :], next(totals))


def _transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)
