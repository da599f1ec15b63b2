"""Who keeps which rows of A in the `edge` method."""

import numpy as np

from agents.node import Node
from agents.sums.stage import Procedure, ask, stage
from agents.types import Array, Body


@stage()
def holdings(node: Node, _: Body, replies: list[Body]) -> Body:
    held = np.zeros(node.shard.total_flows, dtype=bool)
    held[node.shard.flows] = True
    own = [node.shard.index, node.parent, node.neighbours, np.packbits(held)]
    return {"agents": [own, *(entry for reply in replies for entry in reply["agents"])]}


def choose_keepers(node: Node) -> Procedure[Array]:
    """An (agents, flows) bit matrix, packed by row.

    A row is kept by its holders. If they are not connected among themselves, the agents on the tree's paths
    between them keep it too, as relays.
    """
    entries = (yield from ask(holdings()))["agents"]
    keep = np.zeros((node.shard.agents, node.shard.total_flows), dtype=bool)
    for n, _, _, held in entries:
        keep[n] = np.unpackbits(held, count=keep.shape[1])
    reached = np.zeros_like(keep)
    reached[keep.argmax(axis=0), np.arange(keep.shape[1])] = True
    reached &= keep
    count = -1
    while count < (count := int(reached.sum())):
        for n, _, neighbours, _ in entries:
            reached[n] |= keep[n] & reached[neighbours].any(axis=0)
    split = np.flatnonzero((reached != keep).any(axis=0))
    below = keep[:, split].astype(np.int64)
    holders = below.sum(axis=0)
    # Entries come parents first, so in reverse each subtree is complete before it is added to its parent.
    for n, parent, _, _ in reversed(entries[1:]):
        crossing = split[(below[n] > 0) & (below[n] < holders)]
        keep[n, crossing] = keep[parent, crossing] = True
        below[parent] += below[n]
    return np.packbits(keep, axis=1)
