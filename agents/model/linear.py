"""Small dense linear algebra. Symmetric r x r matrices in bulk are kept as their upper triangles, one to a row."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache

import numpy as np
from scipy.linalg import blas, lapack

from agents.types import Array, Indices, Mask, Matrix

DEPENDENT_BELOW = 1e-13
"""An eigenvalue of a Gram matrix with unit diagonal that is this small is rounding, and not a direction."""
ORTHONORMAL_WITHIN = 1e-14
"""A basis that is off by no more than this rounding gains nothing from being made orthonormal a second time."""
FEW_OF_ALL = 8
"""Picking out eigenvectors pays if no more than one in this many is wanted."""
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


def gram_of(M: Array) -> Array:
    """M'M. For `M.T @ M` numpy picks a symmetric routine, which on a tall M of few columns is the slower one."""
    if not M.size:
        return np.zeros((M.shape[1], M.shape[1]))
    gram: Array = blas.dgemm(1.0, M, M, trans_a=True) if np.isfortran(M) else blas.dgemm(1.0, M.T, M.T, trans_b=True)
    return gram


def column_dots(M: Matrix, N: Matrix) -> Array:
    if isinstance(M, np.ndarray):
        return np.asarray(np.einsum("ij,ij->j", M, dense(N)))
    return M.multiply(N).T @ np.ones(M.shape[0])


def columns_differ(mask: Mask) -> bool:
    return bool((mask != mask[:, :1]).any())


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
    if not right.size:
        return np.zeros(right.shape)
    identity = _identity(right.shape[1])
    system = grams + weight * identity
    if grams.ndim == 2:
        # LAPACK directly, since numpy's checks cost several times as much as a system this small.
        *_, inverse, singular = lapack.dgesv(system, identity)
        if not singular:
            return np.asarray((inverse.T @ right.T).T if np.isfortran(right) else right @ inverse.T)
    else:
        with suppress(np.linalg.LinAlgError):
            return np.asarray(np.linalg.solve(system, right[:, :, None])[:, :, 0])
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


def largest_eigenvalues(gram: Array, count: int) -> tuple[Array, Array]:
    """At least the `count` largest, in rising order, with their vectors. A few cost less than half of what all do."""
    size = len(gram)
    if count * FEW_OF_ALL <= size and np.isfinite(gram).all():
        values, vectors, found, _, failed = lapack.dsyevr(gram, range="I", il=size - count + 1, iu=size, lower=True)
        # In a cluster of equal values it can find too few, and then nothing says that the largest is among them.
        if not failed and found == count:
            return values[:count], vectors[:, :count]
    return np.linalg.eigh(gram)


def orthonormal(M: Array) -> Array:
    """A basis of M's columns, with as many columns as M has rank."""
    once = M @ gram_root(gram_of(M))[1]
    gram = gram_of(once)
    if np.abs(gram - _identity(len(gram))).max(initial=0.0) <= ORTHONORMAL_WITHIN:
        return np.asarray(once)
    return np.asarray(once @ gram_root(gram)[1])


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
