"""An agent's rows of Y, with the sampling operator P that zeroes what was not observed."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from agents.model.linear import columns_differ, from_triangles, gram_of, narrowed, outer_triangles, solve_ridge
from agents.saving import saved
from agents.types import Array, Indices, Mask, Matrix, Sparse

GATHER_UP_TO = 8
"""Up to this many observations for each column, gathering a row's part of Q is less work than forming every q q'."""


@saved
@dataclass
class Fold:
    """One `of` so many parts of the data, held out to score a fit to the rest."""

    of: int
    held_out: Mask
    """In the order of `Rows.values`."""


class Rows:
    """Y is dense with NaN for missing, or sparse with only the observed entries stored.

    With sparse rows, work and memory follow the observed entries. They serve only `completion`, since R A is dense.
    """

    def __init__(self, Y: Matrix) -> None:
        self.Y: Matrix = Y
        """(L_n, T), zero where missing."""
        self.mask: Matrix | None
        """(L_n, T), one where observed; None where everything is."""
        self.observed: Mask | None = None
        """The same, for dense rows with gaps."""
        self.passes: defaultdict[str, int] = defaultdict(int)
        """How often each kind of computation has gone over these rows. A schedule reads and clears it."""
        if isinstance(Y, np.ndarray):
            missing = np.isnan(Y)
            self.Y = np.ascontiguousarray(np.where(missing, 0.0, Y))
            self.observed = ~missing if missing.any() else None
            self.mask = None if self.observed is None else self.observed.astype(np.float64)
        else:
            self.mask = _like(Y, np.ones(len(Y.data)))

    @property
    def values(self) -> Array:
        """The observed entries, row by row."""
        return self.entries(self.Y)

    @cached_property
    def gaps_differ(self) -> bool:
        """Between the columns of dense rows."""
        return self.observed is not None and columns_differ(self.observed)

    def entries(self, E: Matrix) -> Array:
        if not isinstance(E, np.ndarray):
            return E.data
        return E.ravel() if self.observed is None else E[self.observed]

    def without(self, fold: Fold) -> "Rows":
        return self.only(~fold.held_out)

    def only(self, kept: Mask) -> "Rows":
        """These rows with just the observed entries that `kept` marks, in the order of `values`."""
        Y = self.Y
        if not isinstance(Y, np.ndarray):
            starts = np.concatenate([[0], np.cumsum(kept)])[Y.indptr]
            return Rows(csr_array((Y.data[kept], Y.indices[kept], starts), shape=Y.shape))
        rest, observed = np.full(Y.shape, np.nan), np.ones(Y.shape, bool) if self.observed is None else self.observed
        rest[observed] = np.where(kept, self.values, np.nan)
        return Rows(rest)

    def project(self, M: Array) -> Array:
        """P(M), in place."""
        if isinstance(self.mask, np.ndarray):
            M *= self.mask
        return M

    def target(self, RA: Array | None) -> Matrix:
        """Z = P(Y - R A). It may be Y itself, so it is not to be written to."""
        return self.Y if RA is None or not isinstance(self.Y, np.ndarray) else self.project(self.Y - RA)

    def residual(self, Z: Matrix, L: Array, Q: Array) -> Matrix:
        """E = P(Z - L Q'), as a new matrix."""
        if not isinstance(Z, np.ndarray):
            fitted = np.einsum("ij,ij->i", np.repeat(L, np.diff(Z.indptr), axis=0), np.take(Q, Z.indices, axis=0))
            return _like(Z, Z.data - fitted)
        if not L.shape[1]:
            return Z.copy()
        X = self.project(L @ Q.T)
        return np.subtract(Z, X, out=X)

    def dense_residual(self, RA: Array | None, L: Array, Q: Array) -> Array:
        """E = P(Y - R A - L Q'), in a problem that has an A."""
        return np.asarray(self.residual(self.target(RA), L, Q))

    def residual_of_X(self, L: Array, Q: Array) -> Array:
        """P(Y - L Q'), in a problem that has an A."""
        return np.asarray(self.residual(self.Y, L, Q))

    def scaled(self, E: Matrix, scale: Array) -> Matrix:
        """A residual with each column multiplied by its scale."""
        return E * scale if isinstance(E, np.ndarray) else _like(E, E.data * scale[E.indices])

    def column_grams(self, L: Array, single: bool = False) -> Array:
        """(T, r (r + 1) / 2): for each column, L'L over the rows observed in it."""
        products, mask = outer_triangles(narrowed(L, single)), self._single_mask if single else self.mask
        return np.tile(products.sum(axis=0), (self.Y.shape[1], 1)) if mask is None else mask.T @ products

    def solve_L(self, Z: Matrix, Q: Array, weight: float) -> Array:
        """argmin 1/2 |P(Z - L Q')|^2 + weight / 2 |L|^2: one ridge problem per row."""
        self.passes["solve_L"] += 1
        if self.mask is None:
            grams: Array = gram_of(Q)
        elif self._observed_columns is None:
            grams = from_triangles(self.mask @ outer_triangles(Q), Q.shape[1])
        else:
            seen = np.take(np.concatenate([Q, np.zeros((1, Q.shape[1]))]), self._observed_columns, axis=0)
            grams = seen.transpose(0, 2, 1) @ seen
        return solve_ridge(grams, weight, Z @ Q)

    def solve_Q(self, Z: Matrix, L: Array, weight: float, pull: Array) -> Array:
        """argmin 1/2 |P(Z - L Q')|^2 + weight / 2 |Q|^2 - <pull, Q>: one ridge problem per column."""
        self.passes["solve_Q"] += 1
        grams = L.T @ L if self.mask is None else from_triangles(self.column_grams(L), L.shape[1])
        # Q gets the memory order of `pull`, since arithmetic across two orders is slow.
        right = (L.T @ Z).T if isinstance(Z, np.ndarray) and np.isfortran(pull) else Z.T @ L
        return solve_ridge(grams, weight, right + pull)

    @cached_property
    def _single_mask(self) -> Matrix | None:
        mask = self.mask
        if mask is None:
            return None
        return narrowed(mask, True) if isinstance(mask, np.ndarray) else _like(mask, narrowed(mask.data, True))

    @cached_property
    def _observed_columns(self) -> Indices | None:
        """(L_n, most): each row's observed columns, padded with T. None if that table would be large."""
        assert self.mask is not None
        rows, columns = self.mask.nonzero()
        counts, (L_n, T) = np.bincount(rows, minlength=self.Y.shape[0]), self.Y.shape
        if L_n * counts.max(initial=0) > GATHER_UP_TO * T:
            return None
        table = np.full((L_n, counts.max(initial=0)), T)
        table[rows, np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)] = columns
        return table


def _like(pattern: Sparse, data: Array) -> Sparse:
    matrix: Sparse = csr_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)
    return matrix
