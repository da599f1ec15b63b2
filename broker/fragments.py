"""Splitting payloads that are too large for a broker, and joining them again in bounded memory."""

import struct
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from broker.wire import MESSAGE_LIMIT

_MAGIC = b"RMP\x01"
_HEADER = struct.Struct("<4sQIII")  # magic and version, payload id, index, count, bytes in all
_MOST_PARTIALS = 4096
_LIFETIME = 120.0
_PIECE_OVERHEAD = 128
"""What holding a piece costs beyond its bytes; without it, a flood of tiny pieces would escape the bound."""


def split(payload: bytes, limit: int, identity: int) -> list[bytes]:
    """Pieces of at most `limit` bytes. A payload that fits is left as it is, unless it looks like a piece."""
    if len(payload) <= limit and not payload.startswith(_MAGIC):
        return [payload]
    room = limit - _HEADER.size
    if room <= 0:
        raise ValueError(f"a limit of {limit} bytes leaves no room for content")
    starts, view = range(0, len(payload), room), memoryview(payload)
    return [
        _HEADER.pack(_MAGIC, identity, index, len(starts), len(payload)) + view[start : start + room]
        for index, start in enumerate(starts)
    ]


@dataclass
class _Partial:
    count: int
    total: int
    touched: float = 0.0
    received: int = 0
    pieces: dict[int, memoryview] = field(default_factory=dict)


class Reassembler:
    """Joins pieces that come in any order. What it gives up on is reported as `refused(topic, reason)`."""

    def __init__(self, refused: Callable[[str, str], None], limit: int = MESSAGE_LIMIT) -> None:
        self.held_bytes = 0
        self._refused = refused
        self._limit = limit
        self._partials: dict[tuple[str, int], _Partial] = {}  # the one that has waited longest comes first

    def feed(self, topic: str, piece: bytes) -> bytes | None:
        """The whole payload, if this piece is one or completes one."""
        if not piece.startswith(_MAGIC):
            return piece
        if len(piece) <= _HEADER.size:
            self._refused(topic, "malformed")
            return None
        _, identity, index, count, total = _HEADER.unpack_from(piece)
        if total > self._limit or not index < count <= total:
            self._refused(topic, "oversized" if total > self._limit else "malformed")
            return None
        partial = self._remove((topic, identity)) or _Partial(count, total)
        if index not in partial.pieces:
            partial.pieces[index] = memoryview(piece)[_HEADER.size :]
            partial.received += len(piece) - _HEADER.size
        complete = len(partial.pieces) == count
        sizes_agree = partial.received == total if complete else partial.received < total
        if (partial.count, partial.total) != (count, total) or not sizes_agree:
            self._refused(topic, "malformed")
            return None
        if complete:
            return b"".join(partial.pieces[position] for position in range(count))
        self._keep((topic, identity), partial)
        return None

    def _keep(self, key: tuple[str, int], partial: _Partial) -> None:
        partial.touched = time.monotonic()
        self._partials[key] = partial
        self.held_bytes += partial.received + _PIECE_OVERHEAD * len(partial.pieces)
        while self._partials:
            oldest = next(iter(self._partials))
            crowded = self.held_bytes > self._limit or len(self._partials) > _MOST_PARTIALS
            if not crowded and partial.touched - self._partials[oldest].touched < _LIFETIME:
                break
            self._remove(oldest)
            self._refused(oldest[0], "stale")

    def _remove(self, key: tuple[str, int]) -> _Partial | None:
        partial = self._partials.pop(key, None)
        if partial is not None:
            self.held_bytes -= partial.received + _PIECE_OVERHEAD * len(partial.pieces)
        return partial
