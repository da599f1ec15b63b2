"""Tracking the low-rank subspace with forgetting.

M. Mardani, G. Mateos and G. B. Giannakis, "Dynamic anomalography: tracking network anomalies via sparsity and low
rank", 2013. With x_t the slot's deviations less R a_t, the factors L and q minimise

    sum over t of  beta^(now - t) |P_t (x_t - L q_t)|^2  +  lambda |L|^2  +  lambda |q_t|^2

The root finds each q_t, and each agent then refits its own rows l of L by recursive least squares:

    q_t = (L'L + lambda I)^-1 L' x_t
    G_l = beta G_l + q_t q_t',    s_l = beta s_l + x_lt q_t    (where row l was read),    l = (G_l + lambda I)^-1 s_l
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from agents.messages import Message
from agents.types import Array, Mask

LAMBDA = 1e-4
"""It only keeps the systems regular. How much of each factor counts is learnt by `FlowModel`."""
MOST_RANK, ROWS_PER_FACTOR = 8, 3


def leading(Z: Array) -> tuple[Array, Array]:
    """An orthonormal L to start from, and the variance along each of its columns."""
    vectors, values, _ = np.linalg.svd(Z, full_matrices=False)
    rank = min(MOST_RANK, len(Z) // ROWS_PER_FACTOR, Z.shape[1] // ROWS_PER_FACTOR)
    return vectors[:, :rank], values[:rank] ** 2 / Z.shape[1]


def coefficients(L: Array, x: Array) -> Array:
    return np.linalg.solve(L.T @ L + LAMBDA * np.eye(L.shape[1]), L.T @ x)


class Spread(Message):
    """The root's fading covariance of q. As L turns, variance moves between its columns, and the model must follow."""

    recent: Array
    in_use: Array
    """As it was when L was last refitted."""

    def after(self, q: Array, beta: float, refitted: bool) -> "Spread":
        weights = (1 - beta) * beta ** np.arange(q.shape[1])[::-1]
        recent = beta ** q.shape[1] * self.recent + (weights * q) @ q.T
        return Spread(recent, recent if refitted else self.in_use)


@dataclass
class Subspace:
    """One agent's rows."""

    L: Array
    G: Array
    """(rows, rank, rank)."""
    s: Array

    @classmethod
    def starting_at(cls, L: Array, weights: Array) -> Self:
        """`weights` is the diagonal of G so far."""
        return cls(L, np.tile(np.diag(weights), (len(L), 1, 1)), L * (weights + LAMBDA))

    def take(self, x: Array, q: Array, read: Mask, beta: float) -> None:
        """A row forgets only while it is read, so a long gap leaves it as it was."""
        later = np.cumsum(read[:, ::-1], axis=1)[:, ::-1]
        weights, kept = read * beta ** (later - 1.0), beta ** later[:, :1]
        self.G = kept[:, :, None] * self.G + (weights[:, None, :] * q) @ q.T
        self.s = kept * self.s + (weights * x) @ q.T

    def refit(self) -> None:
        self.L = np.linalg.solve(self.G + LAMBDA * np.eye(self.L.shape[1]), self.s[:, :, None])[:, :, 0]
