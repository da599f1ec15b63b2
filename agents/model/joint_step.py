"""A step on A that lets L follow it.

A row of A that moves by u' Q', while L moves the opposite way along R's column, leaves the fit as it is. Only the
penalties resist, so plain steps crawl that way wherever a row of A is in use in most columns. This step takes each
row's u as a further variable. For the move D = A - H, a step size s and a gradient G, it lowers

    |D - u' Q'|^2 / 2 s + lambda_nuclear |u|^2 / 2 s - <G, D> + lambda_l1 penalty(A)

by a plain step, then a reweighted least-squares step on u, and then a plain step again.
"""

import numpy as np

from agents.model.entries import ActiveSet, AllEntries
from agents.model.linear import from_triangles, outer_triangles, solve_ridge
from agents.types import Array


def drift_of(
    entries: AllEntries | ActiveSet, V: Array, plain: Array, H: Array, Q: Array, gamma: Array, weight: float
) -> Array:
    """A matrix U with each home row's u. The plain step was from H to `plain`, which is prox(V).

    `gamma` is each column's share of 1 / s. An entry resists u only as far as the prox has shrunk it.
    """
    gamma, ridge = gamma[:, None], weight * float(gamma.sum()) / len(gamma)
    products = outer_triangles(Q) * gamma
    unshrunk = np.divide(plain, V, out=np.zeros(V.shape), where=plain != 0)
    grams = from_triangles(products.sum(axis=0) - entries.times(unshrunk, products), Q.shape[1])
    return solve_ridge(grams, ridge, entries.times(plain - H, gamma * Q))
