"""The few entries of A that are in use or nearly so, with R_n as an operator on just those.

Most sweeps touch only these, so their work and their messages follow A's support and not its size.
"""

import numpy as np
from scipy.sparse import csr_array

from agents.types import Array, Indices, Matrix


class Focus:
    """Entries are numbered row by row through the span, so the home rows' come first."""

    def __init__(self, chosen: Array, homes: int, below: list[Indices], R: Matrix) -> None:
        """`chosen` is (span, T), of which the first `homes` rows are at home here. R is (L_n, span)."""
        T = chosen.shape[1]
        places = np.flatnonzero(chosen)
        rows, columns = np.divmod(places, T)
        starts = np.searchsorted(rows, np.arange(len(chosen) + 1))
        self.split = int(starts[homes])
        self.home, self.guests = places[: self.split], places[self.split :] - homes * T
        """Flat places in the home rows, and in the guest rows."""
        self.rows, self.columns = rows[: self.split], columns[: self.split]
        self.below = [_ranges(starts[child], starts[child + 1]) for child in below]
        """For each child, the numbers of its guest entries."""
        links = csr_array(R.T)[rows]
        targets = links.indices.astype(np.int64) * T + np.repeat(columns, np.diff(links.indptr))
        self._correlate = csr_array((links.data, targets, links.indptr), shape=(len(places), R.shape[0] * T))
        self._route, self._shape = self._correlate.T, (R.shape[0], T)

    def correlate(self, E: Array) -> Array:
        """The entries of R_n' E."""
        return np.asarray(self._correlate @ E.ravel())

    def route(self, values: Array) -> Array:
        """R_n A, for an A that has only these entries."""
        return np.asarray(self._route @ values).reshape(self._shape)

    def column_sums(self, values: Array) -> Array:
        """Of a value for each home entry."""
        return np.bincount(self.columns, values, self._shape[1]).astype(np.float64)


def _ranges(starts: Indices, ends: Indices) -> Indices:
    lengths = ends - starts
    return np.asarray(np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths))
