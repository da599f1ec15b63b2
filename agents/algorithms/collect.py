"""The baseline: the rows are relayed up the tree to the root, which solves alone by `tree`'s sweeps, without a message.

Each agent then gets back Q and the rows of A that cross its subtree, and fits its own L.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, vstack

from agents.algorithms.tree import TreeAlgorithm
from agents.messages import Message, Sum
from agents.model.local import Local
from agents.model.routing import columns_for
from agents.shard import Questions, Shard, Steps
from agents.types import Array, Indices, Matrix


class Collect(TreeAlgorithm):
    """Only its name tells supervision to gather the rows. `supervision/collecting.py` does that."""


class Packed(Message):
    """A matrix, dense or else CSR."""

    values: Array
    indices: Indices | None = None
    starts: Indices | None = None

    @classmethod
    def of(cls, M: Matrix) -> "Packed":
        return cls(M) if isinstance(M, np.ndarray) else cls(M.data, M.indices, M.indptr)

    def unpacked(self, columns: int) -> Matrix:
        if self.starts is None:
            return self.values
        matrix: Matrix = csr_array((self.values, self.indices, self.starts), shape=(len(self.starts) - 1, columns))
        return matrix


class OwnRows(Message):
    rows: Indices
    Y: Packed
    flows: Indices
    R: Packed | None

    @classmethod
    def of(cls, local: Local) -> "OwnRows":
        R = None if local.R is None else Packed.of(local.R)
        return cls(local.shard.rows, Packed.of(local.shard.Y), local.flows, R)


class Relayed(Sum):
    each: tuple[OwnRows, ...]


class Solution(Message):
    Q: Array
    flows: Indices
    A: Array

    def on(self, flows: Indices) -> "Solution":
        kept = np.isin(self.flows, flows)
        return Solution(self.Q, self.flows[kept], self.A[kept])


def whole_shard(own: Shard, parts: Sequence[OwnRows]) -> Shard:
    """Of one agent that has all the rows, as they were prepared."""
    rows = np.concatenate([part.rows for part in parts])
    flows, order, R = np.unique(np.concatenate([part.flows for part in parts])), np.argsort(rows), None
    Y = _stacked([part.Y.unpacked(own.Y.shape[1]) for part in parts])[order]
    if own.R is not None:
        blocks = [columns_for(part.R.unpacked(len(part.flows)), part.flows, flows) for part in parts if part.R]
        R = _stacked(blocks)[order]
    options = replace(
        own.options, method="tree", steps=Steps(), questions=Questions(), share_anomalies=False, precision="float64"
    )
    return Shard(0, 1, (), rows[order], Y, flows, R, own.total_flows, options)


def _stacked(parts: Sequence[Matrix]) -> Matrix:
    dense = [part for part in parts if isinstance(part, np.ndarray)]
    whole: Matrix = np.vstack(dense) if len(dense) == len(parts) else csr_array(vstack(list(map(csr_array, parts))))
    return whole
