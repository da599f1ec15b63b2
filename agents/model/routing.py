"""An agent's rows of R, and the ridge problem that they pose."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from agents.model.linear import dense, gram_of, narrowed, solve_ridge
from agents.types import Array, Indices, Mask, Matrix


def columns_for(R: Matrix | None, own: Indices, wanted: Indices) -> Matrix:
    """The columns `wanted` of R_n, given only its non-zero columns `own`."""
    assert R is not None, "this problem has no R"
    held = np.isin(wanted, own)
    places = np.searchsorted(own, wanted[held])
    selection = csr_array((np.ones(len(places)), (places, np.flatnonzero(held))), shape=(len(own), len(wanted)))
    columns: Matrix = R @ selection
    return np.ascontiguousarray(columns) if isinstance(columns, np.ndarray) else columns


def curvature_bound(R: Matrix) -> Array:
    """|R|' |R| 1. As a diagonal matrix it is at least R'R."""
    magnitudes: Matrix = np.abs(R) if isinstance(R, np.ndarray) else abs(csr_array(R))
    return magnitudes.T @ (magnitudes @ np.ones(R.shape[1]))


class Ridge:
    """Solves min over D of 1/2 |P(E - R D)|^2 + c / 2 |D|^2 for many E.

    The system is inverted once, on the smaller side of R (the inversion lemma), and once per pattern of gaps.
    """

    def __init__(self, R: Matrix | None, observed: Mask | None, c: float, single: bool = False) -> None:
        """With `single`, `R` and the solutions are float32. The system itself is always solved in float64."""
        assert R is not None, "this problem has no R"
        self.single, self.by_rows = single, R.shape[0] <= R.shape[1]
        self.c, self.observed = c, observed
        self.R: Matrix = R
        if single:
            self.R = narrowed(R, True) if isinstance(R, np.ndarray) else csr_array(R, dtype=np.float32)
        entries, ridge = dense(R), c * np.eye(min(R.shape))
        if observed is None or not R.shape[0]:
            self.inverse = np.linalg.inv((entries @ entries.T if self.by_rows else entries.T @ entries) + ridge)
            return
        patterns, which = np.unique(observed.T, axis=0, return_inverse=True)
        if self.by_rows:
            grams = entries @ entries.T * patterns[:, :, None] * patterns[:, None, :]
        else:
            grams = np.stack([R.T @ (entries * pattern[:, None]) for pattern in patterns])
        self.inverse = np.linalg.inv(grams + ridge)[which.ravel()]

    def _apply(self, M: Array) -> Array:
        if self.inverse.ndim == 2:
            return np.asarray(self.inverse @ M)
        return np.asarray(np.einsum("tij,jt->it", self.inverse, M))

    def solve(self, E: Array) -> Array:
        """`E` is (L_n, T), zero where missing."""
        if self.by_rows:
            return self.R.T @ narrowed(self._apply(E), self.single)
        return narrowed(self._apply(self.R.T @ E), self.single)

    def remainder(self, E: Array) -> Array:
        """P(E - R D), for the D that `solve` gives."""
        if self.by_rows:
            return self.c * self._apply(E)
        left: Array = E - self.R @ self.solve(E)
        return left if self.observed is None else left * self.observed

    @cached_property
    def _shares(self) -> tuple[Array, Array]:
        """Without gaps, `remainder` is a matrix M. It keeps the share m_i of E along u_i, and all outside the u_i."""
        U, sizes, _ = np.linalg.svd(dense(self.R).astype(np.float64), full_matrices=False)
        return U, self.c / (self.c + sizes * sizes)[:, None]

    def step_factors(
        self, E: Array, L: Array, Q: Array, weight_L: float, weight_Q: float, pull: Array
    ) -> tuple[Array, Array]:
        """Ridge steps on Q and then L, as in `Rows`, for the fit that is left once D has followed them.

        E is the `remainder` at L and Q. That fit's curvature is M, or less with gaps, so the steps are safe there too.
        """
        U, m = self._shares
        ML = L + U @ ((m - 1) * (U.T @ L))
        change = solve_ridge(L.T @ ML, weight_Q, (L.T @ E).T + pull - weight_Q * Q)
        Q = Q + change
        if not np.isfinite(gram := gram_of(Q)).all():
            return L, Q
        # In the eigenvectors of Q'Q, each column of L has a system s M + weight_L I of its own.
        s, V = np.linalg.eigh(gram)
        slope = (E @ Q - ML @ (change.T @ Q) - weight_L * L) @ V
        plain = 1 / (s + weight_L)
        return L + (slope * plain + U @ ((1 / (s * m + weight_L) - plain) * (U.T @ slope))) @ V.T, Q
