"""A home for each row of A: the lowest common ancestor, in the tree, of the agents whose data it touches.

Sums for a row climb no higher than its home, and its new values come down from there. The agents on the way hold a
copy, called a ghost row. So an agent handles only the flows that cross its part of the network.
"""

import numpy as np

from agents.messages import Message
from agents.model.entries import AllEntries
from agents.model.local import Local
from agents.model.routing import curvature_bound
from agents.network.collectives import Collective, Tree
from agents.types import Array, Indices, Mask


class SubtreeFlows(Message):
    flows: Indices
    curvature: Array
    """The subtree's terms of |R|' |R| 1."""


class AlsoOutside(Message):
    """Which of the subtree's flows also touch an agent outside it."""

    flows: Mask


def find_homes(tree: Tree, local: Local) -> Collective[tuple[AllEntries, int]]:
    """This agent's rows of A, and the number of flows that touch its subtree."""
    if local.R is None:
        return AllEntries(local, local.flows, len(local.flows), [], np.ones((len(local.flows), 1))), 0
    branches = [SubtreeFlows(local.flows, curvature_bound(local.R))]
    for child in tree.children:
        branches.append((yield from tree.receive(child, SubtreeFlows)))
    flows, where = np.unique(np.concatenate([branch.flows for branch in branches]), return_inverse=True)
    curvature = np.bincount(where, np.concatenate([branch.curvature for branch in branches]), len(flows)).astype(float)
    tree.send_up(SubtreeFlows(flows, curvature))

    is_ghost = np.zeros(len(flows), dtype=bool)
    if tree.parent is not None:
        is_ghost = (yield from tree.receive(tree.parent, AlsoOutside)).flows
    in_several = is_ghost | (np.bincount(where, minlength=len(flows)) > 1)
    is_home = ~is_ghost & (in_several | np.isin(flows, local.flows))
    order = np.concatenate([np.flatnonzero(is_home), np.flatnonzero(is_ghost)])
    position = np.zeros(len(flows), dtype=np.int64)
    position[order] = np.arange(len(order))
    below: list[Indices] = []
    for child, branch in zip(tree.children, branches[1:], strict=True):
        theirs = np.searchsorted(flows, branch.flows)
        tree.outbox.append((child, AlsoOutside(in_several[theirs])))
        below.append(position[theirs[in_several[theirs]]])
    return AllEntries(local, flows[order], int(is_home.sum()), below, curvature[is_home, None]), len(flows)
