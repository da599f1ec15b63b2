"""From cells to events: one incident for a flow's move, however many slots it lasts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, zip_longest
from typing import Literal

import numpy as np

from agents.model.findings import Incident
from agents.types import Array, Mask

STILL_ON, BRIDGED_FROM = 0.7, 2.0
"""An event goes on while the score is this share of the threshold, and over a single slot of this significance."""
SAME_EVENT = 0.2
"""A cell below the threshold is part of an event only if it has this share of the event's size."""
EARLY = 0.1
"""A step in this first share of the table that is never undone is the end of an incident, and not the start."""
RETURNED = 0.5
"""A shift is over once steps the other way have undone this share of it."""
LEFT_OVER = 0.3
"""Up to this share of a step is error, and not a shift of its own."""
ALIKE = 0.5
"""An event and a shift whose sizes are within this ratio are one."""


@dataclass(frozen=True)
class Cells:
    """(F, T) each."""

    sizes: Array
    scores: Array
    significance: Array
    seen: Mask
    threshold: float

    def events(self, half: int) -> list[Incident]:
        """Runs of cells in which a flow is off in one direction, each grown from its highest score."""
        events, free, above = [], np.ones(self.sizes.shape, dtype=bool), self.scores >= self.threshold
        for flow, peak in np.argwhere(above)[np.argsort(-self.scores[above], kind="stable")].tolist():
            if free[flow, peak]:
                start, end = (self._reach(flow, peak, direction, free[flow]) for direction in (-1, 1))
                free[flow, start : end + 1], size = False, self.sizes[flow, peak]
                score = self.scores[flow, peak]
                events.append(Incident(flow, start, peak, end, size, score, kind_of(size, end + 1 - start, half)))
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


def kind_of(size: float, slots: int, half: int) -> Literal["spike", "drop", "shift"]:
    return "shift" if slots > 2 * half else "spike" if size > 0 else "drop"


def shifts(steps: Sequence[Incident], slots: int, threshold: float) -> Iterator[Incident]:
    """From steps in order of flow and time. A shift that is never undone lasts until the next, or to the end."""
    for _, of_one_flow in groupby(steps, lambda step: step.flow):
        levels = Levels(threshold)
        for step in of_one_flow:
            yield from levels.take(step)
        for current, following in zip_longest(levels.open, levels.open[1:]):
            if following is None and current.start < EARLY * slots:
                yield replace(current, start=0, peak=current.start - 1, end=current.start - 1, size=-current.size)
            else:
                yield replace(current, end=(following.start if following else slots) - 1)


@dataclass
class Levels:
    """One flow's shifts that have not been undone, the oldest first."""

    threshold: float
    open: list[Incident] = field(default_factory=list)
    undone: dict[int, float] = field(default_factory=dict)
    """By a shift's start."""

    def take(self, step: Incident) -> list[Incident]:
        """The shifts that this step ends. What is left of it may begin another."""
        ended, left = [], step.size
        opposed = [shift for shift in self.open[::-1] if shift.size * step.size < 0]
        for shift in sorted(opposed, key=lambda shift: abs(shift.size + step.size) > LEFT_OVER * abs(step.size)):
            if left / step.size <= LEFT_OVER:
                break
            before = self.undone.pop(shift.start, 0.0)
            if (share := before - left / shift.size) < RETURNED:
                self.undone[shift.start], left = share, 0.0
            else:
                self.open.remove(shift)
                ended.append(replace(shift, end=step.start - 1))
                left += shift.size * (1 - before)
        share = left / step.size
        if share > LEFT_OVER and share * step.score >= self.threshold:
            self.open.append(replace(step, size=left, score=share * step.score))
        return ended


def without_overlaps(brief: Sequence[Incident], lasting: Sequence[Incident], half: int) -> list[Incident]:
    """An event of about half a window shows both as cells and as steps. It is listed once."""
    by_flow: dict[int, list[Incident]] = {}
    for event in brief:
        by_flow.setdefault(event.flow, []).append(event)
    kept = []
    for shift in lasting:
        others = []
        for event in by_flow.get(shift.flow, []):
            share, edges = event.size / shift.size if shift.size else 0.0, (shift.start, shift.end + 1)
            at_an_edge = any(event.start - half / 2 <= edge <= event.end + 1 + half / 2 for edge in edges)
            touches = event.start <= shift.end + 1 and event.end >= shift.start - 1
            if shift.kind == "shift" and at_an_edge and touches and ALIKE < share < 1 / ALIKE:
                shift = _merged(shift, event)
            # The running median lags at a jump, which leaves a small event beside it.
            elif not at_an_edge or abs(share) > ALIKE:
                others.append(event)
        kept.append(shift)
        by_flow[shift.flow] = others
    return [*kept, *(event for events in by_flow.values() for event in events)]


def _merged(shift: Incident, event: Incident) -> Incident:
    return replace(shift, start=min(shift.start, event.start), end=max(shift.end, event.end))
