"""A `Sum` as masked whole numbers, of which only the total over all agents can be read.

Each column of a matrix, each vector and each single number has a scale: an exponent e that all agents know. Its
entries travel as multiples of a step, in a ring that holds totals of up to 2^e. With them goes a gauge, the power of
two above the agent's largest entry, which is masked and summed too. The summed gauges bound the total, so the root
knows for certain whether it overflowed or kept too few digits. If so it sends better scales, and the agents try again.

A small sum is first tried at the scales that suited the last of its kind. Any other begins with the gauges alone.
"""

import secrets
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from agents.messages import Message, Sum
from agents.types import Bits, Indices, Mask

if TYPE_CHECKING:
    from agents.network.masks import Masks, Words

S = TypeVar("S", bound=Sum)
Stage = Literal["gauges", "terms", "done"]

RING_BITS = {"float32": 40, "float64": 64}
"""What an entry of each type takes on the wire."""
KEPT_BITS = {"float32": 24, "float64": 53}
"""The least that a total keeps below its bound. Whole numbers are exact, in as many bytes as their total needs."""
BELOW = 36
"""A gauge tells apart the exponents down to so far below the scale."""
ABOVE = 12
"""And up to so far above it. That leaves 16 bits of its word for adding up the agents."""
GUESS_UP_TO = 4096
"""Entries. For more, a wrong guess at the scales would cost more than a trip through the tree."""


class Masked(Message):
    """The sum of a subtree's masked words, each cut to the bytes of its ring."""

    digits: Bits


class Scales(Message):
    """What the agents send next, and at which scales. Once a sum is done, they are the guess for the next."""

    stage: Stage
    exponents: Indices


@dataclass(frozen=True)
class _Layout:
    """Of a sum's terms, laid end to end by columns. The arrays have one entry for each column."""

    widths: list[int]
    """For each term, its number of columns."""
    lengths: Indices
    starts: Indices
    whole: Mask
    ring_bits: Indices
    spare_bits: Indices


