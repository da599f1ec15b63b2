"""An episode is one thing that happened: the incidents that overlap in its first hours, and their repeats."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import exp, sqrt

import numpy as np
from scipy.ndimage import convolve1d

from agents.model.findings import GROUP_SCOPES, Episode, Incident
from agents.series.robust import fading
from agents.shard import RouterMap
from agents.types import Array, Indices, Mask

SMOOTHING = 3.0
"""Slots over which a slot's score fades. Real trouble lasts, and noise does not."""
BETWEEN = 0.1
"""Of half a window, and at least a slot. Incidents that are no further apart overlap."""
STRADDLED = 1
"""A change comes between two polls, so it may show so many slots earlier or later in one series than in another."""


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


def not_turnovers(incidents: Sequence[Incident], turnover: Mask, half: int) -> list[Incident]:
    """Of a whole table, in the order of time."""
    last = np.maximum.accumulate(np.where(turnover, np.arange(len(turnover)), -len(turnover) - half))
    ordered = sorted(incidents, key=lambda one: (one.start, one.scope == "flow", one.flow))
    return [one for one in ordered if not is_turnover(one, last[min(one.start + half, len(last) - 1)], half)]


@dataclass
class Grouper:
    """It decides as an incident opens, so that a watch never has to take an episode back."""

    half: int
    routed: bool
    routers: RouterMap | None
    _spans: dict[int, tuple[int, int]] = field(default_factory=dict)
    """By episode: its first slot, and the last in which an incident of it was young."""
    _last: dict[int, tuple[int, int]] = field(default_factory=dict)
    """By series: its last episode, and the last slot in which it was young there."""
    _wide: dict[tuple[int, int], tuple[Incident, int]] = field(default_factory=dict)
    """By episode and series: an outage or a flood, and its last slot."""

    def episode_of(self, incident: Incident) -> int | None:
        """None if it is a new one."""
        start, window, between = incident.start, 2 * self.half, max(BETWEEN * self.half, 1)
        self._spans = {episode: span for episode, span in self._spans.items() if span[0] >= start - window}
        self._wide = {key: wide for key, wide in self._wide.items() if wide[1] >= start - window}
        apart = set()
        for (episode, _), (wide, last) in reversed(self._wide.items()):
            if self._is_part(incident, wide, last):
                return episode
            apart.add(episode)
        # Flows move all the time, so only those that start together are one episode. A cause may take a slot to show.
        before = 1 * (incident.scope != "flow")
        for episode, (first, last) in reversed(self._spans.items()):
            overlaps = not self.routed and first - between <= start <= last + between
            if (overlaps or first <= start <= first + before) and episode not in apart:
                return episode
        episode, last = self._last.get(incident.series(self.routed), (-1, start - window - 1))
        return episode if start - last <= window else None

    def _is_part(self, incident: Incident, wide: Incident, last: int) -> bool:
        """Of a flood or an outage that lasted until the slot `last`."""
        at_start = abs(incident.start - wide.start) <= STRADDLED
        at_end = 0 < incident.start - last <= STRADDLED + 1 and incident.kind != "outage"
        if self.routers is None:
            return at_start or at_end
        ends = self.routers.link_ends
        if wide.scope in GROUP_SCOPES:
            if incident.scope in GROUP_SCOPES:
                return (at_start and incident.series(True) == wide.series(True)) or at_end
            is_own = self.routers.flow_ends[incident.flow, GROUP_SCOPES.index(wide.scope)] == wide.router
            return at_start or at_end or bool(is_own and wide.start <= incident.start <= last)
        if incident.scope in ("link", "router"):
            one, other = (
                {each.router} if each.scope == "router" else {*ends[each.row]} - {-1} for each in (incident, wide)
            )
            return at_start and (one <= other or other <= one)
        return at_start or at_end

    def forget(self, series: int) -> None:
        self._last.pop(series, None)

    def note(self, episode: int, incident: Incident, end: int, first: int) -> None:
        """An incident's span so far. `first` is the slot in which its episode began."""
        young, series = min(end, incident.start + self.half), incident.series(self.routed)
        self._spans[episode] = first, max(young, self._spans.get(episode, (first, young))[1])
        if incident.scope != "flow":
            self._wide[episode, series] = incident, end
        # A flow that was caught up in another's episode does not keep that going.
        if not self.routed or incident.scope != "flow" or all(other != episode for other, _ in self._wide):
            self._last[series] = episode, young


