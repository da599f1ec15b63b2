"""The central reference: (P1) solved in one place, sharing no code with the agents.

    minimise  1/2 |P(Y - X - R A)|_F^2 + lambda_nuclear |X|_* + lambda_l1 penalty(A)

Y is (L, T), dense, with NaN for missing. R is (L, F), dense or CSR, or None for the identity. X is None for `lasso`,
and A for `completion`; the lambda of an absent part is ignored.

Call the missing entries of Y - R A free variables Z. The best X for a given A and Z is a singular value
thresholding, and what is left is smooth in both, so accelerated proximal gradient runs on (A, Z) with X exact.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from scenarios.dataset import Array, Matrix, Problem
from scenarios.errors import InputError

_CHECK_EVERY = 10


class Penalty(Protocol):
    """A convex penalty, least at A = 0. The duality gap closes only if it is also homogeneous, as a norm is."""

    def value(self, A: Array) -> float: ...

    def prox(self, V: Array, step: Array | float) -> Matrix:
        """`step` is a number or (F, 1), and includes lambda_l1."""


@dataclass(frozen=True)
class CentralSolution:
    X: Array | None
    A: Array | None
    objective: float
    lower_bound: float
    gap: float
    """(objective - lower_bound) / lower_bound."""
    iterations: int
    converged: bool


@dataclass(frozen=True)
class _SparseGroup:
    """(1 - share) |A|_1 + share * the sum of the rows' 2-norms."""

    share: float

    def value(self, A: Array) -> float:
        return float((1 - self.share) * np.abs(A).sum() + self.share * np.linalg.norm(A, axis=1).sum())

    def prox(self, V: Array, step: Array | float) -> Array:
        width = (1 - self.share) * step
        A: Array = V - np.clip(V, -width, width)
        if self.share:
            norms = np.linalg.norm(A, axis=1, keepdims=True)
            A *= np.maximum(norms - self.share * step, 0) / np.where(norms > 0, norms, 1)
        return A


