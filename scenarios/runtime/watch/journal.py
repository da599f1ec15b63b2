"""The log of a watch's readings: the slots that were fed since the last checkpoint, and the readings still in no slot.

A replaced worker is fed those slots again. A live watch keeps its journal on disk too, for a resume. Each change of the
fleet is in one record with the slots that brought it.
"""

import contextlib
import json
import os
from collections import deque
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from agents.watch.backlog import Readings
from broker import wire
from broker.port import Body
from readers.live.lines import Reading
from scenarios.runtime.watch.fleet import Fleet, Roll
from scenarios.runtime.watch.layout import Layout
from scenarios.store.atomic import replacing, storing, sync_folder
from scenarios.store.records import framed, frames, plain, rebuilt

FORMAT = 2
SLACK_BYTES = 2**22
"""The file is written anew once it has doubled, and grown by this much more."""


class Journal:
    def __init__(self, path: Path | None, layout: Layout, fleet: Fleet) -> None:
        """The `fleet` becomes what it was after the last slot."""
        self._path, self.fleet, self.entries = path, fleet, deque[Readings]()
        self._size = self._synced = self._rewritten = 0
        self.heard: list[Reading] = []
        """What the file held when it was opened. Some of it may be in the `entries` already."""
        records: list[Body] = []
        if path is not None and path.exists():
            with storing(path), path.open("rb") as file, contextlib.suppress(wire.WireError):
                records.extend(frames(file))
        self.entries.extend(_from_format_1([record for record in records if record["format"] == 1], layout))
        for record in records:
            if "heard" in record:
                self.heard += _readings_in(record["heard"])
            if "fleet" in record:
                fleet.restore(rebuilt(Roll, record["fleet"]))
            if "slots" in record:
                self.entries.append(rebuilt(Readings, record["slots"]))
            if "fleet" in record and "slots" in record:
                fleet.note(self.entries[-1])
        self.rewrite(self.heard)

    @property
    def stop(self) -> int:
        return max((entry.stop for entry in self.entries), default=0)

    def hear(self, readings: Sequence[Reading]) -> None:
        if self._path is not None and readings:
            self._append(self._path, _record(heard=json.dumps(readings)))

    def add(self, slots: Readings) -> None:
        changes = self.fleet.changes()
        if self._path is not None:
            self._append(self._path, _record(slots=slots, fleet=changes))
        self.entries.append(slots)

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
        while self.entries and self.entries[0].stop <= slot:
            self.entries.popleft()
        self.fleet.forget(slot)

    @property
    def is_bloated(self) -> bool:
        return self._size > 2 * self._rewritten + SLACK_BYTES

    def rewrite(self, waiting: Sequence[Reading]) -> None:
        """Of the readings that were heard, only these are in no entry yet."""
        if self._path is not None:
            with replacing(self._path) as file:
                file.writelines(_record(slots=entry) for entry in self.entries)
                file.write(_record(fleet=self.fleet.whole(), heard=json.dumps(waiting)))
                size = file.tell()
            self._size = self._synced = self._rewritten = size
            sync_folder(self._path.parent)


def _record(**parts: object) -> bytes:
    return framed({"format": FORMAT, **{name: plain(part) for name, part in parts.items()}})


def _readings_in(text: str) -> list[Reading]:
    return [Reading(tuple(map(tuple, series)), micros, value) for series, micros, value in json.loads(text)]


def _from_format_1(records: Sequence[Body], layout: Layout) -> list[Readings]:
    """It has only slots, and a record may have only one worker's rows."""
    shape, slots = (len(layout.rows), 1), dict[int, Readings]()
    for rows, part in ((record["rows"], record["readings"]) for record in records):
        for slot, (values, late) in enumerate(zip(part["values"].T, part["late"].T, strict=True), part["start"]):
            whole = slots.setdefault(slot, layout.of_first_rows(slot, np.full(shape, np.nan), np.zeros(shape)))
            whole.values[rows, 0], whole.late[rows, 0] = values, late
    return [slots[slot] for slot in sorted(slots)]
