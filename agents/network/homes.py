"""A home for each row of A: the lowest common ancestor, in the tree, of the agents whose data it touches.

Sums for a row climb no higher than its home, and its new values come down from there. The agents on the way hold a
copy, called a ghost row. So an agent handles only the flows that cross its part of the network.

In a private run a sum over fewer than all agents may not be read, so there the root is every row's home.
"""

import numpy as np

from agents.messages import Message, UnlikeSum
from agents.model.entries import AllEntries
from agents.model.linear import column_dots
from agents.model.local import Local
from agents.model.routing import curvature_bound
from agents.network.collectives import Collective, Tree
from agents.types import Array, Indices, Mask


class SubtreeFlows(Message):
    flows: Indices
    row_sums: Array
    """The subtree's terms of |R|' |R| 1."""
    diagonal: Array
    """And of the diagonal of R'R."""


class AlsoOutside(Message):
    """Which of the subtree's flows also touch an agent outside it."""

    flows: Mask
    crowding: float
    """The largest `_crowding` of any flow."""


class Curvatures(UnlikeSum):
    """As in `SubtreeFlows`, for all flows."""

    row_sums: Array
    diagonal: Array


def find_homes(tree: Tree, local: Local) -> Collective[tuple[AllEntries, int]]:
    """This agent's rows of A, and the number of flows that touch its subtree."""
    if local.R is None:
        ones = np.ones((len(local.flows), 1))
        return AllEntries(local, local.flows, len(local.flows), [], ones, ones), 0
    branches = [SubtreeFlows(local.flows, curvature_bound(local.R), column_dots(local.R, local.R))]
    if tree.is_private:
        return (yield from _at_the_root(tree, local, branches[0]))
    for child in tree.children:
        branches.append((yield from tree.receive(child, SubtreeFlows)))
    flows, where = np.unique(np.concatenate([branch.flows for branch in branches]), return_inverse=True)
    row_sums = np.bincount(where, np.concatenate([branch.row_sums for branch in branches]), len(flows)).astype(float)
    diagonal = np.bincount(where, np.concatenate([branch.diagonal for branch in branches]), len(flows)).astype(float)
    tree.send_up(SubtreeFlows(flows, row_sums, diagonal))

    crowding = _crowding(row_sums, diagonal, local.shard.total_flows)
    above = AlsoOutside(np.zeros(len(flows), dtype=bool), float(crowding.max(initial=1.0)))
    if tree.parent is not None:
        above = yield from tree.receive(tree.parent, AlsoOutside)
    is_ghost = above.flows
    in_several = is_ghost | (np.bincount(where, minlength=len(flows)) > 1)
    is_home = ~is_ghost & (in_several | np.isin(flows, local.flows))
    order = np.concatenate([np.flatnonzero(is_home), np.flatnonzero(is_ghost)])
    position = np.zeros(len(flows), dtype=np.int64)
    position[order] = np.arange(len(order))
    below: list[Indices] = []
    for child, branch in zip(tree.children, branches[1:], strict=True):
        theirs = np.searchsorted(flows, branch.flows)
        tree.outbox.append((child, AlsoOutside(in_several[theirs], above.crowding)))
        below.append(position[theirs[in_several[theirs]]])
    # Scaled up to the largest crowding, the geometric mean is nowhere below the row sums, so it is a bound too.
    curvature = (row_sums / crowding * above.crowding)[is_home, None]
    return AllEntries(local, flows[order], int(is_home.sum()), below, curvature, row_sums[is_home, None]), len(flows)


def _at_the_root(tree: Tree, local: Local, own: SubtreeFlows) -> Collective[tuple[AllEntries, int]]:
    count = local.shard.total_flows
    spread = (np.bincount(own.flows, terms, count).astype(float) for terms in (own.row_sums, own.diagonal))
    total = yield from tree.all_reduce(Curvatures(*spread))
    flows = np.flatnonzero(total.row_sums)
    homes = flows if tree.is_root else flows[:0]
    row_sums, crowding = total.row_sums[homes], _crowding(total.row_sums[homes], total.diagonal[homes], count)
    curvature, below = row_sums / crowding * crowding.max(initial=1.0), [np.arange(len(flows))] * len(tree.children)
    return AllEntries(local, flows, len(homes), list(below), curvature[:, None], row_sums[:, None]), len(flows)


def _crowding(row_sums: Array, diagonal: Array, flows: int) -> Array:
    """For each flow, its row sum of |R|' |R| over the geometric mean of that and its entry on the diagonal.

    The row sums suit a move of all flows at once, and the diagonal a move of one. The mean suits a sparse move.
    It is capped at sqrt(flows), the most that columns of one size can reach. A tiny column would go far beyond that,
    and slow all the rest.
    """
    ratio = np.divide(row_sums, diagonal, out=np.full(len(diagonal), float(flows)), where=diagonal * flows > row_sums)
    return np.asarray(np.sqrt(ratio))
