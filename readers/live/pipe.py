"""Standard input, or a Python iterable. Either may block, so a thread reads it."""

import asyncio
import codecs
import contextlib
import io
import os
import queue
import sys
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from math import inf

from readers.cells import any_number
from readers.errors import InputError
from readers.labels import numbers_of
from readers.limits import MAX_LINE
from readers.table import DETECT
from readers.tables.sheet import delimited, is_remark, split_line
from readers.text import feed_encoding
from readers.times.dates import epoch_unit, is_clock, looks_like_time, steps_through_days

_CHUNK_BYTES = 2**13
_MOST_WAITING = 64
"""Batches that the thread may be ahead."""
_MOST_TAKEN = 256
"""Items that are taken at once, unless one batch has more."""
_HEADER_CHARACTERS = 1000
"""Enough of a line to see whether it lists times."""


def standard_input(encoding: str | None) -> Iterator[Sequence[str]]:
    """Whole lines, as soon as they come. Of a line that passes the limit, only the start is given, and at once."""
    decoder, pieces, size, is_first = None, list[str](), 0, True
    while chunk := os.read(sys.stdin.fileno(), _CHUNK_BYTES):
        if decoder is None:
            characters = codecs.getincrementaldecoder(feed_encoding(chunk, encoding))("replace")
            decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        *lines, rest = decoder.decode(chunk).split("\n")
        if lines:
            lines[0] = "" if size > MAX_LINE else "".join(pieces) + lines[0]
            pieces, size, is_first = [], 0, False
            yield lines
        if size <= MAX_LINE:
            pieces.append(rest)
            if (size := size + len(rest)) > MAX_LINE:
                if is_first:
                    raise InputError(f"the input's first line has over {MAX_LINE:,} characters; check its format")
                yield ["".join(pieces)]
    yield ["".join(pieces)] if size <= MAX_LINE else []


class Pipe:
    """Batches of items from a thread. The thread waits while the reader is behind."""

    def __init__(self, batches: Iterable[Sequence[object]]) -> None:
        self._queue: queue.Queue[Sequence[object] | BaseException | None] = queue.Queue(_MOST_WAITING)
        self._loop, self._news, self._closed = asyncio.get_running_loop(), asyncio.Event(), False
        self.ended, self.peeked = False, deque[object]()
        threading.Thread(target=self._read, args=(batches,), name="rankmesh source", daemon=True).start()

    def _read(self, batches: Iterable[Sequence[object]]) -> None:
        try:
            for batch in batches:
                if not self._put(batch):
                    return
        except BaseException as error:
            self._put(error)
        self._put(None)

    def _put(self, item: Sequence[object] | BaseException | None) -> bool:
        while not self._closed:
            with contextlib.suppress(queue.Full):
                self._queue.put(item, timeout=0.2)
                with contextlib.suppress(RuntimeError):  # The loop has closed.
                    self._loop.call_soon_threadsafe(self._news.set)
                return True
        return False

    async def take(self, until: float = inf) -> list[object]:
        """All that has come. It waits for something, but only until this time of the loop's."""
        items, self.peeked = list(self.peeked), deque()
        self._news.clear()
        if not items and not self.ended and self._queue.empty():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(None if until == inf else until):
                    await self._news.wait()
        while not self.ended and not self._queue.empty() and len(items) < _MOST_TAKEN:
            if isinstance(batch := self._queue.get_nowait(), BaseException):
                raise batch
            self.ended = batch is None
            items += batch or ()
        return items

    def close(self) -> None:
        self._closed = True


async def whole_table(pipe: Pipe) -> str | None:
    """All of the text if its header lists the times, since such a table cannot be read as it comes."""
    lines: list[object] = []
    while all(is_remark(str(line)) for line in lines) and not pipe.ended:
        lines += await pipe.take()
    if not _lists_times("\n".join(str(line)[:_HEADER_CHARACTERS] for line in lines)):
        pipe.peeked.extend(lines)
        return None
    while not pipe.ended:
        lines += await pipe.take()
    # It is decoded already. The mark says so to whoever reads it again under the scenario's encoding.
    return "\ufeff" + "\n".join(map(str, lines))


def _lists_times(text: str) -> bool:
    delimiter = delimited(text, "", DETECT).delimiter
    rows = (split_line(line, delimiter) for line in text.split("\n") if not is_remark(line))
    corner, *cells = next((row for row in rows if sum(map(bool, row)) > 3), [""])[:4]
    if not cells or any_number(corner) is not None or looks_like_time(corner):
        return False
    if numbers := numbers_of(cells):
        return bool(epoch_unit(numbers)) or steps_through_days(numbers)
    return all(looks_like_time(cell) and not is_clock(cell) for cell in cells)
