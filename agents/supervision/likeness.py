"""Whether a `lasso`'s regressors are so alike that plain steps crawl, and seem settled long before they are."""

import numpy as np

from agents.messages import Sum
from agents.model.linear import column_dots, squared
from agents.network.collectives import Collective, Tree
from agents.types import Array, Indices, Matrix

ALIKE_FROM = 0.75
"""The share of their variance in the leading principal components."""
LEADING_SHARE, MOST_LEADING = 0.25, 20
"""Of all components. In those, many independent regressors have under two thirds of their variance."""


class ByRegressor(Sum):
    values: Array


class Variance(Sum):
    explained: float


def are_alike(tree: Tree, R: Matrix, flows: Indices, shape: tuple[int, int]) -> Collective[bool]:
    """`R` is one agent's rows of the whole `shape`, in the columns `flows`. One step of subspace iteration finds the
    components, so the share is a little too low."""
    rows, total = shape
    squares = np.bincount(flows, column_dots(R, R), total).astype(float)
    squares = (yield from tree.all_reduce(ByRegressor(squares))).values
    used = int(np.count_nonzero(squares))
    if not (leading := min(int(LEADING_SHARE * min(rows, used)), MOST_LEADING)):
        return False
    per_length = 1 / np.sqrt(np.where(squares > 0, squares, np.inf))[flows, None]
    probes, own = np.random.default_rng(0).standard_normal((total, leading)), np.zeros((total, leading))
    own[flows] = per_length * (R.T @ (R @ (per_length * probes[flows])))
    components = np.linalg.qr((yield from tree.all_reduce(ByRegressor(own))).values)[0]
    variance = yield from tree.all_reduce(Variance(squared(R @ (per_length * components[flows]))))
    return bool(variance.explained > ALIKE_FROM * used)
