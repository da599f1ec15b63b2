"""What the agents of a stream do together. The root calls a round, and each agent runs `Node.round` on its own rows.

    learn, if a lesson is due    choose how to prepare, fit the forecast's weights, sample the past, learn the model
    report                       each agent's deviations climb the tree
    judge                        at the root
    answer                       each agent gets its own rows' part of the verdict, and a copy of the standing

Every agent holds all that the root does but its mood. So after any change in the network, whoever is the root then goes
on from the newest standing that anybody has.
"""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Annotated

import numpy as np

from agents.answers.incidents.flows import MOST_SLOTS
from agents.answers.incidents.paths import Entries
from agents.answers.live.backlog import Backlog
from agents.answers.live.forecast import Changes, Weights, order_for
from agents.answers.live.horizons import BLOCK, Horizons
from agents.answers.live.judge import Judge, Mood, Report, Reports, Verdict
from agents.answers.live.ledger import Change, Ledger, Open
from agents.answers.live.lesson import Lesson, Samples, learn
from agents.answers.live.own_rows import OwnRows
from agents.answers.live.subspace import Spread
from agents.answers.robust import has_readings
from agents.messages import Message, Sum
from agents.model.findings import Incident
from agents.model.problem import Choices, Counts
from agents.network.collectives import Collective, Tree
from agents.shard import Shard
from agents.types import Array, Indices, Mask

FIRST_LESSON, LESSON_EVERY = 2 * BLOCK, 12 * BLOCK
"""In slots that were read. Between the two, a lesson comes whenever the past has doubled."""
AFRESH_SLOTS = 2
"""After a change of routing. The first slot may hold traffic of both routings."""
MOST_PERIODIC_CELLS = 2_000_000


class Standing(Message):
    """Where the stream stands. Counts are of the slots since `since` in which anything was read."""

    next: int = 0
    since: int = 0
    """The slot from which the present routing holds."""
    read: int = 0
    learnt_at: int = -1
    """The slot of the last lesson."""
    lesson_due: int = FIRST_LESSON
    open: tuple[Open, ...] = ()


class Knowledge(Message):
    """All that a root needs."""

    standing: Standing = Standing()
    lesson: Lesson | None = None
    mood: Mood | None = None

    @property
    def lesson_name(self) -> tuple[int, bytes]:
        """The two sides of a split may learn in the same slot, but of different rows."""
        return self.standing.learnt_at, self.lesson.learnt.tobytes() if self.lesson else b""

    @property
    def age(self) -> tuple[int, tuple[int, bytes], int]:
        return self.standing.next, self.lesson_name, self.mood.slot if self.mood else -1


class Newest(Sum):
    knowledge: Annotated[Knowledge, lambda *both: max(both, key=lambda one: one.age)]


class Call(Message):
    start: int
    stop: int
    learn: bool


class Coverage(Sum):
    read: Mask
    counts: Counts


class Part(Message):
    """Of a verdict, for some rows."""

    surprises: Array
    jumps: Array
    q: Array
    standing: Standing

    def of(self, start: int, stop: int) -> "Part":
        return Part(self.surprises[start:stop], self.jumps[start:stop], self.q, self.standing)


