"""Low-rank fits to a table with gaps whose rows are spread over the agents, by alternating sums on the tree.

`unshrunk` is probabilistic PCA: row i is W z_i plus noise, with z_i standard normal. The noise and each column's weight
are learnt with W, so a strong component keeps its size and a weak one fades, with no lambda to choose.
"""

from functools import partial

import numpy as np

from agents.messages import Message, Sum
from agents.model.linear import from_triangles, narrowed, outer_triangles, solve_ridge, squared
from agents.model.rows import Rows
from agents.network.collectives import Collective, Tree
from agents.types import Array

FIRST_NOISE = 0.1
"""The first guess at the noise, as a share of the mean square."""
LEAST_NOISE = 1e-5
"""The sums travel as float32, which cannot show a smaller share."""
FAINTEST = 1e-9
"""Of the strongest component. It keeps a faded one from making the prior singular."""


class Factor(Message):
    W: Array
    noise: float


class Moments(Sum):
    rows: int
    observed: int
    squares: float
    zz: Array
    """The sum of E[z z'] over all rows."""
    by_column: Array
    """The same over the rows observed in each column, as triangles."""
    products: Array


class Ridges(Sum):
    grams: Array
    products: Array


def unshrunk(tree: Tree, M: Array, start: Factor, rounds: int) -> Collective[tuple[Array, Factor]]:
    """The fit, and the factor to start another from. M has NaN at its gaps, and entries of about 1."""
    seen, M, factor = ~np.isnan(M) * 1.0, np.nan_to_num(M), start
    rank, upper = start.W.shape[1], np.triu_indices(start.W.shape[1])
    for done in range(rounds + 1):
        W = factor.W.astype(np.float64)
        covariances = np.linalg.inv(from_triangles(seen @ outer_triangles(W), rank) / factor.noise + np.eye(rank))
        z = (covariances @ (M @ W / factor.noise)[:, :, None])[:, :, 0]
        if done == rounds:
            break
        zz = covariances + z[:, :, None] * z[:, None]
        by_column = narrowed(seen.T @ zz[:, *upper], True), narrowed(M.T @ z, True)
        own = Moments(len(M), int(seen.sum()), squared(M), zz.sum(axis=0), *by_column)
        factor = yield from tree.decide(own, Factor, partial(_improved, factor))
    return z @ W.T, factor


def _improved(factor: Factor, total: Moments) -> Factor:
    """W's posterior mean, with its own covariance as the prior; then a change of basis that makes z standard again."""
    W, noise, rank = factor.W.astype(np.float64), factor.noise, factor.W.shape[1]
    H, prior = from_triangles(total.by_column, rank), W.T @ W / len(W)
    prior += (FAINTEST * np.trace(prior) + np.finfo(np.float32).tiny) * np.eye(rank)
    doubt = np.linalg.inv(H / noise + np.linalg.inv(prior))
    W = (doubt @ (total.products / noise)[:, :, None])[:, :, 0]
    misfit = total.squares - 2 * np.vdot(W, total.products) + np.vdot(H, doubt + W[:, :, None] * W[:, None])
    noise = max(misfit, LEAST_NOISE * total.squares) / max(total.observed, 1) or 1.0
    return Factor(W @ np.linalg.cholesky(total.zz / total.rows), float(noise))


def first_factor(basis: Array, rank: int) -> Factor:
    """These columns, and then cosines, which suit whatever is smooth in time."""
    slots = (np.arange(len(basis)) + 0.5) / len(basis)
    W = np.linalg.qr(np.hstack([basis, np.cos(np.pi * np.outer(slots, np.arange(rank)))])[:, :rank])[0]
    return Factor(W * np.sqrt(len(W) / np.arange(1, W.shape[1] + 1) ** 2), FIRST_NOISE)


def shrunk(tree: Tree, Y: Array, Q: Array, weight: float, rounds: int) -> Collective[Array]:
    """(P1)'s X for these rows, from the Q of nearly the same rows."""
    rows = Rows(Y)

    def next_Q(total: Ridges) -> Factor:
        return Factor(solve_ridge(from_triangles(total.grams, Q.shape[1]), weight, total.products), 0.0)

    for _ in range(rounds * bool(Q.shape[1])):
        L = rows.solve_L(rows.Y, Q, weight)
        Q = (yield from tree.decide(Ridges(rows.column_grams(L), rows.Y.T @ L), Factor, next_Q)).W
    return rows.solve_L(rows.Y, Q, weight) @ Q.T
