"""The intercept of a `lasso` whose columns of Y have gaps in different rows.

R is centred once, on all rows. On the rows that one column has, its mean is then some m that is not quite zero, so that
column's mean holds <m, a> besides the intercept. The root solves roughly for a, from R'R, and takes that part out.
"""

from dataclasses import replace
from typing import Annotated

import numpy as np

from agents.messages import Message, Sum
from agents.model.gram_step import many_steps, routing_gram, times
from agents.model.linear import columns_differ, dense, squared
from agents.model.penalties import Penalty, make_penalty
from agents.model.problem import Choices
from agents.network.collectives import Collective, Tree
from agents.shard import Shard
from agents.types import Array, Indices, Matrix

FALL = 2.0
"""The rough solve's lambda falls by this factor, until it is the size of the noise."""
MOST_LEVELS = 30
EQUATIONS_FOR_AN_ENTRY = 2
"""What a non-zero of A takes from the residual's freedom: one to fit it, and about one to choose it."""
ROUNDING = 1e-9
"""A column of R is constant if centring leaves no more than this share of its square."""


class Gaps(Sum):
    differ: Annotated[bool, max]


class Moments(Sum):
    """Over each column's observed rows, with Y centred."""

    counts: Array
    sums_of_R: Array
    RY: Array
    YY: float


class Means(Message):
    targets: Array


def gaps_differ(tree: Tree, Y: Array) -> Collective[bool]:
    if Y.shape[1] == 1:
        return False
    return (yield from tree.all_reduce(Gaps(columns_differ(np.isnan(Y))))).differ


def corrected_for_gaps(tree: Tree, shard: Shard, R: Matrix, flows: Indices, choices: Choices) -> Collective[Choices]:
    """`R` is centred, and holds the columns `flows`."""
    assert choices.target_means is not None
    means, F = choices.target_means, shard.total_flows
    Y = dense(shard.Y) - means
    seen, Y = ~np.isnan(Y), np.nan_to_num(Y)
    sums, products = np.zeros((2, F, len(means)))
    sums[flows], products[flows] = R.T @ seen, R.T @ Y
    gram = yield from tree.reduce(routing_gram(R, flows, F, seen, len(means) if tree.is_private else 1))
    total = yield from tree.reduce(Moments(seen.sum(axis=0) * 1.0, sums, products, squared(Y)))
    if tree.is_root:
        m = total.sums_of_R / np.maximum(total.counts, 1)
        A = yield from _rough_solution(tree, gram.whole(), m, total, make_penalty(shard.options))
        means = means - (m * A).sum(axis=0)
    return replace(choices, target_means=(yield from tree.broadcast(Means, lambda: Means(means))).targets)


def _rough_solution(tree: Tree, raw: Array, m: Array, total: Moments, penalty: Penalty) -> Collective[Array]:
    """With R centred for each column of Y, and then brought to length 1. `raw` is R'R before that."""
    centred = raw - m.T[:, :, None] * total.sums_of_R.T[:, None, :]
    squares, raw_squares = (np.einsum("tii->i", each)[:, None] / len(raw) for each in (centred, raw))
    varies = squares > ROUNDING * raw_squares
    per_length = varies / np.sqrt(np.where(varies, squares, 1.0))
    RR, RY = centred * per_length * per_length.T, total.RY * per_length
    A: Array = np.zeros(RY.shape)
    gradient, weight = RY, float(np.abs(RY).max())
    for _ in range(MOST_LEVELS):
        weight /= FALL
        A = yield from many_steps(RR, A, gradient, penalty, weight, tree.rest)
        gradient = RY - times(RR, A)
        squared_residual = total.YY - np.vdot(A, RY + gradient)
        freedom = total.counts.sum() - EQUATIONS_FOR_AN_ENTRY * np.count_nonzero(A)
        if weight * weight * freedom <= squared_residual:
            break
    return np.asarray(A * per_length)
