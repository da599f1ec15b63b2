"""Reweighted least squares for an `rpca` whose X dwarfs the lambdas.

With A at its best, the fit is Huber's loss of Y - X, which has no curvature wherever A is in use. A step that holds A
still reckons with a curvature of 1 there, so it moves a reading between X and A by less than one lambda. Where a few
rows are a million times the noise, that takes thousands of sweeps. Giving such an entry the weight lambda_l1 / |Y - X|
lets it move by a share of its own size instead.
"""

import numpy as np

from agents.model.linear import from_triangles, outer_triangles, solve_ridge
from agents.model.rows import Rows
from agents.types import Array

REWEIGHT_FROM = 1000
"""X's largest singular value, over lambda_nuclear. Below this, momentum does as well, and needs no Gram matrices."""
RELAXATION = 2
"""The weighted squares lie above Huber's loss, so a step up to twice as long as theirs still does not raise it."""


def weights_of(rows: Rows, E: Array, A: Array) -> Array:
    """For the residual E at the best A. They are zero in the gaps."""
    return rows.project(np.divide(E, RELAXATION * (E + A), out=np.ones(E.shape), where=A != 0))


def reweighted_L(rows: Rows, E: Array, A: Array, L: Array, Q: Array, weight: float) -> Array:
    grams = from_triangles(weights_of(rows, E, A) @ outer_triangles(Q), Q.shape[1])
    return np.asarray(L + solve_ridge(grams, weight, E @ Q - weight * L))
