"""A `Sum` as masked whole numbers, of which only the total over all agents can be read.

Each column of a matrix, each vector and each single number has a scale: an exponent e that all agents know. Its
entries travel as multiples of a step, in a ring that holds totals of up to 2^e. With them goes a gauge, the power of
two above the agent's largest entry, which is masked and summed too. The summed gauges bound the total, so the root
knows for certain whether it overflowed or kept too few digits. If so it sends better scales, and the agents try again.

A sum is first tried at the scales that suited the last of its kind. Without such a guess, the gauges go first, alone.
"""

import secrets
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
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
FIRST_SCALE = 15
"""Where the search for a scale begins."""
GUESS_UP_TO = 20_000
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
        self._sums, self._terms, self.result = sums, own.summands(), own
        """The result is the total at the root, and the agent's own term anywhere else."""
        self._layout = layout = _layout(tuple([(term.shape, term.dtype) for term in self._terms]))
        by_columns = [
            (term.reshape(-1, term.shape[-1]).T if term.ndim > 1 and term.size else term) for term in self._terms
        ]
        self._values = np.concatenate(by_columns, axis=None, dtype=np.float64)
        peaks = np.maximum.reduceat(np.abs(self._values), layout.starts)
        self._is_finite = bool(peaks.max(initial=0.0) < np.inf)
        self._used, self._sizes = peaks > 0, np.frexp(peaks)[1]
        last, guess = sums.last.get(type(own), (None, layout.lengths[:0]))
        self._exponents = guess if last is layout else _carried_over(guess, last, layout)
        has_guess = last is layout or layout.whole.all()
        self.stage: Stage = "terms" if has_guess and len(self._values) <= GUESS_UP_TO else "gauges"

    def begin(self) -> None:
        """The words are the gauges, a count of the agents whose terms are not finite, and then any terms."""
        layout, exponents, count = self._layout, self._exponents, len(self._exponents)
        words = np.empty(count + 1 + len(self._values) * (self.stage == "terms"), "<i8")
        excess = self._sizes - exponents
        words[:count] = self._used << np.minimum(np.maximum(excess + BELOW, 0), BELOW + ABOVE)
        words[count], self._runs = not self._is_finite, [(8, count + 1)]
        if self.stage == "terms":
            self._bits = np.where(layout.whole, exponents + 1, layout.ring_bits)
            columns = zip((self._bits // 8).tolist(), layout.lengths.tolist(), strict=True)
            self._runs += [(size, sum(n for _, n in run)) for size, run in groupby(columns, lambda column: column[0])]
            if self._is_finite and not (self._used & (excess >= layout.whole)).any():
                shifts = (self._bits - 1 - exponents).astype(np.int32).repeat(layout.lengths)
                words[count + 1 :] = np.rint(np.ldexp(self._values, shifts))
            else:
                # A term that was clipped or left out would show in the difference between two attempts' totals.
                words[count + 1 :] = np.frombuffer(secrets.token_bytes(self._values.nbytes), np.int64)
        self._words: Words = words.view("<u8")
        self._sums.masks.add_to(self._words)

    def add(self, child: Masked) -> None:
        """Each entry is read as a whole word. What that takes from the next entry lies above the ring."""
        digits, word, byte = child.digits.tobytes() + bytes(8), 0, 0
        for size, count in self._runs:
            self._words[word : word + count] += np.ndarray(count, "<u8", digits, byte, (size,))
            word, byte = word + count, byte + size * count
        if byte != len(child.digits):
            raise TypeError(f"the agents' terms of {type(self.result).__name__} differ in shape")

    def masked(self) -> Masked:
        parts, word = [], 0
        for size, count in self._runs:
            parts.append(np.ndarray(count, f"V{size}", self._words.data, 8 * word, (8,)).tobytes())
            word += count
        return Masked(np.frombuffer(b"".join(parts), np.uint8))

    def judge(self) -> Scales:
        layout, exponents, count = self._layout, self._exponents, len(self._exponents)
        gauges, is_finite = self._words[:count], not self._words[count]
        places, used = np.frexp(gauges.astype(np.float64))[1], gauges > 0
        bounds = exponents - BELOW + places  # The terms' magnitudes add up to less than 2 to this power.
        too_large, too_small = bounds > exponents, used & ~layout.whole & (bounds < exponents - layout.spare_bits)
        stage: Stage
        if self.stage == "terms" and not (is_finite and (too_large | too_small).any()):
            stage, room = "done", np.maximum(layout.spare_bits // 2 - 1, 2)
            self.result = self.result.with_summands(iter(self._totals(is_finite)))
        else:
            # Gauges at the ends of their range only say which way to look.
            above, below = places > BELOW + ABOVE, used & ~layout.whole & (gauges <= 2 * self._sums.masks.agents)
            stage, room = "gauges" if (above | below).any() else "terms", np.where(above, BELOW // 2, ~layout.whole)
        exponents = np.where(used, bounds + room, exponents)
        return Scales(stage, np.where(layout.whole, _whole_bytes(exponents), exponents).astype(np.int16))

    def follow(self, scales: Scales) -> None:
        self.stage, self._exponents = scales.stage, scales.exponents.astype(np.int64)
        self._sums.last[type(self.result)] = self._layout, self._exponents

    def _totals(self, is_finite: bool) -> list[NDArray[Any]]:
        layout, unused = self._layout, (64 - self._bits).repeat(self._layout.lengths)
        counts = (self._words[len(layout.lengths) + 1 :].view("<i8") << unused) >> unused
        shifts = (self._exponents + 1 - self._bits).astype(np.int32).repeat(layout.lengths)
        values, totals = np.ldexp(counts.astype(np.float64), shifts), []
        for term, width in zip(self._terms, layout.widths, strict=True):
            own, values = values[: term.size], values[term.size :]
            if not is_finite:
                own = np.full(term.size, np.nan if term.dtype.kind == "f" else 0)
            totals.append(own.reshape(width, -1).T.reshape(term.shape).astype(term.dtype, order="C") if width else term)
        return totals


def _whole_bytes(exponents: Indices) -> Indices:
    """With its sign, a whole number fills some bytes."""
    return np.asarray(np.minimum(np.maximum(exponents, 0) | 7, 63))


def _carried_over(exponents: Indices, last: _Layout | None, layout: _Layout) -> Indices:
    """Where to start looking: each term at the largest scale that it had before."""
    if last is None or len(last.widths) != len(layout.widths):
        return np.full(len(layout.lengths), FIRST_SCALE)
    before, largest = exponents.tolist(), []
    for width in last.widths:
        largest.append(max(before[:width], default=FIRST_SCALE))
        del before[:width]
    scales = np.repeat(largest, layout.widths)
    return np.where(layout.whole, _whole_bytes(scales), scales)
