"""What the agents were fed since their last checkpoint.

A replaced worker is fed that again. So is a resumed watch whose source cannot be read twice, and then the journal is
kept on disk too. Without it, those slots would be a gap, after which every level starts afresh.
"""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from broker import wire
from scenarios.runtime.watch.host import Closed
from scenarios.store.atomic import storing, write_atomically
from scenarios.store.records import framed, frames, plain, rebuilt

FORMAT = 1


class Journal:
    def __init__(self, path: Path | None, most_slots: int) -> None:
        self._path, self._most_slots, self.entries = path, most_slots, list[Closed]()
        if path is not None and path.exists():
            with storing(path), path.open("rb") as file, contextlib.suppress(wire.WireError):
                self.entries.extend(rebuilt(Closed, record) for record in frames(file) if record["format"] == FORMAT)
            self._keep(self.entries)

    @property
    def stop(self) -> int:
        return max((entry.readings.stop for entry in self.entries), default=0)

    def add(self, closed: Closed) -> None:
        self.entries.append(closed)
        if self._path is not None:
            with storing(self._path), self._path.open("ab") as file:
                file.write(_written(closed))
        if closed.readings.stop - self.entries[0].readings.stop > 2 * self._most_slots:
            self.drop_before(closed.readings.stop - self._most_slots)

    def drop_before(self, slot: int) -> None:
        if self.entries:
            self._keep([entry for entry in self.entries if entry.readings.stop > slot])

    def _keep(self, entries: Sequence[Closed]) -> None:
        self.entries = list(entries)
        if self._path is not None:
            write_atomically(self._path, b"".join(map(_written, entries)))


def _written(closed: Closed) -> bytes:
    return framed({"format": FORMAT, **plain(closed)})
