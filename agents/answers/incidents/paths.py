"""The flows' paths, as the root sees them. Flows with the same path cannot be told apart, so here they are one flow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from agents.messages import Message
from agents.model.findings import Incident
from agents.types import Array, Indices, Mask, Matrix, Sparse

MOST_ALTERNATIVES = 8


class Entries(Message):
    """Of a sparse matrix."""

    rows: Indices
    columns: Indices
    values: Array

    @classmethod
    def of(cls, M: Matrix, rows: Indices, columns: Indices) -> Self:
        stored = csr_array(M).tocoo()
        return cls(rows[stored.row], columns[stored.col], stored.data)

    @classmethod
    def joined(cls, parts: Sequence[Self], shape: tuple[int, int]) -> Sparse:
        rows, columns, values = (np.concatenate([getattr(part, name) for part in parts]) for name in vars(parts[0]))
        matrix: Sparse = csr_array((values, (rows, columns)), shape=shape)
        return matrix


@dataclass(frozen=True)
class Paths:
    R: Sparse | None
    """With each row in units of its own deviation. None if each row is a flow."""
    twins: list[list[int]]
    """For each flow here, the flows that it stands for."""
    unit: Array
    """(L, 1): each row's deviation."""

    @classmethod
    def of(cls, parts: Sequence[Entries], rows: Indices, flows: int, unit: Array) -> Self:
        """`parts` are the agents' rows of R, of which `rows` are kept. Without an R there are none."""
        if not parts:
            return cls(None, [[row] for row in rows.tolist()], unit)
        R = Entries.joined(parts, (int(rows.max()) + 1, flows))[rows]
        twins = _same_paths(R)
        return cls(R[:, [group[0] for group in twins]].multiply(1 / unit).tocsr(), twins, unit)

    @property
    def firsts(self) -> list[int]:
        return [twins[0] for twins in self.twins]

    @property
    def flow_unit(self) -> Array:
        """Brings a flow's size to the units of the rows that were given."""
        return self.unit if self.R is None else np.ones((1, 1))

    def loads(self, sizes: Array) -> Array:
        """What these moves of the flows do to each row, both in the units that were given."""
        return np.asarray(sizes if self.R is None else self.R @ sizes * self.unit[:, 0])

    def path(self, flow: int) -> Array:
        return self.loads((np.arange(len(self.twins)) == flow).astype(float))

    def clearest(self, flow: int, read: Mask) -> int:
        """The row that shows a move of this flow best, if possible among those that were read."""
        clarity = np.abs(self.path(flow)) / self.unit[:, 0]
        return int(np.argmax(clarity * read if (clarity * read).any() else clarity))

    def shortest_over(self, row: int) -> int | None:
        if self.R is None:
            return row
        crossing = self.R[[row]].indices
        return int(crossing[np.argmin(np.bincount(self.R.indices)[crossing])]) if len(crossing) else None

    def named(self, event: Incident) -> Incident:
        """With the flows' own numbers, and its twins among the alternatives."""
        flow, *others = (twin for one in (event.flow, *event.alternatives) for twin in self.twins[one])
        return replace(event, flow=flow, alternatives=tuple(others[:MOST_ALTERNATIVES]))

    def for_all_flows(self, values: Array, flows: int) -> Array:
        whole = np.zeros((flows, values.shape[1]), np.float32)
        for twins, row in zip(self.twins, values, strict=True):
            whole[twins] = row
        return whole


def _same_paths(R: Sparse) -> list[list[int]]:
    """The flows that cross any link, grouped by path."""
    paths, groups = R.T.tocsr(), dict[bytes, list[int]]()
    for flow, span in enumerate(map(slice, paths.indptr[:-1], paths.indptr[1:])):
        if span.stop > span.start:
            groups.setdefault(paths.indices[span].tobytes() + paths.data[span].tobytes(), []).append(flow)
    return list(groups.values())
