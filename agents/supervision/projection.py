"""A candidate for `dual_bound` that proves an iterate of `anomalies` almost as soon as it is within the tolerance.

At the optimum, the residual meets these conditions as equations, with X = U S V':

    R_f' W_t = lambda_l1 sign(A_ft)   wherever A is in use,        U' W V = lambda_nuclear I

An iterate's residual E misses them by the square root of the objective's error, and the bound loses as much. The
nearest W that meets them loses only in proportion to the error itself. That W is E - R D - U K V', with D on A's
support, and the root finds D and K from the Gram matrix of [R U].
"""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from scipy.sparse import csr_array

from agents.messages import Message, Sum, joined
from agents.model.gram import Gram
from agents.model.linear import column_dots, conjugate_gradients, dense, narrowed
from agents.network.collectives import Collective
from agents.supervision.node import Node
from agents.supervision.spectrum import is_exact
from agents.types import Array, Indices, Mask

MOST_FLOWS = 1000
"""The root holds all of R'R."""
MOST_BYTES = 32
"""What one entry of A can add to a message. With every entry in use, a message must still arrive before a time-out."""
MOST_WORK = 8000
"""For each entry of A. A column takes the cube of its entries in use, and this much takes about eight sweeps."""
NEARLY_IN_USE = 0.9
"""Of lambda_l1. The root hears of the entries whose gradient is this large, since the projection may push them over."""
PASSES = 3
"""After each, the entries that were pushed over join the support, and those whose sign would turn leave it."""
RIDGE = 1e-4
"""Of the diagonal of R'R. A support's columns of R are often dependent."""
CORE_STEPS = 25
"""Of conjugate gradients, for K."""
BATCH = 1_000_000
"""The entries of the systems that are solved in one call."""


class InUse(Sum):
    by_column: Indices


class Conditions(Sum):
    """Entries of A, each from the one agent that is its row's home (see `agents.network.homes`)."""

    flows: Annotated[Indices, joined]
    columns: Annotated[Indices, joined]
    A: Annotated[Array, joined]
    gradient: Annotated[Array, joined]
    gram: Gram


class Correction(Message):
    flows: Indices
    columns: Indices
    D: Array
    K: Array


def can_project(node: Node) -> Collective[bool]:
    """Whether it is worth its cost. It goes only by what all agents know, so that all or none take part in the sum.

    With gaps, each column would need an R'R of its own. With few columns, R'R would cost as much as many sweeps.
    """
    local, survey, flows = node.local, node.survey, node.local.shard.total_flows
    suits = local.options.problem == "anomalies" and local.penalty.entrywise and not survey.gaps
    is_small = flows <= MOST_FLOWS and min(survey.rows, flows) <= survey.columns and is_exact(survey)
    if not (suits and is_small and MOST_BYTES * flows * survey.columns <= local.shard.timing.longest_message):
        return False
    in_use = (yield from node.tree.all_reduce(InUse(np.count_nonzero(node.sweeps.iterate().A, axis=0)))).by_column
    return bool(np.mean(in_use**3) <= MOST_WORK * flows)


def projected(node: Node, E: Array) -> Collective[Array]:
    tree, local, iterate, weight = node.tree, node.local, node.sweeps.iterate(), node.lambdas.lambda_nuclear
    assert local.R is not None
    # The sweeps keep Q's columns at right angles, and fit L so that E V is nearly lambda_nuclear U.
    V = iterate.Q / np.sqrt(np.maximum(column_dots(iterate.Q, iterate.Q), np.finfo(float).tiny))
    U, R = E @ V / weight, np.zeros((len(E), local.shard.total_flows))
    R[:, local.flows] = dense(local.R)

    G = yield from tree.reduce_to_homes(node.entries.correlate(E), node.entries, node.single)
    near = (iterate.A != 0) | (local.penalty.prox(G, NEARLY_IN_USE * node.lambdas.lambda_l1) != 0)
    rows, columns = near.nonzero()
    places = iterate.flows[rows].astype(np.int32), columns.astype(np.int32)
    values = narrowed(iterate.A[near], node.single), narrowed(G[near], node.single)
    total = yield from tree.reduce(Conditions(*places, *values, Gram.of(np.hstack([R, U]))))

    if tree.parent is None:
        found = tree.send_down((yield from _correction(node, total, V)))
    else:
        found = tree.send_down((yield from tree.receive(tree.parent, Correction)))
    D = csr_array((found.D, (found.columns, found.flows)), shape=(local.columns, R.shape[1]))
    return np.asarray(E - (D @ R.T).T - U @ found.K @ V.T)


