"""The entries of A that a sweep moves: all that pass through this agent, or only an active set of them.

The active set holds the entries that are in use or nearly so. Most sweeps touch only those, so their work and their
messages follow A's support and not its size. Both classes offer the same operations, on values in their own shape.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from agents.model.linear import column_dots
from agents.model.local import Local
from agents.model.routing import columns_for
from agents.saving import saved
from agents.types import Array, Indices, Mask, Matrix, Sparse


@saved
@dataclass
class AllEntries:
    """Values are (flows, T): first the rows whose home is this agent, then its ghost rows (see `network.homes`)."""

    local: Local
    flows: Indices
    homes: int
    """How many of the values, along their first axis, are at home here."""
    below: list[Indices]
    """For each child, where its ghosts are among the values."""
    curvature: Array
    """For each value at home: a diagonal bound on R'R, in the proportions that suit a sparse move."""
    row_sums: Array
    """Another such bound: |R|' |R| 1."""

    @cached_property
    def R(self) -> Matrix:
        return columns_for(self.local.R, self.local.flows, self.flows)

    @cached_property
    def R_by_flow(self) -> Sparse:
        by_flow: Sparse = csr_array(self.R.T)
        return by_flow

    def correlate(self, E: Array) -> Array:
        """R_n' E."""
        return self.R.T @ E

    def route(self, values: Array) -> Array:
        """R_n A."""
        return values if self.local.R is None else self.R @ values

    def by_column(self, numbers: Array) -> Array:
        """One number for each column, or one for all, spread over the values at home."""
        return numbers

    def column_dots(self, at_home: Array, other: Array) -> Array:
        return column_dots(at_home, other)

    def times(self, at_home: Array, M: Array) -> Array:
        """A M, for the rows of A at home."""
        return at_home @ M

    def outer(self, U: Array, Q: Array) -> Array:
        """The values at home of U Q'."""
        return U @ Q.T

    def pick(self, A: Array) -> Array:
        return A

    def expand(self, values: Array) -> Array:
        return values


@saved
@dataclass
class ActiveSet:
    """Values are a vector, numbered row by row, so those at home come first. All other entries are zero."""

    whole: AllEntries
    chosen: Mask
    """(flows, T)."""

    def __post_init__(self) -> None:
        whole, T = self.whole, self.chosen.shape[1]
        self._places = np.flatnonzero(self.chosen)
        rows, columns = np.divmod(self._places, T)
        starts = np.searchsorted(rows, np.arange(len(self.chosen) + 1))
        self.homes = int(starts[whole.homes])
        self.below = [_ranges(starts[child], starts[child + 1]) for child in whole.below]
        self.curvature, self._columns = whole.curvature.take(rows[: self.homes]), columns[: self.homes]
        self._rows, self._starts = rows[: self.homes], starts[: whole.homes + 1]
        # R_n' as an operator from the flattened E to just these entries.
        R, self._shape = whole.R_by_flow, (whole.R.shape[0], T)
        first, last = R.indptr[rows], R.indptr[rows + 1]
        links, ends = _ranges(first, last), np.concatenate([[0], np.cumsum(last - first)])
        targets = R.indices[links].astype(np.int64) * T + np.repeat(columns, last - first)
        self._correlate: Sparse = csr_array((R.data[links], targets, ends), (len(rows), self._shape[0] * T))
        self._route = self._correlate.T

    def correlate(self, E: Array) -> Array:
        return self._correlate @ E.ravel()

    def route(self, values: Array) -> Array:
        return np.reshape(self._route @ values, self._shape)

    def by_column(self, numbers: Array) -> Array:
        return np.asarray(numbers.take(self._columns) if len(numbers) > 1 else numbers)

    def column_dots(self, at_home: Array, other: Array) -> Array:
        return np.bincount(self._columns, at_home * other, self._shape[1]).astype(np.float64, copy=False)

    def times(self, at_home: Array, M: Array) -> Array:
        return np.asarray(csr_array((at_home, self._columns, self._starts), (self.whole.homes, len(M))) @ M)

    def outer(self, U: Array, Q: Array) -> Array:
        return np.asarray(np.einsum("ij,ij->i", U.take(self._rows, axis=0), Q.take(self._columns, axis=0)))

    def pick(self, A: Array) -> Array:
        return A.take(self._places)

    def expand(self, values: Array) -> Array:
        A = np.zeros(self.chosen.shape)
        A.put(self._places, values)
        return A


def _ranges(starts: Indices, ends: Indices) -> Indices:
    """All the ranges from a start to its end, joined."""
    lengths = ends - starts
    return np.asarray(np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths))
