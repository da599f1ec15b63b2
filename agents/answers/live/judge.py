"""The root's part in judging: for one slot after another, which flows moved, and what is left for the usual level."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import exp, sqrt
from typing import Literal

import numpy as np

from agents.answers.incidents.covariance import Covariance, Slots
from agents.answers.incidents.events import kind_of
from agents.answers.incidents.flows import UNSEEN_BELOW, Evidence, FlowModel
from agents.answers.incidents.paths import Entries, Paths
from agents.answers.incidents.significance import (
    LEAST_DEVIATION,
    RESTLESS_HALF,
    SHOULDER,
    Scale,
    credit,
    prominence,
    standardised,
)
from agents.answers.incidents.slot_scores import SMOOTHING
from agents.answers.live.echoes import is_misplaced_level, is_overshoot
from agents.answers.live.history import MOVING, OUT
from agents.answers.live.horizons import BLOCK
from agents.answers.live.ledger import Ledger, Move, Open
from agents.answers.live.lesson import ALIKE, Lesson, Stack
from agents.answers.live.subspace import Spread, coefficients
from agents.answers.robust import CLIP_AT
from agents.messages import Message, Sum
from agents.model.findings import Incident
from agents.network.collectives import Collective, Tree, alone
from agents.types import Array, Indices, Mask

LARGEST_SURPRISE = 12.0
"""In standard deviations. What is left of a reading beyond this does not reach the usual level."""
LARGEST_MOVE = 1.5
"""In a flow's own scale. Bursts would raise a mean, so in bursty data a move counts for no more, as in a median."""
OWN_PART = 0.6
"""Of a flow's variance. The rest is the error of a usual level that is known from one side only, and makes no move less
prominent."""
AGEING = 0.25
"""While an incident is open, its usual level goes stale. In bursty data each slot adds this share to the variance."""
UNCLAIMED_BELOW = 0.1
"""Of `significance.credit`."""
DOUBTFUL = 1.0
"""In a row's variance. A forecast with more doubt than this, as after a gap, can make a real move look like none."""
RESTING_WORK = 1e7
"""If a slot takes more operations than this, the root looks after its links between two."""


class Report(Message):
    """One agent's rows in the slots of a round. The arrays are (rows, slots), but for L."""

    rows: Indices
    read: Mask
    deviations: Array
    """From the forecast at the round's start."""
    doubt: Array
    """A variance. It is infinite where the row's level starts afresh."""
    from_the_period: Array
    stuck: Indices
    L: Array
    R: Entries | None
    """If the root does not have it yet."""
    routing_from: int
    wants_lesson: bool


class Reports(Sum):
    each: tuple[Report, ...]


class Mood(Message):
    """What the root carries from slot to slot besides the ledger. Losing it costs little."""

    slot: int
    earlier: Array
    """As in `Ledger`."""
    squares: Array
    """(2, flows): fading sums of each flow's squared significance, and of their number."""
    distance: float
    spread: Spread


@dataclass(frozen=True)
class Verdict:
    surprises: Array
    """(rows, slots): each reading less its usual level and its incidents. At a gap it is what the others suggest."""
    jumps: Array
    """(rows,): what the usual level moves by besides."""
    q: Array
    """(rank, slots): their coefficients in the subspace."""
    scores: Array

    @classmethod
    def none(cls, rows: int, slots: int) -> "Verdict":
        return cls(np.zeros((rows, slots)), np.zeros(rows), np.zeros((0, slots)), np.full(slots, np.nan))


@dataclass(frozen=True)
class Moves:
    """What one slot says of each flow."""

    evidence: Evidence
    seen: Mask
    sizes: Array
    rarity: Array
    """In the flow's standard deviations. Its significance also asks whether the move is this flow's."""
    significance: Array
    scores: Array

    def of(self, flow: int) -> Move | None:
        return Move(self.sizes[flow], self.scores[flow], self.significance[flow]) if self.seen[flow] else None


