"""Standard input, or a Python iterable. Either may block, so a thread reads it."""

import asyncio
import codecs
import contextlib
import csv
import os
import queue
import sys
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from math import inf

from readers.errors import InputError
from readers.live.lines import LONGEST_LINE
from readers.times.dates import micros_of
from readers.times.stamps import DATED_FROM

CHUNK_BYTES, MOST_WAITING, MOST_TAKEN = 2**13, 64, 256


def standard_input(encoding: str | None) -> Iterator[Sequence[str]]:
    """Whole lines, as soon as they come."""
    decoder, rest = None, ""
    while chunk := os.read(sys.stdin.fileno(), CHUNK_BYTES):
        if decoder is None:
            marked = "utf-16" if chunk.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
            decoder = codecs.getincrementaldecoder(encoding or marked)("replace")
        *lines, rest = (rest[: LONGEST_LINE + 1] + decoder.decode(chunk).replace("\r", "\n")).split("\n")
        yield lines
    yield [rest]


class Pipe:
    """Batches of items from a thread. The thread waits while the reader is behind."""

    def __init__(self, batches: Iterable[Sequence[object]]) -> None:
        self._queue: queue.Queue[Sequence[object] | BaseException | None] = queue.Queue(MOST_WAITING)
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
        while not self.ended and not self._queue.empty() and len(items) < MOST_TAKEN:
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
    while not any(lines) and not pipe.ended:
        lines += await pipe.take()
    header = next((str(line) for line in lines if line), "")
    try:
        cells = next(csv.reader([header[:1000]], delimiter=max(",;\t", key=header.count)))
        is_table = (
            not cells[0][:1].isdigit() and len(cells) > 3 and all(micros_of(cell) >= DATED_FROM for cell in cells[1:3])
        )
    except (InputError, csv.Error, LookupError, StopIteration):
        is_table = False
    while is_table and not pipe.ended:
        lines += await pipe.take()
    pipe.peeked.extend(() if is_table else lines)
    return "\n".join(filter(None, map(str, lines))) if is_table else None