class _Model:
    def __init__(
        self,
        Y: Array,
        R: Matrix | None,
        problem: Problem,
        lambda_nuclear: float | None,
        lambda_l1: float | None,
        penalty: str | Penalty,
        group_share: float,
        nonnegative: bool,
    ) -> None:
        if sparse.issparse(Y):
            raise InputError("the central solver needs dense observations, with NaN for the missing ones")
        shares = {"l1": 0.0, "group": 1.0, "hierarchical": group_share}
        if isinstance(penalty, str) and penalty not in shares:
            raise InputError(f"unknown penalty {penalty!r}; the central solver knows {', '.join(shares)}")
        self.has_X, self.has_A = problem != "lasso", problem != "completion"
        self.lambda_nuclear, self.lambda_l1 = lambda_nuclear or 0.0, lambda_l1 or 0.0
        if (self.has_X and self.lambda_nuclear <= 0) or (self.has_A and self.lambda_l1 <= 0):
            raise InputError(f"the lambdas of problem {problem!r} must be positive")
        self.observed = ~np.isnan(Y)
        self.Y = np.where(self.observed, Y, 0.0).astype(np.float64)
        # A routing matrix multiplies several times faster as CSR, whatever its size.
        mostly_zero = isinstance(R, np.ndarray) and np.count_nonzero(R) < 0.1 * R.size
        self.R = sparse.csr_array(R) if mostly_zero else R
        self.penalty = _SparseGroup(shares[penalty]) if isinstance(penalty, str) else penalty
        self.nonnegative = nonnegative

    def routed(self, A: Array) -> Array:
        return A if self.R is None else self.R @ A

    def correlation(self, E: Array) -> Array:
        return E if self.R is None else self.R.T @ E

    def prox(self, V: Array, step: Array | float) -> Array:
        return np.asarray(self.penalty.prox(np.maximum(V, 0) if self.nonnegative else V, step))

    def residual(self, X: Array | None, A: Array | None) -> Array:
        E = self.Y
        if self.has_X and X is not None:
            E = E - X
        if self.has_A and A is not None:
            E = E - self.routed(A)
        return E * self.observed

    def objective(self, X: Array | None, A: Array | None, nuclear_norm: float | None = None) -> float:
        E = self.residual(X, A)
        value = 0.5 * np.vdot(E, E)
        if self.has_X and X is not None:
            value += self.lambda_nuclear * (np.linalg.norm(X, "nuc") if nuclear_norm is None else nuclear_norm)
        if self.has_A and A is not None:
            value += math.inf if self.nonnegative and A.min() < 0 else self.lambda_l1 * self.penalty.value(A)
        return float(value)

    def lower_bound(self, X: Array | None, A: Array | None) -> float:
        """<W, Y> - |W|^2 / 2 for the residual, shrunk until |W|_2 <= lambda_nuclear and prox(R' W) = 0."""
        W, longest = self.residual(X, A), 1.0
        if self.has_A:
            V = self.correlation(W)
            if self.penalty == _SparseGroup(0.0):
                peak = (V if self.nonnegative else np.abs(V)).max(axis=0)
                W *= self.lambda_l1 / np.maximum(peak, self.lambda_l1)
            else:
                longest = self._feasible_share(V)
        if self.has_X:
            longest = min(longest, self.lambda_nuclear / max(_spectral_norm(W), self.lambda_nuclear))
        along, square = float(np.vdot(W, self.Y)), float(np.vdot(W, W))
        length = min(max(along / square, 0.0), longest) if square else 0.0
        return length * along - length**2 * square / 2

    def _feasible_share(self, V: Array) -> float:
        low, high = 0.0, 1.0
        # The bound can use no more precision than a small part of the distance from 1.
        while high - low > max(1e-14, 0.01 * min(1 - high, high)):
            middle = (low + high) / 2
            low, high = (low, middle) if self.prox(middle * V, self.lambda_l1).any() else (middle, high)
        return low

    def steps(self) -> Array | float:
        """(F, 1): a diagonal whose inverse dominates R' R, so that short routes are not held to long ones' pace."""
        R = self.R
        if R is None:
            return 1.0
        weights = R.T @ (R @ np.ones(R.shape[1])) if R.min() >= 0 else (R * R).sum(axis=0)
        if not weights.any():
            return 1.0
        weights = np.where(weights > 0, weights, weights[weights > 0].min())
        if R.min() < 0:
            weights *= _spectral_norm(R @ sparse.diags_array(weights**-0.5)) ** 2
        steps: Array = 1 / weights[:, None]
        return steps


