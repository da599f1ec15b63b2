"""A watch's incidents become episodes as they open, and an episode is listed once it fits `answer.per_day`.

The rules are those of `solve`. Since a watch cannot know what is to come, an episode fits the budget if it would be
among the leading ones of the last two weeks. A silence is listed whatever its score, which says little of its weight.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from math import ceil, isnan

import numpy as np

from agents.detect.days import DAYS
from agents.detect.episodes import Grouper, gravity, is_turnover, rise
from agents.model.findings import Incident
from agents.series.timeline import Pace
from agents.watch.backlog import NEVER

ENDED = ("closed", "settled")


@dataclass
class Member:
    incident: Incident
    state: str
    """The last that was heard of."""


@dataclass
class Growing:
    """An episode that may still gain an incident, or rise."""

    number: int
    start: int
    before: list[float]
    """The slots' scores."""
    peak: int
    score: float = 0.0
    id: int = 0
    """0 until it is listed."""
    members: tuple[Member, ...] = ()


@dataclass
class Groups:
    """What is stored."""

    growing: tuple[Growing, ...] = ()
    begun: int = 0
    listed: int = 0
    scores: list[float] = field(default_factory=list)
    """Of the last slots."""
    slots: int = 0
    """That have had a score."""
    blackout: int = -NEVER
    """The last slot in which nothing was read."""
    began: dict[str, int] = field(default_factory=dict)
    """By job: the last slot in which a series of it was read for the first time."""
    exodus: tuple[int, ...] = (0, -NEVER)
    """The first and the last slot of the latest."""
    rivals: list[list[float]] = field(default_factory=list)
    """With a budget: the slot and the score of each earlier episode."""


class Grouping:
    def __init__(
        self,
        groups: Groups,
        pace: Pace,
        grouper: Grouper,
        job_of: Callable[[int], str],
        threshold: float,
        per_day: float | None,
    ) -> None:
        self.groups, self._pace, self._threshold, self._per_day = groups, pace, threshold, per_day
        self._grouper, self._routed, self._job_of = grouper, grouper.routed, job_of
        self.open: dict[int, tuple[Growing, Member]] = {}
        """By series."""
        for episode in groups.growing:
            for member in episode.members:
                self._note(episode, member, member.incident.end)

    def take(self, slot: int, score: float, news: Sequence[Member]) -> Iterator[tuple[Growing, Member | None]]:
        """One slot. Yields what is to be told: each incident's news, and with None an episode that has risen."""
        ending = {one.incident.series(self._routed) for one in news if one.state in ENDED}
        for episode, member in [pair for series, pair in self.open.items() if series not in ending]:
            self._note(episode, member, slot)
        told = [pair for one in news if (pair := self._enter(slot, one))]
        rising = {episode.number: episode for episode, member in told if member.state not in ENDED}
        for episode, member in self.open.values():
            self._note(episode, member, slot)
            if slot <= member.incident.start + self._pace.half:
                rising[episode.number] = episode
        yield from ((episode, member) for episode, member in told if episode.id)
        for episode in rising.values():
            self._score(episode, slot, score)
            if not episode.id and self._fits(episode, slot):
                episode.id = self.groups.listed = self.groups.listed + 1
                yield from ((episode, one) for one in sorted(episode.members, key=lambda one: -one.incident.score))
            if episode.id:
                yield episode, None

    def pass_slot(self, slot: int, score: float, began: Iterable[int], blackout: bool, exodus: bool) -> None:
        """Once for each slot, before its news.

        The rows that `began` are read for the first time. In a `blackout` none is, and in an `exodus` most have just
        fallen silent.
        """
        groups, window = self.groups, 2 * self._pace.half
        groups.scores, groups.slots = [*groups.scores[-2 * window :], score], groups.slots + (not isnan(score))
        groups.blackout = slot if blackout else groups.blackout
        groups.began |= {self._job_of(row): slot for row in began}
        if exodus:
            groups.exodus = groups.exodus[0] if slot - groups.exodus[1] <= window else slot, slot
        if slot % window == 0:
            over = [
                episode
                for episode in groups.growing
                if all(one.state in ENDED and one.incident.end < slot - 2 * window for one in episode.members)
            ]
            groups.growing = tuple(episode for episode in groups.growing if not any(episode is one for one in over))
            rivals = [*groups.rivals, *([episode.peak, episode.score] for episode in over if self._per_day)]
            groups.rivals = [rival for rival in rivals if rival[0] > slot - DAYS * self._pace.day(slot)]

    def forget(self, gone: Iterable[int], remaining: Iterable[int]) -> None:
        for row in gone:
            self._grouper.forget(row)
        jobs = set(map(self._job_of, remaining))
        self.groups.began = {job: slot for job, slot in self.groups.began.items() if job in jobs}

    def _counts(self, incident: Incident, slot: int) -> bool:
        """A silence does not if a new series of its job took its place, unless most series went with it.

        After a blackout, a series has half a window to come back. The agents go on reporting one that does not.
        """
        if incident.kind != "silent":
            return incident.score >= self._threshold
        groups, half = self.groups, self._pace.half
        if groups.exodus[0] - half <= incident.start <= groups.exodus[1]:
            return True
        began = groups.began.get(self._job_of(incident.row), -NEVER)
        return slot > groups.blackout + half and not is_turnover(incident, began, half)

    def _enter(self, slot: int, news: Member) -> tuple[Growing, Member] | None:
        groups, half, incident = self.groups, self._pace.half, news.incident
        if found := self.open.get(incident.series(self._routed)):
            episode, member = found
            member.incident, member.state = incident, news.state
        elif not self._counts(incident, slot):
            return None
        else:
            number, member = self._grouper.episode_of(incident), Member(incident, news.state)
            if not (joined := [one for one in groups.growing if one.number == number]):
                before = groups.scores[: max(len(groups.scores) - 1 - slot + incident.start, 0)][-2 * half :]
                joined, groups.begun = [Growing(groups.begun, incident.start, before, slot)], groups.begun + 1
                groups.growing += (*joined,)
            (episode,) = joined
            episode.members += (member,)
        self._note(episode, member, incident.end)
        # Not the member, which more news in this slot may change, as when an agent reports what it judged alone.
        return episode, news

    def _note(self, episode: Growing, member: Member, end: int) -> None:
        series = member.incident.series(self._routed)
        self._grouper.note(episode.number, member.incident, end, episode.start)
        if member.state in ENDED:
            self.open.pop(series, None)
        else:
            self.open[series] = episode, member

    def _score(self, episode: Growing, slot: int, score: float) -> None:
        if self._routed:
            ends = ((one.incident, one.incident.end if one.state in ENDED else slot) for one in episode.members)
            score, slot = max((gravity(incident, end, self._pace.half), incident.peak) for incident, end in ends)
        else:
            score = rise(score, np.array(episode.before))
        if score > episode.score:
            episode.score, episode.peak = float(score), slot

    def _fits(self, episode: Growing, slot: int) -> bool:
        silences = (one.incident for one in episode.members if one.incident.kind == "silent")
        if self._per_day is None or any(self._counts(silence, slot) for silence in silences):
            return True
        groups = self.groups
        scores = [*(score for _, score in groups.rivals), *(one.score for one in groups.growing if one is not episode)]
        days = min(groups.slots / self._pace.day(slot), DAYS)
        return sum(score >= episode.score for score in scores) < ceil(self._per_day * days)
