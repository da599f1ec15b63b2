"""What the agents of a stream do together. The root calls a round, and each agent runs `Node.round` on its own rows.

    learn, if a lesson is due    choose how to prepare, and measure what is usual
    judge                        each agent its own rows, and then sums by slot and incidents climb the tree
                                 With a routing the links' readings climb, and the root judges
    answer                       everyone gets a copy of the standing

An agent keeps a round's result only once the answer has come. After any change in the network, whoever is the root
then goes on from the newest standing that anybody has.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import or_
from typing import Annotated

import numpy as np

from agents.detect.episodes import smoothed_after
from agents.detect.outages import Backbone
from agents.detect.paths import Entries
from agents.detect.tracker import Change
from agents.messages import Message, Sum, joined
from agents.model.findings import Incident
from agents.model.problem import Choices, Counts
from agents.network.collectives import Collective, Tree, alone
from agents.series.robust import has_readings
from agents.shard import Shard
from agents.types import Array, Indices, Mask, Sparse
from agents.watch.backlog import Backlog
from agents.watch.horizons import BLOCK, Horizons
from agents.watch.own_rows import NO_LESSON, OwnRows, Pending
from agents.watch.traffic import Following, Traffic

FIRST_LESSON = 2 * BLOCK
LESSON_EVERY = 12 * BLOCK
"""In slots that were read. Between the two, a lesson comes whenever the past has grown by half."""


class Standing(Message):
    """Where the stream stands. Counts are of the slots since `since` in which anything was read."""

    next: int = 0
    since: int = 0
    """The slot from which the present routing holds."""
    read: int = 0
    learnt_at: int = NO_LESSON
    """The slot of the last lesson."""
    lesson_due: int = FIRST_LESSON
    score: float = 0.0
    following: Following = Following()


class Meeting(Sum):
    standing: Annotated[Standing, lambda *both: max(both, key=lambda one: (one.next, one.learnt_at))]
    oldest_lesson: Annotated[int, min]
    newest_lesson: Annotated[int, max]


class Call(Message):
    start: int
    stop: int
    lesson: int
    """The name of the lesson to begin with, if any."""


class Links(Message):
    rows: Indices
    readings: Array
    grain: Array
    R: Entries | None
    """If the root does not have it yet."""


class Lesson(Sum):
    counts: Counts
    changed: Annotated[bool, or_]
    judged: int
    unjudged: Annotated[Indices, joined]
    links: tuple[Links, ...]


def _known_sum(first: Array, second: Array) -> Array:
    return np.where(np.isnan(first + second), np.fmax(first, second), first + second)


class Report(Sum):
    weights: Annotated[Array, _known_sum]
    rows: Annotated[Indices, joined]
    read: Annotated[Mask, joined]
    changes: tuple[Change, ...]
    open: tuple[Incident, ...]
    links: tuple[Links, ...]
    routing_from: Annotated[int, max]
    wants_lesson: Annotated[bool, or_]


class Learnt(Message):
    """A note from the root."""

    slot: int
    rows: int
    unjudged: Indices
    """The rows that have readings, but too few."""
    rank: int
    threshold: float
    choices: Choices
    counts: Counts


class Judged(Message):
    """A note from the root, on one round."""

    start: int
    scores: Array
    """NaN while there is no lesson, and where nothing was read."""
    rows: Indices
    read: Mask
    """The rows of the agents that took part, and in which slots each was read."""
    changes: tuple[Change, ...]
    open: tuple[Incident, ...]
    to_learn: int
    """The slots that must still be read before any is judged."""
    routing_from: int


@dataclass
class Node:
    shard: Shard
    horizons: Horizons
    total_rows: int
    own: OwnRows
    backlog: Backlog
    standing: Standing = field(default_factory=Standing)
    traffic: Traffic | None = None
    notes: list[Message] = field(default_factory=list)
    tree: Tree = field(default_factory=Tree)
    _told_routing: int | None = None
    """From which slot the routing holds that this epoch's root has been told."""
    _must_learn: bool = False
    _routing: dict[int, Entries] = field(default_factory=dict)
    _backbone: Backbone | None = None
    """The last three are the root's."""

    def __post_init__(self) -> None:
        self._routed, self._rules = self.backlog.R is not None, self.horizons.rules(self.shard)

    def meet(self) -> Collective[None]:
        """The start of an epoch."""
        self._told_routing, self._routing, self._backbone = None, {}, None
        met = yield from self.tree.all_reduce(Meeting(self.standing, self.own.lesson, self.own.lesson))
        self.standing = met.standing
        yield from self._catch_up(self.standing.next)
        if not self.tree.is_root or (self.traffic and self.traffic.next != self.standing.next):
            self.traffic = None
        in_step = met.oldest_lesson == met.newest_lesson != NO_LESSON and (self.traffic or not self._routed)
        self._must_learn = self.standing.learnt_at != NO_LESSON and not in_step

    def skips_to(self, first: int, stop: int) -> int:
        """Where the next round starts if nothing is read before `first`, and that outlasts the history. Else 0."""
        start = min(first, stop - 1) // BLOCK * BLOCK
        return start if start > self.standing.next + self.horizons.history else 0

    def call(self, first: int, stop: int) -> Call:
        """The next round, at the root. Nothing was read before `first`, and the slots before `stop` are closed."""
        start = max(self.standing.next, self.skips_to(first, stop))
        stop = min(stop, start - start % BLOCK + BLOCK, self.backlog.next_routing(start))
        is_due = self._must_learn or (start % BLOCK == 0 and self.standing.read >= self.standing.lesson_due)
        # The two sides of a split may learn in the same slot, but they have different roots.
        return Call(start, stop, start * self.shard.agents + self.shard.index if is_due else NO_LESSON)

    def round(self, call: Call) -> Collective[None]:
        tree, own, backlog = self.tree, self.own, self.backlog
        yield from self._catch_up(call.start)
        self._take_rows(call.stop)
        if call.lesson != NO_LESSON:
            yield from self._learn(call.lesson)
        backlog.take_routing(call.start)
        pending = yield from self._judge_own(call.stop, tree if self.standing.learnt_at != NO_LESSON else None)
        report = yield from tree.reduce(self._report(call, pending))
        standing = (yield from self._judged(call, report)) if tree.is_root else self.standing
        self.standing = yield from tree.broadcast(Standing, lambda: standing)
        own.take(pending, self.horizons, told=True)
        backlog.drop_before(call.stop)

    def _take_rows(self, stop: int) -> None:
        """Those of the slots that are judged next."""
        for batch in self.backlog.overlapping(self.own.history.next, stop)[-1:]:
            self.own.keep(batch.rows, batch.metric_types)

    def _judge_own(self, stop: int, tree: Tree | None) -> Collective[Pending]:
        raw, late = self.backlog.between(self.own.history.next, stop, self.own.rows)
        return self.own.judge(tree, raw, late, self.horizons, self._rules)

    def _catch_up(self, slot: int) -> Collective[None]:
        """Past the slots that were judged without this agent, or skipped since nobody read them."""
        history = self.own.history
        history.next = max(history.next, slot - self.horizons.history)
        while history.next < slot:
            self._take_rows(stop := min(slot, (history.next // BLOCK + 1) * BLOCK))
            self.own.take(alone(self._judge_own(stop, None)), self.horizons, told=False)
            yield from self.tree.rest()
            # Or it would miss a move in these slots, and take the move's end for an incident.
            if history.next < slot and self._missed_first_lesson:
                alone(self._learn_own(Tree()))
        self.backlog.drop_before(slot)

    @property
    def _missed_first_lesson(self) -> bool:
        if self._routed or self.own.stream.scales is not None or self.standing.learnt_at == NO_LESSON:
            return False
        return int(has_readings(self.own.history.past.raw, 0).sum()) >= FIRST_LESSON

    def _links(self, readings: Array) -> tuple[Links, ...]:
        if not self._routed or not len(readings):
            return ()
        backlog = self.backlog
        R, self._told_routing = backlog.R if backlog.routing_from != self._told_routing else None, backlog.routing_from
        return (Links(self.own.rows, readings, self._grain, R),)

    @property
    def _grain(self) -> Array:
        return self.own.history.counting / (self.horizons.pace.step or 1.0)

    def _gathered(self, parts: Sequence[Links], slots: int) -> tuple[Array, Array]:
        """At the root: all links' readings, and their grains."""
        Y, grain = np.full((self.total_rows, slots), np.nan), np.zeros(self.total_rows)
        for part in parts:
            Y[part.rows], grain[part.rows] = part.readings, part.grain
            if part.R is not None:
                self._routing[int(part.rows[0])], self._backbone = part.R, None
        return Y, grain

    @property
    def _R(self) -> Sparse:
        return Entries.joined(list(self._routing.values()), (self.total_rows, self.shard.total_flows))

    def _learn_own(self, tree: Tree) -> Collective[tuple[Choices, Counts, Mask]]:
        own, horizons = self.own, self.horizons
        types = self.shard.metric_types if own.metric_types is None else own.metric_types
        shard = replace(self.shard, rows=own.rows, metric_types=types)
        choices, counts, changed = yield from own.history.choose(tree, shard, horizons)
        if not self._routed:
            yield from own.learn(tree, self._grain, changed, horizons)
        return choices, counts, changed

    def _learn(self, name: int) -> Collective[None]:
        tree, own, horizons, since = self.tree, self.own, self.horizons, self.standing.since
        now, self._must_learn = own.history.next, False
        choices, counts, changed = yield from self._learn_own(tree)
        self.backlog.take_routing(since)
        own.lesson, past = name, own.history.past.readings
        if self._routed:  # The root needs the same slots of every link.
            past = own.history.since(min(max(since, now - horizons.history), now - 1)).readings
        judged, rank = own.stream.judged(len(past)), own.subspace.L.shape[1] if own.subspace else 0
        unjudged = own.rows[~judged & has_readings(past, 1)]
        lesson = yield from tree.reduce(
            Lesson(counts, bool(changed.any()), int(judged.sum()), unjudged, self._links(past))
        )
        if tree.is_root and lesson.links:
            lesson = yield from self._learn_traffic(lesson, now)
            rank = self.traffic.model.rank if self.traffic else 0
        standing = self.standing
        if tree.is_root and lesson.judged:
            threshold = self._rules.listed_from
            self.notes.append(Learnt(now, lesson.judged, lesson.unjudged, rank, threshold, choices, lesson.counts))
            due = standing.read + min(standing.read // 2, LESSON_EVERY)
            standing = replace(standing, learnt_at=now, lesson_due=max(due, FIRST_LESSON))
        else:
            standing = replace(standing, learnt_at=NO_LESSON, lesson_due=standing.read + BLOCK)
        self.standing = yield from tree.broadcast(Standing, lambda: standing)

    def _learn_traffic(self, lesson: Lesson, now: int) -> Collective[Lesson]:
        Y, grain = self._gathered(lesson.links, lesson.links[0].readings.shape[1])
        before, Y = None if lesson.changed else self._traffic_at(now), Y[:, np.argmax(has_readings(Y, 0)) :]
        self.traffic = yield from Traffic.learnt(
            self.tree, before, Y, self._R, self.shard.routers, grain, now, self.horizons
        )
        if self.traffic and before is None:
            following = self.traffic.with_renamed(self.standing.following, self.horizons, self._rules)
            self.standing = replace(self.standing, following=following)
        self._backbone, learnt = None, self.traffic.model.learnt if self.traffic else np.zeros(len(Y), dtype=bool)
        return replace(lesson, judged=int(learnt.sum()), unjudged=np.flatnonzero(~learnt & has_readings(Y, 1)))

    def _traffic_at(self, slot: int) -> Traffic | None:
        traffic = self.traffic
        return traffic.after_gap(slot, self.horizons) if traffic and traffic.next < slot else traffic

    def _report(self, call: Call, pending: Pending) -> Report:
        own, may_learn = self.own, call.stop % BLOCK == 0 and not self._routed
        past = own.history.past.readings, pending.stretch.readings
        wants_lesson = may_learn and own.stream.wants_lesson(np.hstack(past), self.horizons.pace)
        changes = tuple(replace(change, incident=own.in_all_rows(change.incident)) for change in pending.changes)
        held = tuple(own.in_all_rows(one.incident) for one in pending.followed if one.state == "opened")
        read, links = ~np.isnan(pending.stretch.raw), self._links(pending.stretch.readings)
        return Report(pending.weights, own.rows, read, changes, held, links, self.backlog.routing_from, wants_lesson)

    def _judged(self, call: Call, report: Report) -> Collective[Standing]:
        """At the root."""
        if report.routing_from > self.standing.since:
            self.standing = self._rerouted(max(report.routing_from, call.start))
        if self._routed:
            report = yield from self._judge_traffic(call, report)
        standing, learning = self.standing, self.standing.learnt_at == NO_LESSON
        count, (scores, score) = (
            standing.read + int(report.read.any(axis=0).sum()),
            smoothed_after(standing.score, report.weights),
        )
        changes = tuple(sorted(report.changes, key=lambda change: (change.slot, change.incident.scope == "flow")))
        to_learn = max(standing.lesson_due - count, 1) * learning
        self.notes.append(
            Judged(call.start, scores, report.rows, report.read, changes, report.open, to_learn, standing.since)
        )
        due = 0 if report.wants_lesson and not learning else standing.lesson_due
        return replace(standing, next=call.stop, read=count, lesson_due=due, score=score)

    def _judge_traffic(self, call: Call, report: Report) -> Collective[Report]:
        Y, horizons = self._gathered(report.links, call.stop - call.start)[0], self.horizons
        if (traffic := self._traffic_at(call.start)) is None:
            return report
        backbone = self._backbone = self._backbone or Backbone(traffic.model, self._R, self.shard.routers)
        if call.start == self.standing.since:  # This slot may hold traffic of both routings.
            traffic, Y[:, 0] = traffic.after_gap(call.start, horizons), np.nan
        traffic, verdict = yield from traffic.judge(
            self.tree, backbone, Y, self.standing.following, horizons, self._rules
        )
        self.traffic, self.standing = traffic, replace(self.standing, following=verdict.following)
        wants_lesson = call.stop % BLOCK == 0 and traffic.links.wants_lesson(traffic.readings, horizons.pace)
        return replace(
            report,
            weights=verdict.weights,
            changes=tuple(verdict.changes),
            open=tuple(verdict.open),
            wants_lesson=wants_lesson,
        )

    def _rerouted(self, slot: int) -> Standing:
        """The flows' scales outlive a change of routing, but factors do not. If they mattered, all is learnt again."""
        standing = replace(self.standing, since=slot, read=0, following=replace(self.standing.following, flows=()))
        if self.traffic is None or self.traffic.model.rank:
            self.traffic = None
            return replace(standing, learnt_at=NO_LESSON, lesson_due=FIRST_LESSON)
        return replace(standing, lesson_due=max(min(self.standing.read, LESSON_EVERY), FIRST_LESSON))
