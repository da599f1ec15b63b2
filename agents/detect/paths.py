"""The flows' paths, as the root sees them. Flows with the same path cannot be told apart, so here they are one flow."""

from collections.abc import Sequence
from itertools import islice
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from agents.messages import Message
from agents.types import Array, Indices, Matrix, Sparse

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


class Paths:
    def __init__(self, R: Sparse) -> None:
        self.twins = _same_paths(R)
        """For each flow here, the flows that it stands for."""
        self.firsts = np.array([twins[0] for twins in self.twins], dtype=int)
        self.flows, self.R = R.shape[1], csr_array(R[:, self.firsts])
        self.place = {flow: place for place, twins in enumerate(self.twins) for flow in twins}
        members = np.ones(len(self.place)), (list(self.place.values()), list(self.place))
        self.sums = csr_array(members, shape=(len(self.twins), self.flows))

    def summed(self, M: Array) -> Array:
        """From a row for each of all flows to one for each path."""
        return np.asarray(self.sums @ M)

    def for_all_flows(self, M: Array) -> Array:
        """The reverse. Twins get the same row, and a flow with no path gets 0."""
        whole = np.zeros((self.flows, *M.shape[1:]), M.dtype)
        whole[list(self.place)] = M[list(self.place.values())]
        return whole

    def path(self, place: int) -> Array:
        return np.asarray(self.R @ (np.arange(len(self.twins)) == place))

    def shortest_over(self, row: int) -> int | None:
        """A flow's own number."""
        crossing = self.R[[row]].indices
        return int(self.firsts[crossing[np.argmin(np.bincount(self.R.indices)[crossing])]]) if len(crossing) else None

    def alternatives(self, flow: int, places: Sequence[int]) -> tuple[int, ...]:
        """The flow's twins, and then the flows that have these paths."""
        others = (twin for place in (self.place[flow], *places) for twin in self.twins[place] if twin != flow)
        return tuple(islice(others, MOST_ALTERNATIVES))


def _same_paths(R: Sparse) -> list[list[int]]:
    """The flows that cross any link, grouped by path."""
    paths, groups = R.T.tocsr(), dict[bytes, list[int]]()
    for flow, span in enumerate(map(slice, paths.indptr[:-1], paths.indptr[1:])):
        if span.stop > span.start:
            groups.setdefault(paths.indices[span].tobytes() + paths.data[span].tobytes(), []).append(flow)
    return list(groups.values())
