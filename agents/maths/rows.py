"""An agent's rows of Y, with the sampling operator P that zeroes what was not observed."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from agents.maths.linear import from_triangles, outer_triangles, solve_ridge
from agents.types import Array, Matrix


class Rows(ABC):
    Y: Matrix
    """(L_n, T), zero where missing."""
    mask: Any
    """(L_n, T), one where observed; None where everything is."""

    @property
    @abstractmethod
    def values(self) -> Array:
        """The observed entries, row by row."""

    @abstractmethod
    def target(self, RA: Array | None) -> Matrix:
        """Z = P(Y - R A). It may be Y itself, so it is not to be written to."""

    @abstractmethod
    def residual(self, Z: Matrix, L: Array, Q: Array) -> Matrix:
        """E = P(Z - L Q'), as a new matrix."""

    @abstractmethod
    def only(self, chosen: Array) -> "Rows":
        """These rows with only the observed entries that `chosen` marks, in the order of `values`."""

    @abstractmethod
    def entries(self, E: Matrix) -> Array:
        """The observed entries of a residual."""

    def scaled(self, E: Matrix, scale: Array) -> Matrix:
        """A residual with each column multiplied by its scale."""
        return E * scale

    def project(self, M: Array) -> Array:
        """P(M), in place."""
        if self.mask is not None:
            M *= self.mask
        return M

    @cached_property
    def _single_mask(self) -> Matrix:
        return self.mask.astype(np.float32)

    def column_grams(self, L: Array, single: bool = False) -> Array:
        """(T, r (r + 1) / 2): for each column, L'L over the rows observed in it."""
        products = outer_triangles(L.astype(np.float32) if single else L)
        if self.mask is None:
            return np.tile(products.sum(axis=0), (self.Y.shape[1], 1))
        return np.asarray((self._single_mask if single else self.mask).T @ products)

    def solve_L(self, Z: Matrix, Q: Array, weight: float) -> Array:
        """argmin 1/2 |P(Z - L Q')|^2 + weight / 2 |L|^2: one ridge problem per row."""
        grams = Q.T @ Q if self.mask is None else self._row_grams(Q)
        return solve_ridge(grams, weight, Z @ Q)

    def solve_Q(self, Z: Matrix, L: Array, weight: float, pull: Array) -> Array:
        """argmin 1/2 |P(Z - L Q')|^2 + weight / 2 |Q|^2 - <pull, Q>: one ridge problem per column."""
        grams = L.T @ L if self.mask is None else from_triangles(self.column_grams(L), L.shape[1])
        return solve_ridge(grams, weight, Z.T @ L + pull)

    @cached_property
    def _observed_columns(self) -> Array | None:
        """(L_n, most): each row's observed columns, padded with T. None if that table would be large."""
        rows, columns = self.mask.nonzero()
        counts, (L_n, T) = np.bincount(rows, minlength=self.Y.shape[0]), self.Y.shape
        if L_n * counts.max(initial=0) > 8 * T:
            return None
        table = np.full((L_n, counts.max(initial=0)), T)
        table[rows, np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)] = columns
        return table

    def _row_grams(self, Q: Array) -> Array:
        if self._observed_columns is None:
            return from_triangles(self.mask @ outer_triangles(Q), Q.shape[1])
        # With few observations, gathering each row's part of Q is less work than forming every q q'.
        seen = np.take(np.concatenate([Q, np.zeros((1, Q.shape[1]))]), self._observed_columns, axis=0)
        return np.asarray(seen.transpose(0, 2, 1) @ seen)


class DenseRows(Rows):
    def __init__(self, Y: Array) -> None:
        observed = ~np.isnan(Y)
        self.mask = None if observed.all() else observed.astype(np.float64)
        self.Y = np.ascontiguousarray(np.where(observed, Y, 0.0))

    @property
    def values(self) -> Array:
        return self.entries(self.Y)

    def entries(self, E: Matrix) -> Array:
        return np.asarray(E.ravel() if self.mask is None else E[self.mask > 0])

    def target(self, RA: Array | None) -> Matrix:
        return self.Y if RA is None else self.project(self.Y - RA)

    def residual(self, Z: Matrix, L: Array, Q: Array) -> Matrix:
        if not L.shape[1]:
            return Z.copy()
        X = self.project(L @ Q.T)
        return np.subtract(Z, X, out=X)

    def only(self, chosen: Array) -> Rows:
        Y = np.full(self.Y.shape, np.nan)
        Y[np.ones(Y.shape, dtype=bool) if self.mask is None else self.mask > 0] = np.where(chosen, self.values, np.nan)
        return DenseRows(Y)


class SparseRows(Rows):
    """Work and memory follow the observed entries. Only for `completion`, since R A is dense."""

    def __init__(self, Y: Matrix) -> None:
        self.Y = Y
        self.mask = self._like(np.ones(Y.nnz))
        self._counts = np.diff(Y.indptr)

    def _like(self, data: Array) -> Matrix:
        return type(self.Y)((data, self.Y.indices, self.Y.indptr), shape=self.Y.shape)

    @property
    def values(self) -> Array:
        return self.entries(self.Y)

    def entries(self, E: Matrix) -> Array:
        return np.asarray(E.data)

    def scaled(self, E: Matrix, scale: Array) -> Matrix:
        return self._like(E.data * scale[E.indices])

    def target(self, RA: Array | None) -> Matrix:
        return self.Y

    def residual(self, Z: Matrix, L: Array, Q: Array) -> Matrix:
        fitted = np.einsum("ij,ij->i", np.repeat(L, self._counts, axis=0), np.take(Q, self.Y.indices, axis=0))
        return self._like(Z.data - fitted)

    def only(self, chosen: Array) -> Rows:
        starts = np.concatenate([[0], np.cumsum(chosen)])[self.Y.indptr]
        return SparseRows(type(self.Y)((self.Y.data[chosen], self.Y.indices[chosen], starts), shape=self.Y.shape))


def make_rows(Y: Matrix) -> Rows:
    return DenseRows(Y) if isinstance(Y, np.ndarray) else SparseRows(Y)