def rise(score: float, before: Array) -> float:
    """How far an episode took the slots' scores above what they were, as in a longer trouble they are high anyway."""
    known = before[~np.isnan(before)]
    return max(float(np.fmax(score, 0.0) - (np.median(known) if len(known) else 0.0)), 0.0)


def gravity(incident: Incident, end: int, half: int) -> float:
    """An episode's score by one incident, with a routing. An outage or a flood is the worse the longer it lasts."""
    return incident.score * (1.0 if incident.scope == "flow" else sqrt(min(end + 1 - incident.start, half)))


def episodes_of(
    incidents: Sequence[Incident], scores: Array, turnover: Mask, grouper: Grouper, most: int | None
) -> tuple[tuple[Episode, ...], tuple[Incident, ...]]:
    """Both by rank, of a whole table."""
    members = grouped(not_turnovers(incidents, turnover, grouper.half), grouper)
    episodes = [_episode(number, each, scores, grouper.half, grouper.routed) for number, each in enumerate(members)]
    return by_rank(episodes, members, most)


def grouped(incidents: Sequence[Incident], grouper: Grouper) -> list[list[Incident]]:
    """Each episode's incidents. They come in the order of time, and stay in it."""
    members = list[list[Incident]]()
    for one in incidents:
        if (number := grouper.episode_of(one)) is None:
            number = len(members)
            members.append([])
        members[number].append(one)
        grouper.note(number, one, one.end, members[number][0].start)
    return members


def by_rank(
    episodes: Sequence[Episode], members: Sequence[Sequence[Incident]], most: int | None
) -> tuple[tuple[Episode, ...], tuple[Incident, ...]]:
    """At most so many episodes are kept, with their incidents, and they are numbered in the order of time."""
    kept = sorted(episodes, key=lambda episode: -episode.score)[:most]
    ids = {number: place for place, number in enumerate(sorted(episode.id for episode in kept), 1)}
    listed = [replace(one, episode=ids[number]) for number in ids for one in members[number]]
    ranked = sorted(listed, key=lambda one: (-one.score, one.flow, one.start))
    return tuple(replace(episode, id=ids[episode.id]) for episode in kept), tuple(ranked)


def scoring_slots(incident: Incident, half: int) -> Indices:
    """Without a routing, an episode peaks in the one of its incidents' slots that has the highest score."""
    return np.asarray(np.r_[incident.start : min(incident.end, incident.start + half) + 1, incident.peak])


def scored_at_peak(number: int, start: int, peak: int, end: int, scores: Array, half: int) -> Episode:
    return Episode(number, start, peak, end, rise(scores[peak], scores[max(start - 2 * half, 0) : start]))


def _episode(number: int, incidents: Sequence[Incident], scores: Array, half: int, routed: bool) -> Episode:
    start, end = incidents[0].start, max(one.end for one in incidents)
    if routed:
        # It lasts as long as its causes, and as the incident that gives it its score and its peak.
        worst = max(incidents, key=lambda one: gravity(one, one.end, half))
        end = max(worst.end, max((one.end for one in incidents if one.scope != "flow"), default=end))
        return Episode(number, start, worst.peak, end, gravity(worst, worst.end, half))
    slots = np.unique(np.concatenate([scoring_slots(one, half) for one in incidents]))
    return scored_at_peak(number, start, int(slots[np.argmax(np.nan_to_num(scores[slots]))]), end, scores, half)
