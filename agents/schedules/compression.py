"""Compressing an algorithm's messages: each array is sent as a coarse code of its change since an earlier message.

Both ends rebuild the same approximation, and the next change is measured from that. So what one code leaves out is in
the next (error feedback), and the error vanishes as the algorithm settles. Where messages can be lost, the earlier
message is the last that the receiver has acknowledged, so a loss never leaves the two ends apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agents import codec
from agents.messages import KINDS, Message
from agents.saving import saved
from agents.shard import Compression
from agents.types import Array, Bits

Arrays = list[NDArray[Any]]
NONE = -1
MOST_KEPT = 64
"""Messages that may yet become the one to measure from. Beyond them, newer ones are passed over."""


class Code(Message):
    """One array's change; or, with no `scales`, the array itself in `values`."""

    values: NDArray[Any]
    scales: Array | None = None
    """For each row, its largest change."""
    chosen: Bits | None = None

    @classmethod
    def of(cls, array: NDArray[Any], before: NDArray[Any] | None, how: Compression) -> "Code":
        if before is None or before.shape != array.shape or array.dtype.kind != "f" or array.size < 2:
            return cls(array.copy())
        change = _as_rows(array - before)
        if not np.isfinite(scales := np.abs(change).max(axis=1, keepdims=True)).all():
            return cls(array.copy())
        change /= np.where(scales > 0, scales, 1)
        if how.kind == "float16":
            return cls(change.astype(np.float16).view(np.uint8), scales)
        if how.kind == "quantize":
            levels = np.rint((change + 1) * _top(how)).astype(np.uint16).ravel()
            return cls(np.stack([np.packbits(levels & 1 << bit) for bit in range(how.bits)]), scales)
        sizes, count = np.abs(change * scales).ravel(), ceil(how.share * change.size)
        chosen = np.zeros(change.size, dtype=bool)
        chosen[np.argpartition(-sizes, count - 1)[:count]] = True
        return cls(change.ravel()[chosen].astype(np.float32), scales, np.packbits(chosen))

    def after(self, before: NDArray[Any] | None, how: Compression) -> NDArray[Any]:
        if self.scales is None:
            return self.values
        assert before is not None
        change = np.zeros(before.size, before.dtype)
        if self.chosen is not None:
            change[np.unpackbits(self.chosen, count=before.size).view(bool)] = self.values
        elif how.kind == "float16":
            change[:] = np.ascontiguousarray(self.values).view(np.float16).ravel()
        else:
            for bit, plane in enumerate(self.values):
                change += np.unpackbits(plane, count=before.size) * change.dtype.type(2**bit)
            change = change / _top(how) - 1
        change = change.reshape(len(self.scales), -1) * self.scales
        return np.asarray(before + (change.T if _is_tall(before) else change).reshape(before.shape))


def _top(how: Compression) -> int:
    """Levels run from minus this to plus this, so that no change is one of them."""
    return int(2 ** (how.bits - 1) - 1)


def _is_tall(array: NDArray[Any]) -> bool:
    """Then its columns get the scales, of which its rows would need too many."""
    return array.ndim == 2 and array.shape[1] < min(len(array), 32)


def _as_rows(array: NDArray[Any]) -> NDArray[Any]:
    return np.array(array.T if _is_tall(array) else array.reshape(-1, array.shape[-1]), order="C")


class Compressed(Message):
    fields: object
    """The message without its arrays."""
    codes: tuple[Code, ...]
    number: int
    base: int
    """The number of the message that the changes are from."""
    acknowledged: int
    """The latest of the receiver's messages that the sender has."""


def _rebuilt(codes: Sequence[Code], base: Arrays, how: Compression) -> Arrays:
    return [code.after(base[place] if place < len(base) else None, how) for place, code in enumerate(codes)]


@saved
@dataclass
class Channel:
    """Both directions of one link. In a `reliable` one, each message is sure to arrive, and in order."""

    how: Compression
    reliable: bool
    count: int = 0
    base_number: int = NONE
    base: Arrays = field(default_factory=list)
    sent: dict[int, tuple[Arrays, tuple[Code, ...]]] = field(default_factory=dict)
    """Those not yet acknowledged, each as its base and its codes, which take less room than it would."""
    received: dict[int, Arrays] = field(default_factory=dict)

    def compress(self, message: Message) -> Compressed:
        fields, arrays = codec.encode(message)
        bases = [*self.base, *[None] * len(arrays)]
        codes = tuple(Code.of(array, base, self.how) for array, base in zip(arrays, bases, strict=False))
        self.count += 1
        compressed = Compressed(fields, codes, self.count, self.base_number, max(self.received, default=NONE))
        self.sent[self.count] = self.base, codes
        self.sent.pop(self.count - MOST_KEPT * MOST_KEPT, None)
        if self.reliable:
            self._acknowledged(self.count)
        return compressed

    def as_received(self, compressed: Compressed) -> Message:
        """What a reliable channel's last message becomes at the other end."""
        return _message(compressed.fields, self.base)

    def expand(self, compressed: Compressed) -> Message:
        """Raises `codec.MalformedError` if it does not fit what came before."""
        try:
            arrays = _rebuilt(
                compressed.codes, [] if compressed.base == NONE else self.received[compressed.base], self.how
            )
            for array in arrays:
                array.flags.writeable = False
            message = _message(compressed.fields, arrays)
        except (LookupError, TypeError, ValueError, AssertionError) as error:
            raise codec.MalformedError("a compressed message does not fit") from error
        self.received = {number: kept for number, kept in self.received.items() if number >= compressed.base}
        if len(self.received) < MOST_KEPT:
            self.received[compressed.number] = arrays
        self._acknowledged(compressed.acknowledged)
        return message

    def _acknowledged(self, number: int) -> None:
        if number in self.sent:
            base, codes = self.sent[number]
            self.base_number, self.base = number, _rebuilt(codes, base, self.how)
            self.sent = {later: kept for later, kept in self.sent.items() if later > number}


def _message(fields: Any, arrays: Arrays) -> Message:
    return codec.decode(KINDS[fields[0]], fields, arrays)