@lru_cache(256)
def _layout(forms: tuple[tuple[tuple[int, ...], np.dtype[Any]], ...]) -> _Layout:
    widths = [0 if not prod(shape) else shape[-1] if len(shape) > 1 else 1 for shape, _ in forms]
    lengths = np.repeat([prod(shape) // max(width, 1) for (shape, _), width in zip(forms, widths, strict=True)], widths)
    ring, kept = (np.repeat([bits.get(dtype.name, 0) for _, dtype in forms], widths) for bits in (RING_BITS, KEPT_BITS))
    return _Layout(widths, lengths, np.cumsum(lengths) - lengths, ring == 0, ring, ring - kept - 1)


class MaskedSums:
    """An agent's side of one epoch's sums."""

    def __init__(self, masks: "Masks") -> None:
        self.masks = masks
        self.last: dict[type, tuple[_Layout, Indices]] = {}
        """By kind of sum: the layout of the last, and the scales that were to follow it."""


class Attempts(Generic[S]):
    """At one sum: `begin`, `add` each child's words, and send `masked`. The root does `judge`, and all `follow` it."""

    def __init__(self, sums: MaskedSums, own: S) -> None:
        self._sums, self._terms, self.result = sums, own.terms(), own
        """The result is the total at the root, and the agent's own term anywhere else."""
        self._forms = tuple((term.shape, term.dtype) for term in self._terms)
        self._layout = layout = _layout(self._forms)
        columns = (
            term.reshape(-1, width).T.ravel() for term, width in zip(self._terms, layout.widths, strict=True) if width
        )
        self._values = np.concatenate([np.zeros(0), *columns])
        peaks = np.maximum.reduceat(np.abs(self._values), layout.starts)
        self._is_finite = bool(np.isfinite(peaks).all())
        self._used, self._sizes = (peaks > 0) & (peaks < np.inf), np.frexp(peaks)[1]
        self._exponents: Indices
        last, self._exponents = sums.last.get(type(own), (None, np.zeros(len(peaks), np.int64)))
        self.stage: Stage = "terms" if last is layout and len(self._values) <= GUESS_UP_TO else "gauges"
        if last is not None and last is not layout:
            self._exponents = _carried_over(self._exponents, last, layout)

    def begin(self) -> None:
        layout, exponents, count = self._layout, self._exponents, len(self._exponents)
        places = np.minimum(np.maximum(self._sizes - exponents + BELOW, 0), BELOW + ABOVE)
        parts: list[Indices] = [self._used.astype(np.int64) << places, np.array([not self._is_finite], np.int64)]
        self._bytes = np.full(count + 1, 8)
        if self.stage == "terms":
            self._bits = np.where(layout.whole, exponents + 1, layout.ring_bits)
            self._bytes = np.concatenate([self._bytes, np.repeat(self._bits // 8, layout.lengths)])
            if self._is_finite and not (self._used & (self._sizes >= exponents + layout.whole)).any():
                counts = np.ldexp(self._values, np.repeat(self._bits - 1 - exponents, layout.lengths))
                parts.append(np.rint(counts).astype(np.int64))
            else:
                # A term that was clipped or left out would show in the difference between two attempts' totals.
                parts.append(np.frombuffer(secrets.token_bytes(self._values.nbytes), np.int64))
        self._words: Words = np.concatenate(parts).astype("<i8", copy=False).view("<u8")
        self._sums.masks.add_to(self._words)
        self._sent = np.arange(8) < self._bytes[:, None]

    def add(self, child: Masked) -> None:
        digits = np.zeros(self._sent.shape, np.uint8)
        digits[self._sent] = child.digits
        self._words += digits.view("<u8")[:, 0]

    def masked(self) -> Masked:
        return Masked(self._words.view(np.uint8).reshape(-1, 8)[self._sent])

    def judge(self) -> Scales:
        layout, exponents, count = self._layout, self._exponents, len(self._exponents)
        gauges, is_finite = self._words[:count], not self._words[count]
        places, used = np.frexp(gauges.astype(np.float64))[1], gauges > 0
        bounds = exponents - BELOW + places  # The terms' magnitudes add up to less than 2 to this power.
        too_large, too_small = bounds > exponents, used & ~layout.whole & (bounds < exponents - layout.spare_bits)
        stage: Stage
        if self.stage == "terms" and not (is_finite and (too_large | too_small).any()):
            stage, room = "done", np.maximum(layout.spare_bits // 2 - 1, 1)
            self.result = self.result.with_terms(iter(self._totals(is_finite)))
        else:
            # Gauges at the ends of their range only say which way to look.
            beyond = places > BELOW + ABOVE
            stage = "gauges" if (beyond | (used & ~layout.whole & (places <= BELOW // 2))).any() else "terms"
            room = np.where(beyond, BELOW // 2, ~layout.whole)
        exponents = np.where(used, bounds + room, exponents)
        return Scales(stage, np.where(layout.whole, _whole_bytes(exponents), exponents).astype(np.int16))

    def follow(self, scales: Scales) -> None:
        self.stage, self._exponents = scales.stage, scales.exponents.astype(np.int64)
        self._sums.last[type(self.result)] = self._layout, self._exponents

    def _totals(self, is_finite: bool) -> list[NDArray[Any]]:
        layout, unused = self._layout, np.repeat(64 - self._bits, self._layout.lengths)
        counts = (self._words[len(layout.lengths) + 1 :].view("<i8") << unused) >> unused
        values = np.ldexp(counts.astype(np.float64), np.repeat(self._exponents + 1 - self._bits, layout.lengths))
        totals = []
        for term, width in zip(self._terms, layout.widths, strict=True):
            own, values = values[: term.size], values[term.size :]
            if not is_finite:
                own = np.full(term.size, np.nan if term.dtype.kind == "f" else 0)
            totals.append(own.reshape(width, -1).T.reshape(term.shape).astype(term.dtype, order="C") if width else term)
        return totals


def _whole_bytes(exponents: Indices) -> Indices:
    """With its sign, a whole number fills some bytes."""
    return np.asarray(np.clip(exponents | 7, 7, 63))


def _carried_over(exponents: Indices, last: _Layout, layout: _Layout) -> Indices:
    """Where to start looking: each term at the largest scale that it had before."""
    largest = [int(part.max()) if len(part) else 0 for part in np.split(exponents, np.cumsum(last.widths)[:-1])]
    return np.repeat(np.resize(largest, len(layout.widths)), layout.widths)
