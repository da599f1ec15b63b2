"""The baseline: the rows are relayed up the tree to the root, which solves alone by `tree`'s sweeps, without a message.

Each agent then gets back Q and the rows of A that cross its subtree, and fits its own L.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import sqrt

import numpy as np
from scipy.sparse import csr_array, vstack

from agents.algorithms.tree import TreeAlgorithm
from agents.messages import Message
from agents.model.linear import narrowed, squared
from agents.model.local import Local
from agents.model.routing import columns_for
from agents.shard import Questions, Shard, Steps
from agents.types import Array, Bits, Indices, Matrix


class Collect(TreeAlgorithm):
    """Only its name tells supervision to gather the rows. `supervision/collecting.py` does that."""


class Packed(Message):
    """Some rows of a matrix: its `values`, and where they are unless that is everywhere."""

    values: Array
    observed: Bits | None = None
    """Of dense rows with gaps."""
    indices: Indices | None = None
    starts: Indices | None = None
    """Of sparse rows, as in CSR."""

    @classmethod
    def of(cls, M: Matrix, single: bool) -> "Packed":
        """Without `single`, it is float32 only if that changes no value."""
        if not isinstance(M, np.ndarray):
            return cls(_narrowest(M.data, single), None, M.indices.astype(np.int32), M.indptr.astype(np.int32))
        if (observed := ~np.isnan(M)).all():
            return cls(_narrowest(M, single))
        return cls(_narrowest(M[observed], single), np.packbits(observed))

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in vars(self).values() if part is not None)

    def unpacked(self, shape: tuple[int, int]) -> Matrix:
        matrix: Matrix = self.values.astype(np.float64)
        if self.starts is not None:
            matrix = csr_array((matrix, self.indices, self.starts), shape=shape)
        elif self.observed is not None:
            matrix = np.full(shape, np.nan)
            matrix[np.unpackbits(self.observed, count=matrix.size).view(bool).reshape(shape)] = self.values
        return matrix


def _narrowest(values: Array, single: bool) -> Array:
    rounded = narrowed(values, True)
    return rounded if single or np.array_equal(rounded, values) else values


class Block(Message):
    """Some of one agent's rows."""

    rows: Indices
    Y: Packed
    rounding: float
    """The sum of the squares of what packing did to Y."""
    flows: Indices | None
    R: Packed | None
    """Its columns are the `flows`, of which each has an entry in these rows."""

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self.Y.nbytes + (0 if self.R is None else self.R.nbytes)


def blocks_of(local: Local, single: bool, size: float) -> list[Block]:
    """An agent's rows, in blocks of about `size` bytes or less. R is never rounded."""

    def block(part: slice) -> Block:
        Y, flows, R = local.shard.Y[part], None, None
        packed, exact = Packed.of(Y, single), Y[~np.isnan(Y)] if isinstance(Y, np.ndarray) else Y.data
        if local.R is not None:
            used = np.unique(local.R[part].nonzero()[1])
            flows, R = local.flows[used].astype(np.int32), Packed.of(local.R[part][:, used], single=False)
        return Block(local.shard.rows[part].astype(np.int32), packed, squared(exact - packed.values.ravel()), flows, R)

    whole, rows = block(slice(None)), len(local.shard.rows)
    if whole.nbytes <= size:
        return [whole]
    each = max(int(rows * size / whole.nbytes), 1)
    return [block(slice(first, first + each)) for first in range(0, max(rows, 1), each)]


def allowing_for_rounding(bound: float, blocks: Sequence[Block]) -> float:
    """A lower bound for the agents' own Y, from one for the Y that the blocks hold.

    The root of twice the objective is the length of a vector that has the residual as a part. So by the triangle
    inequality, it moves by no more than Y does, at any estimate and hence at the optimum.
    """
    moved = sqrt(sum(block.rounding for block in blocks))
    return max(sqrt(2 * bound) - moved, 0.0) ** 2 / 2 if moved and bound > 0 else bound


class Solution(Message):
    Q: Array
    flows: Indices
    A: Array

    def on(self, flows: Indices) -> "Solution":
        kept = np.isin(self.flows, flows)
        return Solution(self.Q, self.flows[kept], self.A[kept])


def whole_shard(own: Shard, blocks: Sequence[Block]) -> Shard:
    """Of one agent that has all the rows, as they were prepared."""
    rows = np.concatenate([block.rows for block in blocks]).astype(np.int64)
    order, R = np.argsort(rows), None
    Y = _stacked([block.Y.unpacked((len(block.rows), own.Y.shape[1])) for block in blocks])[order]
    flows = rows[order] if own.options.problem == "rpca" else np.zeros(0, np.int64)
    routed = [(len(block.rows), block.flows, block.R) for block in blocks if block.flows is not None and block.R]
    if routed:
        flows = np.unique(np.concatenate([used for _, used, _ in routed])).astype(np.int64)
        R = _stacked([columns_for(part.unpacked((n, len(used))), used, flows) for n, used, part in routed])[order]
    options = replace(
        own.options, method="tree", steps=Steps(), questions=Questions(), share_anomalies=False, precision="float64"
    )
    return Shard(0, 1, (), rows[order], Y, flows, R, own.total_flows, options)


def _stacked(parts: Sequence[Matrix]) -> Matrix:
    dense = [part for part in parts if isinstance(part, np.ndarray)]
    whole: Matrix = np.vstack(dense) if len(dense) == len(parts) else csr_array(vstack(list(map(csr_array, parts))))
    return whole
