"""W'W, summed over the tree in few bits, with a bound on what the rounding can have taken from |W|_2.

Each agent measures the error of whatever it rounds, and the errors are summed along with the values. The step only
decides how large they turn out: the bound is true for any step.
"""

from math import sqrt
from typing import Self

import numpy as np

from agents.messages import Sum
from agents.model.fixed_point import ERROR_VARIANCE, FixedPoint
from agents.model.gram import Gram
from agents.model.linear import from_triangles, narrowed, squared
from agents.types import Array

ROWS_PER_COLUMN = 0.28
"""A triangle at 18 bits a number is as large as so many rows in float32, for each column."""


def step_for(error: float, columns: int, agents: int) -> float:
    """The step at which `RoundedGram.square_error` comes to about this, if every agent rounds a square."""
    return error / agents / (sqrt(ERROR_VARIANCE * columns) * sqrt(sqrt(2 * columns)))


class RoundedGram(Sum):
    """As `Gram`, with the factor in float32 and the square's upper triangle in fixed point."""

    factor: Array
    triangle: FixedPoint | None
    step: float
    factor_error: float
    """The sum of the squares of what rounding did to the factors' entries."""
    square_error: float
    """At least the spectral norm of what it did to the square."""

    @classmethod
    def of(cls, rows: Array, step: float) -> Self:
        if len(rows) > ROWS_PER_COLUMN * rows.shape[1]:
            triangle, error = _rounded_square(rows, step)
            return cls(narrowed(rows[:0], True), triangle, step, 0.0, error)
        exact = Gram.of(rows).factor
        factor = narrowed(exact, True)
        return cls(factor, None, step, squared(exact - factor), 0.0)

    def __add__(self, other: Self) -> Self:
        factor, error = np.concatenate([self.factor, other.factor]), self.square_error + other.square_error
        triangles = [each for each in (self.triangle, other.triangle) if each is not None]
        if len(factor) > (0 if triangles else ROWS_PER_COLUMN * factor.shape[1]):
            triangle, more = _rounded_square(factor.astype(np.float64), self.step)
            factor, triangles, error = factor[:0], [*triangles, triangle], error + more
        total = sum(triangles[1:], triangles[0]) if triangles else None
        return type(self)(factor, total, self.step, self.factor_error + other.factor_error, error)

    def gram(self) -> Gram:
        square = None if self.triangle is None else _square_of(self.triangle, self.factor.shape[1])
        return Gram(self.factor.astype(np.float64), square)

    def norm_at_most(self, measured: float) -> float:
        """From the root of the largest eigenvalue of `gram`."""
        return sqrt(measured * measured + self.square_error) + sqrt(self.factor_error)


def _square_of(triangle: FixedPoint, size: int) -> Array:
    return np.asarray(from_triangles(triangle.values()[None], size)[0])


def _rounded_square(rows: Array, step: float) -> tuple[FixedPoint, float]:
    """With a bound on the spectral norm of its error D: no eigenvalue of D D exceeds its Frobenius norm."""
    square = rows.T @ rows
    triangle = FixedPoint.of(square[np.triu_indices(len(square))], np.array([step]))
    D = square - _square_of(triangle, len(square))
    peak = float(np.abs(D).max()) or 1.0  # Fourth powers would leave the range of float64.
    D /= peak
    return triangle, peak * sqrt(sqrt(squared(D @ D.T)))
