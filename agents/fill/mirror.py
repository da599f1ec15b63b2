"""In a table of hosts against hosts, the path back often says what the path out is."""

from typing import Annotated

import numpy as np

from agents.messages import Message, Sum, joined
from agents.network.collectives import Collective, Tree
from agents.types import Array, Indices, Mask

SYMMETRIC_FROM = 0.7
"""The correlation of X with its transpose. Below it, no reading leaves its agent."""


class Overlap(Sum):
    rows: int
    QL: Array
    LL: Array
    L: Array


class Symmetry(Message):
    symmetric: bool


class Cells(Sum):
    rows: Annotated[Indices, joined]
    columns: Annotated[Indices, joined]
    values: Annotated[Array, joined]

    def part(self, chosen: Mask) -> "Cells":
        return Cells(self.rows[chosen], self.columns[chosen], self.values[chosen])


class Climbing(Message):
    subtree: Indices
    """The rows that are held at the sender or below it."""
    cells: Cells
    """Those that are for other rows."""


def is_symmetric(tree: Tree, L: Array, Q: Array, columns: Indices) -> Collective[bool]:
    """`columns` are those that have the names of this agent's rows. The rows' and the columns' means are left out."""
    Q = Q - Q.mean(axis=0)

    def judge(total: Overlap) -> Symmetry:
        size = np.vdot(total.LL - np.outer(total.L, total.L) / total.rows, Q.T @ Q)
        return Symmetry(bool(np.vdot(total.QL, total.QL.T) > SYMMETRIC_FROM * size))

    return (
        yield from tree.decide(Overlap(len(L), Q[columns].T @ L, L.T @ L, L.sum(axis=0)), Symmetry, judge)
    ).symmetric


def reversed_paths(tree: Tree, Y: Array, rows: Indices, mirror: Indices) -> Collective[Array]:
    """For each of this agent's cells, the reading of the path back, or NaN. Each climbs only as far as it must."""
    places, columns = np.nonzero(~np.isnan(Y))
    cells, below = Cells(np.argsort(mirror)[columns], mirror[rows[places]], Y[places, columns]), []
    for child in tree.children:
        below.append((yield from tree.receive(child, Climbing)))
        cells += below[-1].cells
    subtree = np.concatenate([rows, *(branch.subtree for branch in below)])
    tree.send_up(Climbing(subtree, cells.part(~np.isin(cells.rows, subtree))))
    if tree.parent is not None:
        cells += yield from tree.receive(tree.parent, Cells)
    for child, branch in zip(tree.children, below, strict=True):
        tree.outbox.append((child, cells.part(np.isin(cells.rows, branch.subtree))))
    own, back = cells.part(np.isin(cells.rows, rows)), np.full(Y.shape, np.nan)
    back[np.searchsorted(rows, own.rows), own.columns] = own.values
    return back
