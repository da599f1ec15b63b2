"""Solving with S = R D R' + U Lambda U' + diag(noise), in many slots at once, each with its own D and noise."""

from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from agents.model.linear import from_triangles, outer_triangles
from agents.network.collectives import Collective, Tree
from agents.types import Array, Indices, Sparse

GAP = 1e12
"""A missing reading is one with so much noise that it says nothing."""
FAINTEST_FACTOR = 1e-6
BLOCK_ENTRIES = 2**22
"""The slots are taken in blocks of about so many numbers. Between two, the agent looks after its links."""


class Slots(NamedTuple):
    """(L, slots) each."""

    Z: Array
    doubt: Array
    """Further noise in single cells, as a variance."""

    @classmethod
    def of(cls, Z: Array, doubt: Array | float = 0.0) -> Self:
        """Z has NaN at its gaps."""
        return cls(np.nan_to_num(Z), np.where(np.isnan(Z), GAP, doubt))

    def at(self, slots: Indices | slice) -> "Slots":
        return Slots(self.Z[:, slots], self.doubt[:, slots])


class Solved(NamedTuple):
    """One column for each slot."""

    w: Array
    """S^-1 z."""
    p: Array
    """The diagonal of S^-1."""
    a: Array
    """R' w."""
    q: Array
    """The diagonal of R' S^-1 R."""


class Covariance:
    """Without an R, each row is a flow. S is then diagonal plus low rank, and is never formed."""

    def __init__(self, R: Sparse | None, U: Array) -> None:
        self.R, self.U = R, U
        self.noise: Array = np.zeros(len(U))
        self.Lambda: Array = np.zeros((U.shape[1],) * 2)
        self.work = len(U) if R is None else len(U) ** 3
        """Operations for one slot, roughly."""
        if R is not None:
            # Transposing takes longer than a small product, so each is done once.
            self._paths = R.T
            self._pairs = _pairs_of_links(csr_array(R.T))
            self._pairs_by_cell = self._pairs.T

    def fair_shares(self) -> Array:
        """For each flow, the most variance that leaves as much for every other flow on each of its rows."""
        if self.R is None:
            return np.ones(len(self.U))
        R = csr_array(self.R)
        return np.asarray(1 / R.power(2).multiply(np.diff(R.indptr)[:, None]).max(axis=0).toarray().ravel())

    def solve(self, tree: Tree, slots: Slots, D: Array) -> Collective[Solved]:
        (L, count), (w, p), q = slots.Z.shape, np.empty((2, *slots.Z.shape)), np.empty(D.shape)
        width = max(BLOCK_ENTRIES // (L * (1 + len(self.Lambda) if self.R is None else L)), 1)
        for block in (slice(start, start + width) for start in range(0, count, width)):
            Z, doubt = slots.at(block)
            if self.R is None:
                w[:, block], p[:, block] = self._by_woodbury(Z, D[:, block] + doubt)
                q[:, block] = p[:, block]
            else:
                inverses = np.linalg.inv(self._formed(D[:, block], doubt))
                w[:, block] = (inverses @ Z.T[:, :, None])[:, :, 0].T
                p[:, block] = np.einsum("tii->it", inverses)
                q[:, block] = self._pairs @ inverses.reshape(len(inverses), -1).T
            yield from tree.rest()
        return Solved(w, p, w if self.R is None else self._paths @ w, np.maximum(q, 1 / GAP / D))

    def solve_alike(self, tree: Tree, slots: Slots, v: Array) -> Collective[Solved]:
        """With D = v, one column, in every slot. The slots with no further noise then share one S."""
        count, apart = slots.Z.shape[1], np.flatnonzero(slots.doubt.any(axis=0))
        if self.R is None or count == 1:
            return (yield from self.solve(tree, slots, np.tile(v, count)))
        inverse = np.linalg.inv(self._formed(v, np.zeros((len(self.U), 1)))[0])
        w, diagonals = inverse @ slots.Z, (np.diag(inverse), self._pairs @ inverse.ravel())
        p, q = (np.tile(diagonal[:, None], count) for diagonal in diagonals)
        solved = Solved(w, p, self._paths @ w, q)
        own = yield from self.solve(tree, slots.at(apart), np.tile(v, len(apart)))
        for whole, part in zip(solved, own, strict=True):
            whole[:, apart] = part
        return solved

    def overlaps(self, flow: int, D: Array, doubt: Array) -> Array:
        """R' S^-1 r_f, in one slot."""
        assert self.R is not None
        path = self.R @ (np.arange(len(D)) == flow).astype(float)
        return self._paths @ np.linalg.solve(self._formed(D[:, None], doubt[:, None])[0], path)

    def noise_in_factors(self, D: Array) -> Array:
        """The covariance that flows and noise alone would give to the best estimate of c."""
        if self.R is None:
            return np.linalg.inv(self.U.T @ (self.U / (D + self.noise)[:, None]))
        others = (self._pairs_by_cell @ D).reshape(len(self.U), -1) + np.diag(self.noise)
        return np.linalg.inv(self.U.T @ np.linalg.solve(others, self.U))

    def _formed(self, D: Array, doubt: Array) -> Array:
        L, S = len(self.U), np.ascontiguousarray((self._pairs_by_cell @ D).T)
        S += (self.U @ self.Lambda @ self.U.T).ravel()
        S[:, :: L + 1] += self.noise + doubt.T
        return S.reshape(-1, L, L)

    def _by_woodbury(self, Z: Array, variances: Array) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self.Lambda)
        kept = values > FAINTEST_FACTOR
        B, W = self.U @ (vectors[:, kept] * np.sqrt(values[kept])), 1 / (variances + self.noise[:, None])
        if not (rank := B.shape[1]):
            return W * Z, W
        M = np.linalg.inv(from_triangles(W.T @ outer_triangles(B), rank) + np.eye(rank))
        common = B @ (M @ ((W * Z).T @ B)[:, :, None])[:, :, 0].T
        return W * (Z - common), W - W * W * ((B @ M) * B).sum(axis=2).T


def _pairs_of_links(paths: Sparse) -> Sparse:
    """(F, L L): row f is r_f r_f', so that forming S and finding q are each one sparse product."""
    (F, L), lengths = paths.shape, np.diff(paths.indptr)
    flows = np.repeat(np.arange(F), lengths**2)
    within = np.arange(len(flows)) - np.searchsorted(flows, flows)
    first, second = (paths.indptr[flows] + place for place in np.divmod(within, lengths[flows]))
    places = paths.indices[first].astype(np.int64) * L + paths.indices[second]
    pairs: Sparse = csr_array((paths.data[first] * paths.data[second], (flows, places)), shape=(F, L * L))
    return pairs
