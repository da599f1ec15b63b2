"""From cells to events: one incident for a flow's move, however many slots it lasts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from agents.model.findings import Incident
from agents.types import Array

STILL_ON, BRIDGED_FROM, SAME_EVENT = 0.7, 2.0, 0.2
"""An event goes on while the score is this share of the threshold, and over one slot of the second significance. A
cell that is below the third share of the event's size is not part of it."""
RETURNED = 0.5
"""A shift is over once steps the other way have undone this share of it."""


def brief_events(sizes: Array, scores: Array, significance: Array, unseen: Array, threshold: float) -> list[Incident]:
    """Runs of cells in which a flow is off in one direction. A gap in the readings does not end one."""
    events = []
    for flow in np.flatnonzero((scores >= threshold).any(axis=1)).tolist():
        size, score, taken = sizes[flow], scores[flow], np.zeros(sizes.shape[1], dtype=bool)
        peaks = np.flatnonzero(score >= threshold)
        for peak in peaks[np.argsort(-score[peaks], kind="stable")].tolist():
            if taken[peak]:
                continue

            def reach(direction: int, peak: int = peak, flow: int = flow, taken: Array = taken) -> int:
                last, slot, bridged = peak, peak + direction, False
                while 0 <= slot < len(taken) and not taken[slot]:
                    alike = sizes[flow, slot] / sizes[flow, peak] > 0
                    strong = scores[flow, slot] >= threshold
                    large = sizes[flow, slot] / sizes[flow, peak] >= SAME_EVENT
                    if alike and (strong or (large and scores[flow, slot] >= STILL_ON * threshold)):
                        last, bridged = slot, False
                    elif not unseen[flow, slot]:
                        if bridged or not (large and significance[flow, slot] >= BRIDGED_FROM):
                            break
                        bridged = True
                    slot += direction
                return last

            start, end = reach(-1), reach(1)
            taken[start : end + 1] = True
            kind: Literal["spike", "drop"] = "spike" if size[peak] > 0 else "drop"
            events.append(Incident(flow, start, peak, end, float(size[peak]), float(score[peak]), kind))
    return events


def shifts(steps: Sequence[Incident], slots: int) -> Iterator[Incident]:
    """One flow's steps, in order of time, as shifts. One with no step back lasts to the end, or until the next."""
    current, undone = None, 0.0
    for step in steps:
        if current is not None and step.size * current.size < 0:
            undone -= step.size
            if undone / current.size >= RETURNED:
                yield replace(current, end=step.start - 1)
                overshoots, current = undone / current.size > 1 / RETURNED, None
                if overshoots:
                    current, undone = step, 0.0
        else:
            if current is not None:
                yield replace(current, end=step.start - 1)
            current, undone = step, 0.0
    if current is not None:
        yield replace(current, end=slots - 1)


def without_overlaps(brief: Sequence[Incident], lasting: Sequence[Incident], half: int) -> list[Incident]:
    """The running median lags at a jump, which shows as a brief event beside it. And a long brief event has steps."""
    by_flow: dict[int, list[Incident]] = {}
    for event in brief:
        by_flow.setdefault(event.flow, []).append(event)
    kept = []
    for shift in lasting:
        near = by_flow.get(shift.flow, [])
        covered = sum(
            max(min(event.end, shift.end) - max(event.start, shift.start) + 1, 0)
            for event in near
            if event.size / shift.size > RETURNED
        )
        if shift.kind == "shift" and covered >= shift.end - shift.start:
            continue
        kept.append(shift)
        edges = shift.start, shift.end + 1
        by_flow[shift.flow] = [
            event
            for event in near
            if abs(event.size) > RETURNED * abs(shift.size)
            or not any(event.start - half / 2 <= edge <= event.end + 1 + half / 2 for edge in edges)
        ]
    return [*kept, *(event for events in by_flow.values() for event in events)]
