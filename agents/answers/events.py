"""From cells to events: one incident for a flow's move, however many slots it lasts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from agents.model.findings import Incident
from agents.types import Array, Mask

STILL_ON, BRIDGED_FROM = 0.7, 2.0
"""An event goes on while the score is this share of the threshold, and over a single slot of this significance."""
SAME_EVENT = 0.2
"""A cell below the threshold is part of an event only if it has this share of the event's size."""
RETURNED = 0.5
"""A shift is over once steps the other way have undone this share of it."""


@dataclass(frozen=True)
class Cells:
    """(F, T) each."""

    sizes: Array
    scores: Array
    significance: Array
    seen: Mask
    threshold: float

    def events(self) -> list[Incident]:
        """Runs of cells in which a flow is off in one direction, each grown from its highest score."""
        events, free, above = [], np.ones(self.sizes.shape, dtype=bool), self.scores >= self.threshold
        for flow, peak in np.argwhere(above)[np.argsort(-self.scores[above], kind="stable")].tolist():
            if free[flow, peak]:
                start, end = (self._reach(flow, peak, direction, free[flow]) for direction in (-1, 1))
                free[flow, start : end + 1], size = False, self.sizes[flow, peak]
                score = self.scores[flow, peak]
                events.append(Incident(flow, start, peak, end, size, score, "spike" if size > 0 else "drop"))
        return events

    def _reach(self, flow: int, peak: int, direction: int, free: Mask) -> int:
        """The event's last slot in this direction. A gap in the readings does not end it."""
        last, slot, bridged = peak, peak + direction, False
        while 0 <= slot < len(free) and free[slot]:
            share, score = self.sizes[flow, slot] / self.sizes[flow, peak], self.scores[flow, slot] / self.threshold
            if (share > 0 and score >= 1) or (share >= SAME_EVENT and score >= STILL_ON):
                last, bridged = slot, False
            elif self.seen[flow, slot]:
                if bridged or share < SAME_EVENT or self.significance[flow, slot] < BRIDGED_FROM:
                    break
                bridged = True
            slot += direction
        return last


def shifts(steps: Sequence[Incident], slots: int, threshold: float) -> Iterator[Incident]:
    """From steps in order of flow and time. A shift lasts until it is undone, until the next, or to the end."""
    for _, of_one_flow in groupby(steps, lambda step: step.flow):
        current, undone = None, 0.0
        for step in of_one_flow:
            begins = step.score >= threshold
            if current is not None and step.size * current.size < 0:
                undone -= step.size / current.size
                ends, begins = undone >= RETURNED, begins and undone > 1 / RETURNED
            else:
                ends = begins
            if current is not None and ends:
                yield replace(current, end=step.start - 1)
                current = None
            if begins:
                current, undone = step, 0.0
        if current is not None:
            yield replace(current, end=slots - 1)


def without_overlaps(brief: Sequence[Incident], lasting: Sequence[Incident], half: int) -> list[Incident]:
    """A long brief event has steps too. And the running median lags at a jump, which leaves a small event beside it."""
    by_flow: dict[int, list[Incident]] = {}
    for event in brief:
        by_flow.setdefault(event.flow, []).append(event)
    kept = []
    for shift in lasting:
        near = by_flow.get(shift.flow, [])
        alike = (event for event in near if event.size / shift.size > RETURNED) if shift.kind == "shift" else ()
        covered = sum(max(min(event.end, shift.end) - max(event.start, shift.start) + 1, 0) for event in alike)
        if not covered or covered < shift.end - shift.start:
            kept.append(shift)
            by_flow[shift.flow] = [event for event in near if not _is_lag(event, shift, half / 2)]
    return [*kept, *(event for events in by_flow.values() for event in events)]


def _is_lag(event: Incident, shift: Incident, reach: float) -> bool:
    at_an_edge = any(event.start - reach <= edge <= event.end + 1 + reach for edge in (shift.start, shift.end + 1))
    return at_an_edge and abs(event.size) <= RETURNED * abs(shift.size)
