"""What an agent has been fed and the network has not judged yet: readings of its own rows, and changes of routing."""

from dataclasses import dataclass, field

import numpy as np

from agents.detect.paths import Entries
from agents.types import Array

NEVER = 2**62
LARGEST = 1e100
"""A reading beyond this is a gap, since sums of its squares would overflow."""
MOST_WAITING = 20_000
"""Batches. While nothing can be judged, the oldest give way."""


@dataclass(frozen=True)
class Readings:
    """Closed slots from `start` on. Any earlier slot that was not fed is empty."""

    start: int
    values: Array
    """(rows, slots), with NaN at a gap."""
    late: Array

    @property
    def stop(self) -> int:
        return self.start + int(self.values.shape[1])


@dataclass
class Backlog:
    rows: int
    R: Entries | None
    routing_from: int = 0
    closed: int = 0
    """No reading of a slot before this one will come."""
    _waiting: list[Readings] = field(default_factory=list)
    _routings: dict[int, Entries] = field(default_factory=dict)

    def add(self, readings: Readings) -> None:
        if readings.stop > self.closed:
            known = max(self.closed - readings.start, 0)
            readings = Readings(readings.start + known, readings.values[:, known:], readings.late[:, known:])
            self._waiting, self.closed = [*self._waiting[-MOST_WAITING:], readings], readings.stop

    def add_routing(self, slot: int, R: Entries) -> None:
        self._routings[slot] = R

    @property
    def first(self) -> int:
        """The first slot that may hold a reading."""
        return self._waiting[0].start if self._waiting else NEVER

    def between(self, start: int, stop: int) -> tuple[Array, Array]:
        values, late = np.full((self.rows, stop - start), np.nan), np.zeros((self.rows, stop - start), np.float32)
        for batch in self._waiting:
            if batch.start >= stop:
                break
            if (first := max(start, batch.start)) < (last := min(stop, batch.stop)):
                ours, theirs = slice(first - start, last - start), slice(first - batch.start, last - batch.start)
                values[:, ours], late[:, ours] = batch.values[:, theirs], batch.late[:, theirs]
        values[np.abs(values) > LARGEST] = np.nan
        return values, late

    def drop_before(self, slot: int) -> None:
        while self._waiting and self._waiting[0].stop <= slot:
            del self._waiting[0]

    def next_routing(self, after: int) -> int:
        return min((slot for slot in self._routings if slot > after), default=NEVER)

    def take_routing(self, slot: int) -> None:
        """Take up the routing that holds in this slot."""
        for start in sorted(start for start in self._routings if start <= slot):
            self.R, self.routing_from = self._routings.pop(start), max(self.routing_from, start)
