"""The log of a watch's readings: the slots that were fed since the last checkpoint, and the readings still in no slot.

A replaced worker is fed those slots again. If the source cannot be read twice, the journal is kept on disk too, for a
resumed watch.
"""

import contextlib
import json
import os
from collections import deque
from collections.abc import Sequence
from pathlib import Path

from broker import wire
from readers.live.lines import Reading
from scenarios.runtime.watch.host import Closed
from scenarios.store.atomic import storing, sync_folder, write_atomically
from scenarios.store.records import framed, frames, plain, rebuilt

FORMAT = 2
"""Format 1 has only the slots."""
SLACK_BYTES = 2**22
"""The file is written anew once it has doubled, and grown by this much more."""


class Journal:
    def __init__(self, path: Path | None) -> None:
        self._path, self.entries = path, deque[Closed]()
        self._size = self._synced = self._rewritten = 0
        self.heard: list[Reading] = []
        """What the file held when it was opened. Some of it may be in the `entries` already."""
        if path is not None and path.exists():
            with storing(path), path.open("rb") as file, contextlib.suppress(wire.WireError):
                for record in frames(file):
                    if "heard" in record:
                        self.heard += _readings_in(record["heard"])
                    else:
                        self.entries.append(rebuilt(Closed, record))
        self.rewrite(self.heard)

    @property
    def stop(self) -> int:
        return max((entry.readings.stop for entry in self.entries), default=0)

    def hear(self, readings: Sequence[Reading]) -> None:
        if self._path is not None and readings:
            self._append(self._path, _heard(readings))

    def add(self, closed: Closed) -> None:
        if self._path is not None:
            self._append(self._path, _closed(closed))
        self.entries.append(closed)

    def _append(self, path: Path, record: bytes) -> None:
        """Over whatever a failed write has left, which would hide every later record."""
        with storing(path), path.open("r+b") as file:
            file.seek(self._size)
            file.write(record)
        self._size += len(record)

    def sync(self) -> None:
        """All that was added will outlive a power cut."""
        if self._path is not None and self._synced < self._size:
            with storing(self._path), self._path.open("r+b") as file:
                os.fsync(file.fileno())
            self._synced = self._size

    def drop_before(self, slot: int) -> None:
        while self.entries and self.entries[0].readings.stop <= slot:
            self.entries.popleft()

    @property
    def is_bloated(self) -> bool:
        return self._size > 2 * self._rewritten + SLACK_BYTES

    def rewrite(self, waiting: Sequence[Reading]) -> None:
        """Of the readings that were heard, only these are in no entry yet."""
        content = b""
        if self._path is not None:
            write_atomically(self._path, content := b"".join([*map(_closed, self.entries), _heard(waiting)]))
            sync_folder(self._path.parent)
        self._size = self._synced = self._rewritten = len(content)


def _closed(closed: Closed) -> bytes:
    return framed({"format": FORMAT, **plain(closed)})


def _heard(readings: Sequence[Reading]) -> bytes:
    return framed({"format": FORMAT, "heard": json.dumps(readings)})


def _readings_in(text: str) -> list[Reading]:
    return [Reading(tuple(map(tuple, series)), micros, value) for series, micros, value in json.loads(text)]
