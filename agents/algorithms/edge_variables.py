"""The `edge` algorithm's variables z_m. They lie in one array, so a step costs a few operations whatever the degree."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from agents.saving import saved
from agents.types import Array, Indices, Sparse


@saved
class Block(NamedTuple):
    """One neighbour's z, for the rows of x that both ends keep."""

    rows: Indices
    z: Array


@saved
@dataclass
class EdgeVariables:
    spans: dict[int, tuple[int, int]]
    """Where each neighbour's block begins and ends."""
    rows: Indices
    """For each row of z, its row of x."""
    size: int
    """The number of rows of x."""
    alpha: Array
    z: Array
    """In the messages' precision, since it is only ever a mean of messages."""

    def __post_init__(self) -> None:
        places, ones = np.arange(len(self.rows)), np.ones(len(self.rows), self.z.dtype)
        self._adder: Sparse = csr_array((ones, (self.rows, places)), (self.size, len(places)))
        self.degrees = np.bincount(self.rows, minlength=self.size)[:, None]
        """For each row of x, how many neighbours share it."""

    @classmethod
    def of(cls, blocks: Mapping[int, Block], alpha: Array, x: Array) -> Self:
        """`alpha` has an entry for each row of `x`, which lends its shape and its precision."""
        ends = np.cumsum([0, *(len(block.rows) for block in blocks.values())]).tolist()
        rows = np.concatenate([np.zeros(0, np.int64), *(block.rows for block in blocks.values())])
        z = np.concatenate([x[:0], *(block.z for block in blocks.values())]).astype(x.dtype, order="C")
        spans = {m: (ends[place], ends[place + 1]) for place, m in enumerate(blocks)}
        return cls(spans, rows, len(x), alpha[rows, None].astype(x.dtype), z)

    def blocks(self) -> dict[int, Block]:
        return {m: Block(self.rows[start:end], self.z[start:end]) for m, (start, end) in self.spans.items()}

    def relax(self, q: Mapping[int, Sequence[Array]]) -> None:
        """z_m += alpha (q_m - z_m). Each q_m comes in blocks of rows."""
        if q and len(q) == len(self.spans):
            parts = [(np.concatenate([block for m in self.spans for block in q[m]]), slice(None))]
        else:
            parts = [(np.concatenate(q[m]), slice(*self.spans[m])) for m in q]
        for change, span in parts:
            change -= self.z[span]
            change *= self.alpha[span]
            self.z[span] += change

    def total(self) -> Array:
        """sum_m z_m, in the shape of x."""
        return self._adder @ self.z

    def subtracted_from(self, x: Array) -> dict[int, Array]:
        """x - z_m for each neighbour, on the rows that it shares."""
        differences = np.take(x, self.rows, axis=0)
        differences -= self.z
        return {m: differences[start:end] for m, (start, end) in self.spans.items()}
