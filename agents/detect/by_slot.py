"""The episodes of a private run, from counts by slot. No incident leaves its agent.

The root groups one stand-in for each slot in which incidents start, and every agent then files its own by their starts.
"""

from collections.abc import Sequence
from dataclasses import replace
from operator import or_
from typing import Annotated

import numpy as np

from agents.detect.episodes import Grouper, episodes_of, not_turnovers, smoothed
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
    episodes: tuple[Episode, ...]
    by_start: Indices
    """For each slot, the episode of the incidents that start in it, or 0 if none is kept."""


class GoesOn(Sum):
    reached: Mask
    """For each episode, and each value but 0 of its end's next octal digit."""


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
    table = yield from tree.decide(Marks(starts, young), Timetable, lambda marks: _grouped(marks, scores, half, most))
    filed = [replace(one, episode=int(table.by_start[first])) for one, first in led if table.by_start[first]]

    # An episode's end is the latest of its incidents', which is found digit by digit, since a maximum is no sum.
    own_ends, ends = np.zeros((2, len(table.episodes)), np.int64)
    for one in filed:
        own_ends[one.episode - 1] = max(one.end, own_ends[one.episode - 1])
    for shift in reversed(range(0, len(scores).bit_length() if table.episodes else 0, 3)):
        reached = (own_ends - ends)[:, None] >= np.arange(1, 8) << shift
        ends += (yield from tree.all_reduce(GoesOn(reached.ravel()))).reached.reshape(-1, 7).sum(axis=1) << shift
    episodes = (replace(one, end=(end := int(ends[one.id - 1])), peak=min(one.peak, end)) for one in table.episodes)
    return tuple(episodes), tuple(sorted(filed, key=lambda one: (-one.score, one.flow, one.start))), scores


def _with_first_starts(incidents: Sequence[Incident], half: int) -> list[tuple[Incident, int]]:
    """Each with its start, or with that of the incident of its series which it repeats within a window."""
    led, last = [], dict[int, tuple[int, int]]()
    for one in incidents:
        first, young_until = last.get(one.flow, (one.start, one.start))
        led.append((one, first if one.start - young_until <= 2 * half else one.start))
        last[one.flow] = led[-1][1], min(one.end, one.start + half)
    return led


def _grouped(marks: Marks, scores: Array, half: int, most: int | None) -> Timetable:
    starts, calm = np.flatnonzero(marks.starts), np.flatnonzero(np.append(~marks.young, True))
    spans = zip(starts.tolist(), (calm[np.searchsorted(calm, starts)] - 1).tolist(), strict=True)
    stand_ins = [Incident(start, start, start, end, 0.0, 0.0, "spike") for start, end in spans]
    episodes, grouped = episodes_of(
        stand_ins, scores, np.zeros(len(scores), dtype=bool), Grouper(half, False, None), most
    )
    by_start = np.zeros(len(scores), np.int32)
    by_start[[one.start for one in grouped]] = [one.episode for one in grouped]
    return Timetable(episodes, by_start)
