"""The `edge` method's variables z, one block per neighbour, and the messages that relax them.

An agent's shared variable x stacks Q' on the rows of A that it keeps. A neighbour's block has the rows of x that
both hold. All blocks lie in one array, so a step costs a few array operations whatever the degree.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from agents.saving import saved
from agents.types import Array, Indices


@saved
@dataclass
class Exchange:
    spans: dict[int, tuple[int, int]]
    """Where each neighbour's block begins and ends."""
    sources: Indices
    """For each row of z, its row of x."""
    size: int
    """The rows of x."""
    alpha: Array
    z: Array
    """In the wire's precision, since it is only ever a mean of messages."""
    inbox: Array
    """The newest message from each neighbour."""
    unread: list[int]

    def __post_init__(self) -> None:
        places = np.arange(len(self.sources))
        self._adder = csr_array((np.ones(len(places), self.z.dtype), (self.sources, places)), (self.size, len(places)))

    @classmethod
    def of(cls, blocks: dict[int, tuple[Indices, Array]], alpha: Array, columns: int, dtype: Any) -> Self:
        """`blocks` gives each neighbour's rows of x and their z. `alpha` is (rows of x,)."""
        ends = np.cumsum([0, *(len(rows) for rows, _ in blocks.values())]).tolist()
        sources = np.concatenate([np.zeros(0, np.int64), *(rows for rows, _ in blocks.values())])
        z = np.concatenate([np.zeros((0, columns)), *(block for _, block in blocks.values())]).astype(dtype, order="C")
        spans = {m: (ends[place], ends[place + 1]) for place, m in enumerate(blocks)}
        return cls(spans, sources, len(alpha), alpha[sources, None].astype(dtype), z, np.zeros_like(z), [])

    def blocks(self) -> dict[int, tuple[Indices, Array]]:
        self._relax()
        return {m: (self.sources[start:end], self.z[start:end]) for m, (start, end) in self.spans.items()}

    def receive(self, sender: int, q: Array) -> bool:
        """False if the message does not fit, as when it is from before the rank grew."""
        start, end = self.spans[sender]
        if q.shape != (end - start, self.z.shape[1]):
            return False
        self.inbox[start:end] = q
        if sender not in self.unread:
            self.unread.append(sender)
        return True

    def _relax(self) -> None:
        """z_m += alpha (q - z_m), for each neighbour that has written."""
        everyone = len(self.unread) == len(self.spans)
        for start, end in [(0, len(self.z))] if everyone else (self.spans[m] for m in self.unread):
            z, change = self.z[start:end], self.inbox[start:end]
            change -= z
            change *= self.alpha[start:end]
            z += change
        self.unread = []

    def pull(self) -> Array:
        """sum_m z_m, in the shape of x."""
        self._relax()
        return np.asarray(self._adder @ self.z)

    def messages(self, twice_px: Array) -> dict[int, Array]:
        """2 p x - z_m for each neighbour."""
        q = np.take(twice_px, self.sources, axis=0)
        q -= self.z
        return {m: q[start:end] for m, (start, end) in self.spans.items()}
