"""The episodes of a private run, from counts by slot. No incident leaves its agent.

The root groups one stand-in for each slot in which incidents start, and every agent then files its own by their starts.
An episode's end and peak are maxima over its incidents, as in an open run.
"""

from collections.abc import Sequence
from operator import or_
from typing import Annotated

import numpy as np

from agents.detect.episodes import Grouper, by_rank, grouped, not_turnovers, scored_at_peak, scoring_slots, smoothed
from agents.messages import Message, Sum
from agents.model.findings import Episode, Incident
from agents.network.collectives import Collective, Tree
from agents.types import Array, Indices, Mask


class Slots(Sum):
    weights: Array
    read: Annotated[Mask, or_]
    first_read: Annotated[Mask, or_]
    """Whether any row was read, and whether any was for the first time."""


class Marks(Sum):
    starts: Mask
    young: Mask
    """Whether an incident starts in a slot, and whether one is in its first half window."""


class Timetable(Message):
    by_start: Indices
    """For each slot, the episode of the incidents that start in it, or -1."""


class GoesOn(Sum):
    reached: Mask
    """For each maximum, and each value but 0 of its next octal digit."""


def shared_episodes(
    tree: Tree, own: Slots, incidents: Sequence[Incident], half: int, most: int | None
) -> Collective[tuple[tuple[Episode, ...], tuple[Incident, ...], Array]]:
    """Everyone's episodes and this agent's incidents, both by rank, and the slots' scores."""
    slots = yield from tree.all_reduce(own)
    scores = smoothed(np.where(slots.read, slots.weights, np.nan))
    led = _with_first_starts(not_turnovers(incidents, slots.first_read | ~slots.read, half), half)
    starts, young = np.zeros((2, len(scores)), dtype=bool)
    for one, first in led:
        starts[first] = young[one.start : min(one.end, one.start + half) + 1] = True
    by_start = (yield from tree.decide(Marks(starts, young), Timetable, lambda marks: _grouped(marks, half))).by_start

    # A slot's height is its place in the order of scores. Of equal ones, the earliest is the highest.
    by_height = np.argsort(-np.nan_to_num(scores), kind="stable")[::-1]
    heights, count = np.argsort(by_height), int(by_start.max()) + 1
    members, largest = [list[Incident]() for _ in range(count)], np.zeros((count, 2), np.int64)
    for one, first in led:
        members[number := by_start[first]].append(one)
        largest[number] = np.maximum(largest[number], (one.end, heights[scoring_slots(one, half)].max()))
    episodes = [
        scored_at_peak(number, int(np.argmax(by_start == number)), int(by_height[height]), end, scores, half)
        for number, (end, height) in enumerate((yield from _maxima(tree, largest, len(scores))).tolist())
    ]
    return *by_rank(episodes, members, most), scores


def _maxima(tree: Tree, own: Indices, below: int) -> Collective[Indices]:
    """Over all agents, entry by entry. A maximum is no sum, so it is found digit by digit."""
    found = np.zeros_like(own)
    for shift in reversed(range(0, below.bit_length() if own.size else 0, 3)):
        reached = (own - found)[..., None] >= np.arange(1, 8) << shift
        found += (yield from tree.all_reduce(GoesOn(reached.ravel()))).reached.reshape(reached.shape).sum(-1) << shift
    return found


def _with_first_starts(incidents: Sequence[Incident], half: int) -> list[tuple[Incident, int]]:
    """Each with its start, or with that of the incident of its series which it repeats within a window."""
    led, last = [], dict[int, tuple[int, int]]()
    for one in incidents:
        first, young_until = last.get(one.flow, (one.start, one.start))
        led.append((one, first if one.start - young_until <= 2 * half else one.start))
        last[one.flow] = led[-1][1], min(one.end, one.start + half)
    return led


def _grouped(marks: Marks, half: int) -> Timetable:
    starts, calm = np.flatnonzero(marks.starts), np.flatnonzero(np.append(~marks.young, True))
    spans = zip(starts.tolist(), (calm[np.searchsorted(calm, starts)] - 1).tolist(), strict=True)
    stand_ins = [Incident(start, start, start, end, 0.0, 0.0, "spike") for start, end in spans]
    by_start = np.full(len(marks.starts), -1, np.int32)
    for number, members in enumerate(grouped(stand_ins, Grouper(half, False, None))):
        by_start[[one.start for one in members]] = number
    return Timetable(by_start)
