"""An agent's rows of R, and the ridge problem that they pose."""

import numpy as np

from agents.maths.linear import dense
from agents.types import Array, Indices, Matrix


def columns_for(R: Matrix, own: Indices, wanted: Indices) -> Matrix:
    """The columns `wanted` of R_n, given only its non-zero columns `own`."""
    held = np.isin(wanted, own)
    places = np.searchsorted(own, wanted[held])
    if isinstance(R, np.ndarray):
        result = np.zeros((len(R), len(wanted)))
        result[:, held] = R[:, places]
        return result
    selection = type(R)((np.ones(len(places)), (places, np.flatnonzero(held))), shape=(len(own), len(wanted)))
    return R @ selection


class Ridge:
    """Solves min over D of 1/2 |P(E - R D)|^2 + c / 2 |D|^2 for many E.

    The system is inverted once, on the smaller side of R (the inversion lemma), and once per pattern of gaps.
    """

    def __init__(self, R: Matrix, mask: Array | None, c: float) -> None:
        self.R = R
        self.by_rows = R.shape[0] <= R.shape[1]
        ridge = c * np.eye(min(R.shape))
        if mask is None or not R.shape[0]:
            self.inverse = np.linalg.inv(dense(R @ R.T if self.by_rows else R.T @ R) + ridge)
            return
        patterns, which = np.unique(mask.T, axis=0, return_inverse=True)
        if self.by_rows:
            grams = dense(R @ R.T) * patterns[:, :, None] * patterns[:, None, :]
        else:
            grams = np.stack([dense(R.T @ (R * pattern[:, None])) for pattern in patterns])
        self.inverse = np.linalg.inv(grams + ridge)[which.ravel()]

    def _apply(self, M: Array) -> Array:
        if self.inverse.ndim == 2:
            return np.asarray(self.inverse @ M)
        return np.asarray(np.einsum("tij,jt->it", self.inverse, M))

    def solve(self, E: Array) -> Array:
        """`E` is (L_n, T), zero where missing."""
        return np.asarray(self.R.T @ self._apply(E)) if self.by_rows else self._apply(self.R.T @ E)
