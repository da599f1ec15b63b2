"""The root's step on X = L Q', from sums over the agents. The root never sees L itself."""

from dataclasses import dataclass

import numpy as np

from agents.model.linear import from_triangles, gram_root, outside, solve_ridge
from agents.types import Array

COORDINATE_PASSES = 3
"""Over the singular values. They are only weakly coupled, and the next sweep goes on from here."""
SINGLE_ROUNDING = 1e-6
"""The sums may have travelled as float32, so what is left below this share of them is not a direction."""


@dataclass(frozen=True)
class Factors:
    """X = (L M) Q', balanced: (L M)'(L M) = Q'Q = diag(values)."""

    M: Array
    Q: Array
    values: Array


def improve_Q(Q: Array, LL: Array, EL: Array, column_grams: Array | None, weight: float) -> Factors:
    """The best X for the agents' new L, with vanished columns dropped.

    Q is (T, r), LL = L'L, EL = E'L, and `column_grams` holds L'L per column where there are gaps.
    """
    T_L, B = gram_root(LL)
    if column_grams is None:
        # Without gaps, thresholding U'Z is the exact minimum over all X in the span of L.
        V, sizes, W = np.linalg.svd((EL + Q @ LL) @ B, full_matrices=False)
        B, values = B @ W.T, sizes - weight
    else:
        grams = from_triangles(column_grams, Q.shape[1])
        change = solve_ridge(grams, weight, EL - weight * Q)
        EL = EL - np.einsum("tij,tj->ti", grams, change)
        V, sizes, W = np.linalg.svd((Q + change) @ T_L.T, full_matrices=False)
        B = B @ W.T
        curvature = np.einsum("tij,ti,tj->ij", B.T @ grams @ B, V, V)
        values = _best_sizes(sizes, np.einsum("ti,ti->i", V, EL @ B) - weight, curvature)
    keep = values > 0
    roots = np.sqrt(values[keep])
    return Factors(np.ascontiguousarray(B[:, keep] * roots), np.ascontiguousarray(V[:, keep] * roots), values[keep])


def _best_sizes(sizes: Array, slope: Array, curvature: Array) -> Array:
    """Coordinate descent on the singular values alone. Ridge steps never quite empty a column; this does."""
    sizes, slope = sizes.copy(), slope.copy()
    for _ in range(COORDINATE_PASSES):
        for i in range(len(sizes)):
            change = max(-sizes[i], slope[i] / curvature[i, i]) if curvature[i, i] > 0 else -sizes[i]
            sizes[i] += change
            slope -= change * curvature[i]
    return sizes


def new_directions(basis: Array, LL: Array, EL: Array, probes: Array, EP: Array, least: float) -> tuple[Array, Array]:
    """Estimates, from below, of E's leading singular values and right vectors outside the spans of L and Q.

    `basis` is an orthonormal one of Q. With P = E probes, EP is E'P. Each sweep feeds the vectors back as
    probes, which makes this a subspace iteration. An eigenvalue of P'P counts as `least` or more, so that dividing
    by it does not magnify rounding.
    """
    B = gram_root(LL)[1]
    EU = EL @ B
    EP = EP - EU @ (EU.T @ probes)
    PP = probes.T @ EP
    values, vectors = np.linalg.eigh((PP + PP.T) / 2)
    keep = values > SINGLE_ROUNDING * (values.max(initial=0.0) + np.square(EU.T @ probes).sum())
    image = outside(basis, EP @ (vectors[:, keep] / np.sqrt(np.maximum(values[keep], least))))
    V, sizes, _ = np.linalg.svd(image, full_matrices=False)
    return sizes, V