def _correction(node: Node, total: Conditions, V: Array) -> Collective[Correction]:
    """Arrays have a row for each of the entries of A that the root has heard of, column by column."""
    penalty, lambdas, F = node.local.penalty, node.lambdas, node.local.shard.total_flows
    order, gram = np.lexsort((total.flows, total.columns)), total.gram.whole()
    flows, columns, A, G = total.flows[order], total.columns[order], total.A[order], total.gradient[order]
    RR, RU, UU, V_at = gram[:F, :F], gram[flows, F:], gram[F:, F:], V[columns]
    # Of the dual ball. A plug-in's penalty may be any multiple of `l1`.
    radius = lambdas.lambda_l1 * penalty.value(np.ones((1, 1)))

    signs, solved, changed = np.sign(A), np.zeros((len(A), 1 + len(UU))), np.ones(len(A), dtype=bool)
    for _ in range(PASSES):
        # The first condition gives D in terms of K. On the support of column t it is D = without_K - Z K V_t', where
        # R'R without_K is the gradient's excess and R'R Z = R'U. One solve gives both, side by side.
        solved[changed], right = 0, np.column_stack([G - radius * signs, RU])
        for batch in _batches(columns, changed & (signs != 0)):
            systems = RR[flows[batch][:, :, None], flows[batch][:, None, :]]
            solved[batch] = np.linalg.solve(systems * (1 + RIDGE * np.eye(batch.shape[1])), right[batch])
            yield from node.tree.rest()
        without_K, Z = solved[:, 0], solved[:, 1:]
        K = _core(UU, RU, V_at, without_K, Z, lambdas.lambda_nuclear)
        D = without_K - _row_dots(Z @ K, V_at)

        RRD = csr_array((D, (columns, flows)), shape=(len(V), F)) @ RR
        pushed_over = np.sign(penalty.prox(G - RRD[columns, flows] - _row_dots(RU @ K, V_at), lambdas.lambda_l1))
        before, signs = signs, np.where(signs == 0, pushed_over, signs * ((A + D) * signs >= 0))
        changed = np.isin(columns, columns[signs != before])
        if not changed.any():
            break
    return Correction(flows[D != 0], columns[D != 0], D[D != 0], K)


def _batches(columns: Indices, chosen: Mask) -> Iterator[Indices]:
    """The places of the chosen entries. Each row of a batch has those of one column of A."""
    places = np.flatnonzero(chosen)
    sizes = np.bincount(columns[places])[columns[places]]
    for size in np.unique(sizes):
        alike, most = places[sizes == size].reshape(-1, size), max(BATCH // size**2, 1)
        yield from (alike[first : first + most] for first in range(0, len(alike), most))


def _core(UU: Array, RU: Array, V_at: Array, without_K: Array, Z: Array, weight: float) -> Array:
    """K, from the second condition. U = E V / weight is not quite orthonormal, and to first order that condition is

    U' (E - W) V = weight (U'U - I) / 2
    """

    def taken_by(D: Array) -> Array:
        """U' R D V."""
        return RU.T @ (D[:, None] * V_at)

    wanted = weight * (UU - np.eye(len(UU))) / 2 - taken_by(without_K)
    return conjugate_gradients(lambda K: UU @ K - taken_by(_row_dots(Z @ K, V_at)), wanted, CORE_STEPS)


def _row_dots(M: Array, N: Array) -> Array:
    return column_dots(M.T, N.T)
