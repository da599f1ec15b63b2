"""Arrays that travel in few bits: as whole multiples of a step that all agents know, compressed.

Whole numbers add exactly, so a sum over the tree has only the rounding that each agent put into its own term.
"""

import zlib
from collections.abc import Iterator
from math import prod
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from agents.messages import Sum
from agents.model.linear import narrowed
from agents.model.problem import Survey
from agents.types import Array, Bits

MOST_STEPS = 2.0**40
"""A value is clipped to so many steps, so that the sum over millions of agents cannot overflow."""
ROUND_FROM = 100
"""Readings for each agent and column. With fewer, packing a message would take longer than computing it."""
ERROR_VARIANCE = 1 / 12
"""Of rounding to a whole number."""


def is_worth_packing(survey: Survey) -> bool:
    return survey.agents > 1 and survey.observed >= ROUND_FROM * survey.agents * survey.columns


class FixedPoint(Sum):
    packed: Bits
    shape: tuple[int, ...]
    steps: Array
    """One for all, or one for each column."""

    @classmethod
    def of(cls, M: Array, steps: Array) -> Self:
        counts = np.nan_to_num(np.rint(M / steps)).clip(-MOST_STEPS, MOST_STEPS)
        return cls(_pack(counts.astype(np.int64)), M.shape, steps)

    def counts(self) -> NDArray[np.int64]:
        size = prod(self.shape)
        planes = np.frombuffer(zlib.decompressobj().decompress(self.packed.tobytes(), 8 * size + 1), np.uint8)
        digits = np.zeros((size, 8), np.uint8)
        for place, plane in enumerate(planes.reshape(-1, size) if size else ()):
            digits[:, place] = plane
        folded = digits.view("<i8").reshape(self.shape[::-1]).T
        return np.asarray((folded >> 1) ^ -(folded & 1))

    def values(self) -> Array:
        return np.asarray(self.counts() * self.steps)

    def __add__(self, other: Self) -> Self:
        return type(self)(_pack(self.counts() + other.counts()), self.shape, self.steps)

    def summands(self) -> list[NDArray[Any]]:
        return [self.counts()]

    def with_summands(self, totals: Iterator[NDArray[Any]]) -> Self:
        return type(self)(_pack(next(totals)), self.shape, self.steps)


def _pack(counts: NDArray[np.int64]) -> Bits:
    """The sign goes to the lowest bit. Then come all the lowest bytes, column by column, and then the next, so that
    bytes of like size lie together for the Huffman code."""
    folded = ((counts << 1) ^ (counts >> 63)).astype("<i8", copy=False).ravel(order="F")
    width = (int(folded.max(initial=0)).bit_length() + 7) // 8
    packer, parts = zlib.compressobj(strategy=zlib.Z_RLE), list[bytes]()
    for plane in folded.view(np.uint8).reshape(-1, 8).T[:width]:
        parts += packer.compress(plane.tobytes()), packer.flush(zlib.Z_BLOCK)
    return np.frombuffer(b"".join([*parts, packer.flush()]), np.uint8)


class Bulk(Sum):
    """An array in one of its two forms. The floats are added in place: each agent makes its own for the message."""

    floats: Array | None = None
    fixed: FixedPoint | None = None

    @classmethod
    def of(cls, M: Array, single: bool, steps: Array | None) -> Self:
        return cls(narrowed(M, single)) if steps is None else cls(fixed=FixedPoint.of(M, steps))

    def values(self) -> Array:
        if self.fixed is not None:
            return self.fixed.values()
        assert self.floats is not None
        return self.floats.astype(np.float64, copy=False)

    def __add__(self, other: Self) -> Self:
        if self.fixed is not None and other.fixed is not None:
            return type(self)(fixed=self.fixed + other.fixed)
        assert self.floats is not None and other.floats is not None
        np.add(self.floats, other.floats, out=self.floats)
        return self

    def summands(self) -> list[NDArray[Any]]:
        return [np.asarray(self.floats)] if self.fixed is None else self.fixed.summands()
