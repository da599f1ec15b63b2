"""What an agent has been fed and the network has not judged yet: readings of its own rows, and changes of routing."""

from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Self

import numpy as np

from agents.detect.paths import Entries
from agents.series.places import NEW, places_of
from agents.types import Array, Indices, Mask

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
    rows: Indices
    """All that there are by the last of these slots, rising. Any other has been retired."""
    metric_types: Indices

    @property
    def stop(self) -> int:
        return self.start + int(self.values.shape[1])

    def of_rows(self, chosen: Mask) -> Self:
        return type(self)(
            self.start, self.values[chosen], self.late[chosen], self.rows[chosen], self.metric_types[chosen]
        )

    def between(self, start: int, stop: int) -> Self:
        span = slice(start - self.start, stop - self.start)
        return replace(self, start=start, values=self.values[:, span], late=self.late[:, span])


@dataclass
class Backlog:
    R: Entries | None
    routing_from: int = 0
    closed: int = 0
    """No reading of a slot before this one will come."""
    _waiting: list[Readings] = field(default_factory=list)
    _routings: dict[int, Entries] = field(default_factory=dict)

    def add(self, readings: Readings) -> None:
        if readings.stop > self.closed:
            readings = readings.between(max(self.closed, readings.start), readings.stop)
            self._waiting, self.closed = [*self._waiting[-MOST_WAITING:], readings], readings.stop

    def add_routing(self, slot: int, R: Entries) -> None:
        self._routings[slot] = R

    @property
    def first(self) -> int:
        """The first slot that may hold a reading."""
        return self._waiting[0].start if self._waiting else NEVER

    def overlapping(self, start: int, stop: int) -> list[Readings]:
        batches = takewhile(lambda batch: batch.start < stop, self._waiting)
        return [
            batch.between(max(start, batch.start), min(stop, batch.stop)) for batch in batches if batch.stop > start
        ]

    def between(self, start: int, stop: int, rows: Indices) -> tuple[Array, Array]:
        values, late = np.full((len(rows), stop - start), np.nan), np.zeros((len(rows), stop - start), np.float32)
        for batch in self.overlapping(start, stop):
            places, span = places_of(batch.rows, rows), slice(batch.start - start, batch.stop - start)
            kept = places != NEW
            values[places[kept], span], late[places[kept], span] = batch.values[kept], batch.late[kept]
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
