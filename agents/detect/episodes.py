"""An episode is one thing that happened: the incidents that overlap in its first hours, and their repeats."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import exp

import numpy as np
from scipy.ndimage import convolve1d

from agents.model.findings import Episode, Incident
from agents.series.robust import fading
from agents.types import Array, Mask

SMOOTHING = 3.0
"""Slots over which a slot's score fades. Real trouble lasts, and noise does not."""
BETWEEN = 0.1
"""Of half a window, and at least a slot. Incidents that are no further apart overlap."""


def smoothed(weights: Array) -> Array:
    """The slots' scores, with hindsight. NaN stays so."""
    kernel = fading(SMOOTHING)
    return np.asarray(convolve1d(np.nan_to_num(weights), kernel / kernel.sum(), mode="constant") + 0 * weights)


def smoothed_after(score: float, weights: Array) -> tuple[Array, float]:
    """The same without hindsight, from the last score so far. Returns the new last one too."""
    scores, kept = weights.copy(), exp(-1 / SMOOTHING)
    for slot in np.flatnonzero(weights == weights):
        scores[slot] = score = kept * score + (1 - kept) * weights[slot]
    return scores, score


def is_turnover(incident: Incident, turnover: int, half: int) -> bool:
    """A silence is no incident if a new series took its place, or nobody was read. `turnover` is the last such slot."""
    return incident.kind == "silent" and turnover >= incident.start - half


@dataclass
class Grouper:
    """It decides as an incident opens, so that a watch never has to take an episode back."""

    half: int
    routed: bool
    """Flows move all the time, so there only those that start in the same slot are one episode."""
    _spans: dict[int, tuple[int, int]] = field(default_factory=dict)
    """By episode: its first slot, and the last in which an incident of it was young."""
    _last: dict[int, tuple[int, int]] = field(default_factory=dict)
    """By series: its last episode, and the last slot in which it was young there."""

    def episode_of(self, series: int, start: int) -> int | None:
        """None if it is a new one."""
        window, between = 2 * self.half, max(BETWEEN * self.half, 1)
        self._spans = {episode: span for episode, span in self._spans.items() if span[0] >= start - window}
        for episode, (first, last) in reversed(self._spans.items()):
            if start == first or (not self.routed and first - between <= start <= last + between):
                return episode
        episode, last = self._last.get(series, (-1, start - window - 1))
        return episode if start - last <= window else None

    def note(self, episode: int, series: int, start: int, end: int, first: int) -> None:
        """An incident's span so far. `first` is the slot in which its episode began."""
        young = min(end, start + self.half)
        self._spans[episode] = first, max(young, self._spans.get(episode, (first, young))[1])
        self._last[series] = episode, young


def rise(scores: Array, before: Array) -> float:
    """How far an episode took the slots' scores above what they were, as in a longer trouble they are high anyway."""
    known = before[~np.isnan(before)]
    return max(float(np.fmax.reduce(scores, initial=0.0) - (np.median(known) if len(known) else 0.0)), 0.0)


def episodes_of(
    incidents: Sequence[Incident], scores: Array, turnover: Mask, half: int, routed: bool, most: int | None
) -> tuple[tuple[Episode, ...], tuple[Incident, ...]]:
    """Both by rank, of a whole table. At most so many episodes are kept, and they are numbered in the order of time."""
    grouper, members = Grouper(half, routed), list[list[Incident]]()
    turnovers = np.maximum.accumulate(np.where(turnover, np.arange(len(turnover)), -len(turnover) - half))
    for one in sorted(incidents, key=lambda one: (one.start, one.flow)):
        if not is_turnover(one, turnovers[min(one.start + half, len(turnovers) - 1)], half):
            if (number := grouper.episode_of(one.series(routed), one.start)) is None:
                number = len(members)
                members.append([])
            members[number].append(one)
            grouper.note(number, one.series(routed), one.start, one.end, members[number][0].start)
    episodes = [_episode(number, each, scores, half, routed) for number, each in enumerate(members)]
    kept = sorted(episodes, key=lambda episode: -episode.score)[:most]
    ids = {number: place for place, number in enumerate(sorted(episode.id for episode in kept), 1)}
    listed = [replace(one, episode=ids[number]) for number in ids for one in members[number]]
    ranked = sorted(listed, key=lambda one: (-one.score, one.flow, one.start))
    return tuple(replace(episode, id=ids[episode.id]) for episode in kept), tuple(ranked)


def _episode(number: int, incidents: Sequence[Incident], scores: Array, half: int, routed: bool) -> Episode:
    start, end, worst = incidents[0].start, max(one.end for one in incidents), max(incidents, key=lambda one: one.score)
    if routed:
        return Episode(number, start, worst.peak, end, worst.score)
    young = (np.r_[one.start : min(one.end, one.start + half) + 1, one.peak] for one in incidents)
    slots = np.unique(np.concatenate(list(young)))
    peak = int(slots[np.argmax(np.nan_to_num(scores[slots]))])
    return Episode(number, start, peak, end, rise(scores[slots], scores[max(start - 2 * half, 0) : start]))