class Learnt(Message):
    """A note from the root."""

    slot: int
    rows: int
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
    known: Knowledge = field(default_factory=Knowledge)
    notes: list[Message] = field(default_factory=list)
    tree: Tree = field(default_factory=Tree)
    _told_routing: int | None = None
    """From which slot the routing holds that this epoch's root has been told."""
    _routing: dict[int, Entries] = field(default_factory=dict)
    _judge: Judge | None = None
    """The last two are the root's."""

    def meet(self) -> Collective[None]:
        """The start of an epoch."""
        self._told_routing, self._routing, self._judge = None, {}, None
        before, self.known = self.known, (yield from self.tree.all_reduce(Newest(self.known))).knowledge
        self._catch_up(self.known.standing.next)
        if self.known.lesson is None:
            self.own.learnt = np.zeros(len(self.own.rows), dtype=bool)
        elif self.known.lesson_name != before.lesson_name:
            self.own.follow(self.known.lesson)

    def skips_to(self, first: int, stop: int) -> int:
        """Where the next round starts if nothing is read before `first`, and that outlasts the history. Else 0."""
        start = min(first, stop - 1) // BLOCK * BLOCK
        return start if start > self.known.standing.next + self.horizons.history else 0

    def call(self, first: int, stop: int) -> Call:
        """The next round, at the root. Nothing was read before `first`, and the slots before `stop` are closed."""
        standing = self.known.standing
        start = max(standing.next, self.skips_to(first, stop))
        stop = min(stop, start - start % BLOCK + BLOCK, self.backlog.next_routing(start))
        return Call(start, stop, start % BLOCK == 0 and standing.read >= standing.lesson_due)

    def round(self, call: Call) -> Collective[None]:
        self._catch_up(call.start)
        self._reroute(call.start)
        if call.learn:
            yield from self._learn()
        tree, own, backlog, lesson = self.tree, self.own, self.backlog, self.known.lesson
        R, self._told_routing = backlog.R if backlog.routing_from != self._told_routing else None, backlog.routing_from
        report, pending = own.report(
            *backlog.between(call.start, call.stop), lesson, self.horizons, R, backlog.routing_from
        )
        reports, ends = [report], [len(own.rows)]
        for child in tree.children:
            reports += (yield from tree.receive(child, Reports)).each
            ends.append(sum(len(report.rows) for report in reports))
        tree.send_up(Reports(tuple(reports)))

        answer = yield from (self._judged(call, reports) if tree.parent is None else tree.receive(tree.parent, Part))
        tree.outbox += [(child, answer.of(*rows)) for child, rows in zip(tree.children, pairwise(ends), strict=True)]
        if lesson is None or answer.standing.learnt_at < 0:
            own.history.append(pending.stretch, pending.stuck, self.horizons)
            own.learnt, lesson = np.zeros(len(own.rows), dtype=bool), None
        else:
            own.take(pending, lesson, answer.surprises[: ends[0]], answer.jumps[: ends[0]], answer.q, self.horizons)
        self.known = Knowledge(answer.standing, lesson, self.known.mood)
        backlog.drop_before(call.stop)

    def _catch_up(self, slot: int) -> None:
        """Past the slots that were judged without this agent, or skipped since nobody read them."""
        history = self.own.history
        if slot - history.next > self.horizons.history:
            history.next = slot - self.horizons.history
        while history.next < slot:
            self._reroute(history.next)
            self.own.keep(*self.backlog.between(history.next, min(slot, history.next + 8 * BLOCK)), self.horizons)
        self.backlog.drop_before(slot)

    def _reroute(self, slot: int) -> None:
        if (changed := self.backlog.take_routing(slot, self.own.rows)) is not None:
            self.own.reroute(changed)

    def _learn(self) -> Collective[None]:
        tree, own, horizons, standing = self.tree, self.own, self.horizons, self.known.standing
        now, since = own.history.next, max(standing.since, own.history.next - horizons.history)
        choices, counts, changed = yield from own.history.choose(tree, self.shard, horizons)
        own.learnt = own.learnt & ~changed
        Y = own.without_stuck_runs(since)
        coverage = yield from tree.all_reduce(Coverage(has_readings(Y, 0), counts))
        Y, read = Y[:, int(coverage.read.argmax()) :], np.flatnonzero(coverage.read[coverage.read.argmax() :])
        order, lesson = order_for(len(read), horizons.half), None
        if len(read) > 2 * order:
            weights = yield from tree.decide(
                Changes.of(Y, order), Weights, lambda sums: Weights.fit(sums, horizons.half)
            )
            places, many = _spread(read[order:], MOST_SLOTS), _spread(read, MOST_PERIODIC_CELLS // self.total_rows)
            samples = yield from tree.reduce(
                Samples((own.sample(Y, weights, places, many, self.backlog.R, horizons.step),))
            )
            if tree.is_root:
                memory = np.count_nonzero(places >= Y.shape[1] - 1 / (1 - horizons.forgetting))
                shape = self.total_rows, self.shard.total_flows
                lesson = yield from learn(tree, samples.each, weights, shape, int(memory))
        self.known = yield from tree.broadcast(Knowledge, lambda: self._with_lesson(lesson, now))
        if self.known.lesson is not None and self.known.standing.learnt_at == now:
            own.adopt(self.known.lesson, horizons)
        if tree.is_root and lesson is not None:
            threshold = self.shard.options.questions.threshold or lesson.threshold
            rank = int(np.linalg.matrix_rank(lesson.Lambda, tol=1e-6)) if lesson.Lambda.size else 0
            self.notes.append(Learnt(now, int(lesson.learnt.sum()), rank, threshold, choices, coverage.counts))

    def _with_lesson(self, lesson: Lesson | None, slot: int) -> Knowledge:
        standing, self._judge = self.known.standing, None
        if lesson is None:
            return replace(self.known, standing=replace(standing, lesson_due=standing.read + BLOCK))
        standing = replace(standing, learnt_at=slot, lesson_due=standing.read + min(standing.read, LESSON_EVERY))
        spread = Spread(*np.zeros((2, *lesson.Lambda.shape)))
        mood = self.known.mood or Mood(slot, np.zeros((0, 3)), np.zeros((2, len(lesson.v))), 1.0, spread)
        return Knowledge(standing, lesson, replace(mood, spread=spread))

    def _judged(self, call: Call, reports: list[Report]) -> Collective[Part]:
        """At the root. The answer's rows are in the order of the reports, so each subtree's lie together."""
        standing, lesson, mood = self._with_news(call, reports), self.known.lesson, self.known.mood
        rows, read = np.concatenate([one.rows for one in reports]), np.concatenate([one.read for one in reports])
        held = {Ledger.key(one.incident): one for one in standing.open}
        if lesson is None or mood is None or standing.learnt_at < 0:
            verdict = Verdict.none(self.total_rows, call.stop - call.start)
            (ledger := Ledger(self.horizons, held)).end_all(call.start, held)
        else:
            threshold = self.shard.options.questions.threshold
            judge = self._judge = self._judge or Judge(lesson, list(self._routing.values()), threshold)
            ledger = Ledger(self.horizons, held, judge.threshold, mood.earlier)
            afresh = range(standing.since, standing.since + AFRESH_SLOTS)
            verdict, mood = yield from judge.round(self.tree, reports, call.start, afresh, ledger, mood)

        count = standing.read + int(read.any(axis=0).sum())
        standing = replace(standing, next=call.stop, read=count, open=tuple(ledger.open.values()))
        self.known = replace(self.known, mood=mood)
        changes, raised = tuple(ledger.changes), tuple(one.incident for one in standing.open if not one.is_habit)
        to_learn = max(standing.lesson_due - count, 1) if standing.learnt_at < 0 else 0
        self.notes.append(Judged(call.start, verdict.scores, rows, read, changes, raised, to_learn, standing.since))
        return Part(verdict.surprises[rows], verdict.jumps[rows], verdict.q, standing)

    def _with_news(self, call: Call, reports: list[Report]) -> Standing:
        """The standing, once the root has heard of new routings and of rows that await a lesson."""
        standing = self.known.standing
        for place, report in enumerate(reports):
            if report.R is not None:
                self._routing[place], self._judge = report.R, None
        if (since := max(report.routing_from for report in reports)) > standing.since:
            return _rerouted(standing, max(since, call.start), self.known.lesson)
        may_learn = call.stop % BLOCK == 0 and call.stop - standing.learnt_at > BLOCK and standing.learnt_at >= 0
        if may_learn and any(report.wants_lesson for report in reports):
            return replace(standing, lesson_due=0)
        return standing


def _rerouted(standing: Standing, slot: int, lesson: Lesson | None) -> Standing:
    """The flows' scales outlive a change of routing, but the subspace does not. If it mattered, all is learnt again."""
    if lesson is None or lesson.factors_first:
        return replace(standing, since=slot, read=0, learnt_at=-1, lesson_due=FIRST_LESSON)
    return replace(standing, since=slot, read=0, lesson_due=max(min(standing.read, LESSON_EVERY), FIRST_LESSON))


def _spread(places: Indices, most: int) -> Indices:
    """The last ones, in which a row that is new may be read, and an even sample of the others."""
    evenly = np.linspace(0, len(places) - 1, max(most - FIRST_LESSON, FIRST_LESSON)).astype(int)
    return places if len(places) <= most else np.union1d(places[evenly], places[-FIRST_LESSON:])