class Judge:
    def __init__(self, lesson: Lesson, routing: Sequence[Entries], threshold: float | None) -> None:
        self.lesson, rows = lesson, np.arange(len(lesson.unit))
        self.paths = paths = Paths.of(routing, rows, len(lesson.v), lesson.unit[:, None])
        self.place = {flow: place for place, twins in enumerate(paths.twins) for flow in twins}
        self.scale, self.threshold = Scale(lesson.threshold, lesson.bursty), threshold or lesson.threshold
        self.model = FlowModel(Covariance(paths.R, lesson.L), np.zeros(len(rows)), lesson.factors_first)
        v = np.array([[lesson.v[twins].sum()] for twins in paths.twins])
        self.model.v = np.where(v > 0, v, np.median(lesson.v[lesson.v > 0]))
        self.model.S.noise, self.model.S.Lambda = lesson.noise, lesson.Lambda
        self.deviations = np.maximum(lesson.deviations[paths.firsts], LEAST_DEVIATION)
        # After a change of routing, a row may carry far more than when its unit was measured.
        expected = np.ones(len(rows)) if paths.R is None else paths.R.multiply(paths.R) @ self.model.v[:, 0]
        self.spread = lesson.unit * np.sqrt(np.maximum(expected, 1))
        self._least_precision = UNSEEN_BELOW * alone(self.model.linear(Tree(), np.zeros((len(rows), 1)))).q[:, 0]
        self._largest_moves = LARGEST_MOVE * np.sqrt(self.model.v[:, 0])

    def round(
        self, tree: Tree, reports: Sequence[Report], start: int, afresh: range, ledger: Ledger, mood: Mood
    ) -> Collective[tuple[Verdict, Mood]]:
        """In the slots `afresh`, every row's level starts again."""
        lesson, rows = self.lesson, len(self.lesson.unit)
        stack = Stack((one.rows for one in reports), rows)
        Z, doubt = stack.of(one.deviations for one in reports), stack.of((one.doubt for one in reports), 0.0)
        stuck, response = stack.of(one.stuck for one in reports), lesson.weights.response
        Z[~lesson.learnt] = np.nan
        self.model.S.U = stack.of((one.L for one in reports), 0.0)
        self.model.S.Lambda = lesson.Lambda + lesson.factors_first * mood.spread.in_use
        surprises, jumps, squares = np.zeros(Z.shape), np.zeros(rows), mood.squares[:, self.paths.firsts]
        for t in range(Z.shape[1]):
            Z[:, t] -= surprises[:, :t] @ response[:t, t] + jumps
            self._follow_stuck(start + t, stuck[:, t], Z[:, t], ledger)
            if start + t in afresh:
                doubt[:, t] = np.inf
                ledger.end_all(start + t, (key for key in ledger.open if key >= 0))
            z = np.where(stuck[:, t] == MOVING, Z[:, t], np.nan)
            surprises[:, t], jump = self._slot(start + t, z, doubt[:, t], ledger, squares)
            jumps += jump
            if self.model.S.work > RESTING_WORK:
                yield from tree.rest()
        Z[np.isinf(doubt)] = np.nan
        scores, distance = self._scores(Z, stack.of(one.from_the_period for one in reports), mood.distance)
        kept = mood.squares.copy()
        kept[:, self.paths.firsts] = squares
        q = coefficients(self.model.S.U, surprises / lesson.unit[:, None])
        stop = start + Z.shape[1]
        spread = mood.spread.after(q, ledger.horizons.forgetting, refitted=stop % BLOCK == 0)
        return Verdict(surprises, jumps, q, scores), Mood(stop, ledger.earlier, kept, distance, spread)

    def _slot(self, slot: int, z: Array, doubt: Array, ledger: Ledger, squares: Array) -> tuple[Array, Array]:
        """Each row's surprise, and the jump of its level."""
        paths, afresh = self.paths, np.isinf(doubt) & ~np.isnan(z)
        read = ~np.isnan(z) & ~afresh
        if afresh.any():
            self._end_those_back(slot, z, afresh, ledger)
        cells = Slots.of(np.where(read, z / self.lesson.unit, np.nan)[:, None], doubt[:, None])
        moves = self._moves(cells, self._held(ledger), _restlessness(squares))
        counted = moves.seen & (moves.rarity < SHOULDER[1])
        squares *= 1 - 1 / RESTLESS_HALF
        squares += counted * np.minimum(moves.rarity**2, CLIP_AT**2), counted
        moves = self._without_doubtful_returns(moves, self._held(ledger), z, np.where(read, doubt, np.inf))
        settled = self._enter(slot, moves, ledger, partial(self._described, moves.evidence, cells, read))
        if afresh.any():
            ledger.start_afresh(np.flatnonzero(afresh).tolist())

        aside: Array = self._held(ledger) + settled
        if self.scale.bursty:
            aside = moves.sizes - np.clip(moves.sizes - aside, -self._largest_moves, self._largest_moves)
        surprise = rest = z - paths.loads(aside)
        if not read.all():
            suggested = paths.loads((moves.sizes - aside) * moves.seen) + moves.evidence.common[:, 0] * self.lesson.unit
            surprise = np.where(read, rest, suggested)
        limit = LARGEST_SURPRISE * self.spread * np.sqrt(1 + np.where(read, doubt, 0.0))
        # The size of a wild reading is known only roughly, so what is left of it means nothing.
        unknown = afresh | ((moves.evidence.magnified.max() > 1) & (np.abs(surprise) > limit))
        jump = np.where(afresh, rest, 0.0) + (paths.loads(settled) if settled.any() else 0.0)
        return np.where(unknown, 0.0, np.clip(surprise, -limit, limit)), jump

    def _moves(self, cells: Slots, held: Array, restless: Array) -> Moves:
        model, start = self.model, held[:, None] / self.paths.flow_unit
        moves = self._scored(alone(model.explain(Tree(), cells, start if held.any() else None)), restless)
        routed, raised = self.paths.R is not None, moves.scores >= self.threshold
        # Several flows may have shared the move of one. And one whose scale is far below its rows' noise cannot
        # grow to take its own. Starting from the likeliest mends both, as starting from A does in `solve`.
        shared = routed and not self.scale.bursty and self._moving(moves)[held == 0].sum() > 1
        unclaimed = moves.seen & (moves.rarity >= self.threshold) & (credit(moves.evidence)[:, 0] < UNCLAIMED_BELOW)
        stunted = unclaimed.any() and not (routed and raised[held == 0].any())
        if not shared and not stunted:
            return moves
        rest = cells.Z - self.paths.loads(held)[:, None] / self.paths.unit
        linear = alone(model.S.solve(Tree(), Slots(rest, cells.doubt), model.v))
        likeliest = np.argmax(linear.a**2 / linear.q, keepdims=True)[0]
        chosen = likeliest if routed else unclaimed | raised
        start[chosen] += (linear.a / linear.q)[chosen]
        other = self._scored(alone(model.explain(Tree(), cells, start)), restless)
        return other if stunted or self._moving(other).sum() < self._moving(moves).sum() else moves

    def _moving(self, moves: Moves) -> Mask:
        """Flows that share a move score low, as each could be mistaken for another. So a large size counts too."""
        sizes = np.abs(moves.sizes) / (np.sqrt(self.model.v[:, 0]) * self.deviations)
        return np.asarray(np.maximum(moves.scores, sizes) >= self.threshold)

    def _scored(self, evidence: Evidence, restless: Array) -> Moves:
        v, unit = self.model.v, self.paths.flow_unit
        seen = evidence.linear.q[:, 0] > self._least_precision
        rarity = np.abs(standardised(evidence, v, ALIKE))[:, 0] / self.deviations
        significance = rarity * credit(evidence)[:, 0] / restless
        scores = self.scale.scores(
            significance, prominence(evidence, OWN_PART * v, ALIKE)[:, 0] if self.scale.bursty else 0
        )
        return Moves(evidence, seen, (evidence.sizes * unit)[:, 0], rarity, significance, scores * seen)

    def _end_those_back(self, slot: int, z: Array, afresh: Mask, ledger: Ledger) -> None:
        """A level that starts afresh takes an open incident to be going on, so one that ended in the gap ends first."""
        held = self._held(ledger)
        for flow in [key for key in ledger.open if key in self.place]:
            rows = (self.paths.path(f := self.place[flow]) != 0) & ~np.isnan(z)
            if rows.any() and afresh[rows].all() and abs(self._share_shown(f, held, z, rows * 1.0)) < 1 / 2:
                ledger.end(slot, flow)

    def _without_doubtful_returns(self, moves: Moves, held: Array, z: Array, doubt: Array) -> Moves:
        """Doubt shrinks a flow's size, which would close its incident and let the move into the usual level. So the
        flow counts as unseen while its rows' own readings are nearer to the incident than to that level.

        `doubt` is infinite for the rows that were not read.
        """
        if not (doubtful := (doubt > DOUBTFUL) & np.isfinite(doubt)).any():
            return moves
        seen = moves.seen.copy()
        for f in np.flatnonzero(moves.sizes * held < held * held / 2).tolist():
            if self.paths.path(f)[doubtful].any() and self._share_shown(f, held, z, 1 / (1 + doubt)) > 1 / 2:
                seen[f] = False
        return replace(moves, seen=seen, scores=moves.scores * seen)

    def _share_shown(self, f: int, held: Array, z: Array, trust: Array) -> float:
        """How much of an open incident's size is in its rows' deviations, by least squares with the weights `trust`."""
        load, rest = (M / self.lesson.unit for M in (held[f] * self.paths.path(f), z - self.paths.loads(held)))
        rows = trust * load != 0
        return float(1 + (trust * load)[rows] @ rest[rows] / ((trust * load)[rows] @ load[rows]))

    def _enter(self, slot: int, moves: Moves, ledger: Ledger, described: Callable[[Incident], Incident]) -> Array:
        """Follow the open incidents, and open new ones. Returns the sizes of echoes, and of those that settle."""
        settled: Array = np.zeros(len(moves.sizes))
        taken, ended = set(), []
        for flow in [key for key in ledger.open if key >= 0]:
            f, was = self.place.get(flow), ledger.open[flow]
            if size := ledger.follow(slot, flow, None if f is None else moves.of(f), described):
                settled[f] += size
            if flow in ledger.open or size:
                taken.add(f)
            elif f is not None and not self.scale.bursty:
                ended.append(was)
        for f in np.flatnonzero((moves.scores >= self.threshold) & (moves.sizes != 0)).tolist():
            if f in taken:
                continue
            size = float(moves.sizes[f])
            move = Incident(self.paths.twins[f][0], slot, slot, slot, size, moves.scores[f], kind_of(size, 1, 1))
            if any(self._is_echo(move, one) for one in ended):
                settled[f] += size
            else:
                ledger.begin(described(move))
        return settled

    def _is_echo(self, move: Incident, ended: Open) -> bool:
        return is_overshoot(move, ended, self.threshold) or is_misplaced_level(move, ended, self._path_of)

    def _path_of(self, flow: int) -> Array:
        return self.paths.path(self.place[flow]) if flow in self.place else np.zeros(len(self.lesson.unit))

    def _held(self, ledger: Ledger) -> Array:
        held = np.zeros(len(self.paths.twins))
        for flow, one in ledger.open.items():
            if flow in self.place:
                held[self.place[flow]] += one.held
        return held

    def _described(self, evidence: Evidence, cells: Slots, read: Mask, incident: Incident) -> Incident:
        """With the row that shows it best, and the flows that would explain it as well."""
        f = self.place[incident.flow]
        others = [] if self.paths.R is None else self.model.stand_ins(f, 0, evidence, cells.doubt[:, 0])
        named = self.paths.named(replace(incident, flow=f, alternatives=tuple(others)))
        others_named = tuple(flow for flow in (named.flow, *named.alternatives) if flow != incident.flow)
        stale = 1 + AGEING * (incident.peak - incident.start) * self.scale.bursty
        score = self.scale.shared(incident.score / sqrt(stale), len(others), self.threshold)
        return replace(incident, score=score, alternatives=others_named, row=self.paths.clearest(f, read))

    def _follow_stuck(self, slot: int, stuck: Array, z: Array, ledger: Ledger) -> None:
        """`stuck` is NaN for the rows of absent agents, whose incidents stay as they are for a while."""
        for key in [key for key in ledger.open if key < 0]:
            one, row = ledger.open[key], -1 - key
            if stuck[row] > MOVING:
                ledger.open[key] = replace(one, incident=replace(one.incident, end=slot))
            elif stuck[row] == MOVING or slot - one.incident.end > ledger.horizons.settle:
                ledger.end(slot, key)
        for row in np.flatnonzero((stuck > MOVING) & ~np.isnan(z)).tolist():
            if -1 - row not in ledger.open and (f := self.paths.shortest_over(row)) is not None:
                kind: Literal["outage", "stuck"] = "outage" if stuck[row] == OUT else "stuck"
                score = max(float(self.scale.scores(np.abs(z[row]) / self.spread[row])), self.threshold)
                flow, alone_on_it = self.paths.twins[f][0], np.count_nonzero(self.paths.path(f)) == 1
                incident = Incident(flow, slot, slot, slot, float(z[row]), score, kind, row=row)
                ledger.turn_stuck(slot, incident, flow if alone_on_it else None)

    def _scores(self, Z: Array, from_the_period: Array, distance: float) -> tuple[Array, float]:
        """By the same time in earlier cycles, wherever most of the rows that were read have one."""
        lesson, scores = self.lesson, np.full(Z.shape[1], np.nan)
        if lesson.from_the_usual is not None:
            scores = lesson.from_the_usual.of(Z)
        if (periodic := lesson.from_the_period) is not None:
            known, read = (np.count_nonzero(M == M, axis=0) for M in (from_the_period[periodic.rows], Z))
            scores = np.where(2 * known > read, periodic.of(from_the_period), scores)
        # It is the scores' square roots that are smoothed, so that one huge slot does not leave a long tail.
        kept = exp(-1 / SMOOTHING)
        for t in np.flatnonzero(~np.isnan(scores)).tolist():
            scores[t] = distance = (sqrt(scores[t]) * (1 - kept) + sqrt(distance) * kept) ** 2
        return scores, distance


def _restlessness(squares: Array) -> Array:
    """As in `significance`, but from the slots before alone."""
    totals, counts = squares
    together = totals.sum() / max(counts.sum(), 1)
    return np.asarray(np.sqrt(np.maximum((totals + RESTLESS_HALF * together) / (counts + RESTLESS_HALF), 1.0)))
