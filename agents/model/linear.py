"""Small dense linear algebra. Symmetric r x r matrices in bulk are kept as their upper triangles, one to a row."""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from agents.types import Array, Indices, Matrix

DEPENDENT_BELOW = 1e-13
"""An eigenvalue of a Gram matrix with unit diagonal that is this small is rounding, and not a direction."""
CG_TOLERANCE = 1e-8
"""Of the squared residual. Conjugate gradients only propose a candidate here, so four digits are plenty."""


def narrowed(M: Array, single: bool) -> Array:
    """M in the precision of a message."""
    return M.astype(np.float32) if single else M


def added(shape: tuple[int, ...], terms: Iterable[Array]) -> Array:
    """The sum in float64, with no temporaries."""
    total = np.zeros(shape)
    for term in terms:
        total += term
    return total


def squared(M: Matrix) -> float:
    """|M|_F^2."""
    values = (M if isinstance(M, np.ndarray) else M.data).ravel(order="K")
    return float(values @ values)


def column_dots(M: Matrix, N: Matrix) -> Array:
    if isinstance(M, np.ndarray):
        return np.asarray(np.einsum("ij,ij->j", M, dense(N)))
    return M.multiply(N).T @ np.ones(M.shape[0])


def dense(M: Matrix) -> Array:
    return M if isinstance(M, np.ndarray) else np.asarray(M.toarray())


def widened(M: Array, columns: int) -> Array:
    """M with zero columns added, up to this many."""
    return M if M.shape[1] == columns else np.hstack([M, np.zeros((len(M), columns - M.shape[1]))])


@cache
def _triangle(size: int) -> tuple[Indices, Indices, Indices]:
    first, second = np.triu_indices(size)
    place = np.zeros((size, size), dtype=np.intp)
    place[first, second] = place[second, first] = np.arange(len(first))
    return first, second, place


@cache
def _identity(size: int) -> Array:
    return np.eye(size)


def outer_triangles(M: Array) -> Array:
    """Row i holds the upper triangle of m_i m_i'."""
    first, second, _ = _triangle(M.shape[1])
    columns = np.ascontiguousarray(M.T)
    products = columns[first]
    products *= columns[second]
    return products.T


def from_triangles(triangles: Array, size: int) -> Array:
    return np.take(triangles, _triangle(size)[2], axis=1).astype(np.float64, copy=False)


def solve_ridge(grams: Array, weight: float, right: Array) -> Array:
    """Row i of the result solves (G_i + weight I) x = right_i. `grams` is one (r, r) for all rows, or (rows, r, r)."""
    system = grams + weight * _identity(right.shape[1])
    try:
        if grams.ndim == 2:
            return np.asarray(right @ np.linalg.inv(system))
        return np.asarray(np.linalg.solve(system, right[:, :, None])[:, :, 0])
    except np.linalg.LinAlgError:
        # Only a diverging iterate swamps the ridge. The NaN reaches the root, which ends the run.
        return np.full(right.shape, np.nan)


def gram_root(gram: Array) -> tuple[Array, Array]:
    """For gram = L'L, the (k, r) matrix T and the (r, k) matrix B such that U = L B is orthonormal and L = U T.

    Columns are brought to one size first, so that a small column is kept and only a dependent one is lost.
    """
    sizes = np.sqrt(np.maximum(np.diag(gram), 0.0))
    sizes[sizes == 0] = 1.0
    values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
    keep = values > DEPENDENT_BELOW
    roots, vectors = np.sqrt(values[keep]), vectors[:, keep]
    return (vectors * roots).T * sizes, vectors / roots / sizes[:, None]


def nuclear_norm(gram_L: Array, Q: Array) -> float:
    """|L Q'|_* from L'L."""
    if not (np.isfinite(gram_L).all() and np.isfinite(Q).all()):
        return float("nan")
    return float(np.linalg.svd(Q @ gram_root(gram_L)[0].T, compute_uv=False).sum())


def orthonormal(M: Array) -> Array:
    """A basis of M's columns, with as many columns as M has rank."""
    once = M @ gram_root(M.T @ M)[1]
    return np.asarray(once @ gram_root(once.T @ once)[1])


def outside(basis: Array, M: Array) -> Array:
    """The part of M's columns at right angles to an orthonormal basis."""
    return np.asarray(M - basis @ (basis.T @ M))


def conjugate_gradients(apply: Callable[[Array], Array], right: Array, steps: int) -> Array:
    """A few steps towards the x with apply(x) = right, for a positive semidefinite operator."""
    x, residual, direction = np.zeros_like(right), right, right
    for _ in range(steps):
        image, size = apply(direction), squared(residual)
        curvature = float(np.vdot(direction, image))
        if size <= CG_TOLERANCE * squared(right) or curvature <= 0:
            break
        x, residual = x + size / curvature * direction, residual - size / curvature * image
        direction = residual + squared(residual) / size * direction
    return x