def solve_central(
    Y: Array,
    R: Matrix | None,
    problem: Problem,
    lambda_nuclear: float | None,
    lambda_l1: float | None,
    *,
    penalty: str | Penalty = "l1",
    group_share: float = 0.5,
    nonnegative: bool = False,
    tolerance: float = 1e-6,
    max_iterations: int = 20_000,
    start: CentralSolution | tuple[Array | None, Array | None] | None = None,
) -> CentralSolution:
    """Iterate until the relative duality gap is at most `tolerance`. `start` is an earlier solution, or (X, A)."""
    model = _Model(Y, R, problem, lambda_nuclear, lambda_l1, penalty, group_share, nonnegative)
    X_start, A_start = (start.X, start.A) if isinstance(start, CentralSolution) else start or (None, None)
    flows = (len(Y) if R is None else R.shape[1]) if model.has_A else 0
    A = np.zeros((flows, Y.shape[1])) if A_start is None or not flows else np.array(A_start, dtype=np.float64)
    gaps = np.nonzero(~model.observed)
    Z = np.zeros(len(gaps[0])) if X_start is None or not model.has_X else X_start[gaps]
    steps = model.steps() if model.has_A else 1.0

    A_ahead, Z_ahead, momentum, bound, iteration = A, Z, 1.0, 0.0, 0
    while True:
        iteration += 1
        E = model.Y - model.routed(A_ahead) if model.has_A else model.Y.copy()
        E[gaps] = Z_ahead
        X, nuclear_norm, A_next, Z_next = None, 0.0, A, Z
        if model.has_X:
            X, nuclear_norm = _shrink_singular_values(E, model.lambda_nuclear)
            Z_next = X[gaps]
            E -= X
        if model.has_A:
            E[gaps] = 0
            A_next = model.prox(A_ahead + steps * model.correlation(E), steps * model.lambda_l1)

        if iteration % _CHECK_EVERY == 1 or iteration >= max_iterations:
            # X is exact for A_ahead, so that pair's residual is the nearer to dual feasibility.
            bound = max(bound, model.lower_bound(X, A_ahead))
            if _gap(model.objective(X, A_next, nuclear_norm), bound) <= tolerance or iteration >= max_iterations:
                value = model.objective(X, A_next)
                gap = _gap(value, bound)
                if gap <= tolerance or iteration >= max_iterations:
                    A_found = A_next if model.has_A else None
                    return CentralSolution(X, A_found, value, bound, gap, iteration, gap <= tolerance)

        A_move, Z_move = A_next - A, Z_next - Z
        if np.vdot((A_ahead - A_next) / steps, A_move) + np.vdot(Z_ahead - Z_next, Z_move) > 0:
            momentum = 1.0
        previous, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        A, Z = A_next, Z_next
        A_ahead, Z_ahead = A + (previous - 1) / momentum * A_move, Z + (previous - 1) / momentum * Z_move


def objective(
    Y: Array,
    R: Matrix | None,
    problem: Problem,
    lambda_nuclear: float | None,
    lambda_l1: float | None,
    X: Array | None,
    A: Array | None,
    *,
    penalty: str | Penalty = "l1",
    group_share: float = 0.5,
    nonnegative: bool = False,
) -> float:
    """The objective of (P1); infinite if A breaks `nonnegative`."""
    return _Model(Y, R, problem, lambda_nuclear, lambda_l1, penalty, group_share, nonnegative).objective(X, A)


def duality_gap(
    Y: Array,
    R: Matrix | None,
    problem: Problem,
    lambda_nuclear: float | None,
    lambda_l1: float | None,
    X: Array | None,
    A: Array | None,
    *,
    penalty: str | Penalty = "l1",
    group_share: float = 0.5,
    nonnegative: bool = False,
) -> float:
    """A bound on how far the objective at (X, A) is above the optimum, as a fraction of the optimum."""
    model = _Model(Y, R, problem, lambda_nuclear, lambda_l1, penalty, group_share, nonnegative)
    return _gap(model.objective(X, A), model.lower_bound(X, A))


def _gap(value: float, bound: float) -> float:
    if value <= bound:
        return 0.0
    return (value - bound) / bound if bound > 0 else math.inf


def _spectral_norm(M: Matrix) -> float:
    gram = M @ M.T if M.shape[0] <= M.shape[1] else M.T @ M
    return math.sqrt(max(np.linalg.eigvalsh(gram.toarray() if sparse.issparse(gram) else gram)[-1], 0.0))


def _shrink_singular_values(M: Array, threshold: float) -> tuple[Array, float]:
    """The thresholded matrix and its nuclear norm, from the Gram matrix of the small side."""
    if M.shape[0] > M.shape[1]:
        X, norm = _shrink_singular_values(M.T, threshold)
        return X.T, norm
    squares, U = np.linalg.eigh(M @ M.T)
    values = np.sqrt(np.maximum(squares, 0))
    if values[-1] > 1e4 * threshold:  # Squaring would leave the values near the threshold too few digits.
        U, values, _ = np.linalg.svd(M, full_matrices=False)
    U, values = U[:, values > threshold], values[values > threshold]
    return (U * (1 - threshold / values)) @ (U.T @ M), float((values - threshold).sum())
