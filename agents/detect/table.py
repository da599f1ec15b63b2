"""Finding the episodes of a whole table, with hindsight.

Without a routing each agent judges its own rows, and only sums by slot and the incidents climb the tree. With one, the
root needs all links of a slot to tell which flow moved, so their readings climb too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import Annotated, Self

import numpy as np

from agents.detect import tomography
from agents.detect.baselines import Baselines
from agents.detect.by_slot import Slots, shared_episodes
from agents.detect.cells import EDGE, Cells, Doubt, threshold_for
from agents.detect.days import Days, bins_in, bins_of
from agents.detect.episodes import Grouper, episodes_of, smoothed
from agents.detect.outages import Backbone
from agents.detect.paths import Entries
from agents.detect.scales import Scales
from agents.detect.tracker import Rules, track, without_shadows
from agents.detect.usual import Usual
from agents.detect.views import CONTRAST, IDLE, JUMP, LEVEL, RESIDUAL, Views, blocks_of, intervals_of
from agents.messages import Message, Sum, joined
from agents.model.findings import Answer, Details, Excerpt, Findings, Incident
from agents.model.linear import gram_of
from agents.network.collectives import Collective, Tree
from agents.series.periods import periods_of
from agents.series.robust import has_readings
from agents.series.timeline import LEAST_HALF, Pace, is_dated
from agents.shard import Shard
from agents.types import Array, Indices, Mask

EXCERPTS = 10
"""So many of the leading episodes' first incidents get an excerpt, each of another series."""
CONTEXT = 3
"""In half windows, on either side of an excerpt's incident."""
RUN_UP = 16
"""So many slots are first played backwards, which gives the baselines their slopes."""
RARE_SHARE = 0.98
"""For the cell scores of flows: a move is as rare as it is large beside this quantile of the flow's moves."""


@dataclass(frozen=True)
class Table:
    """What is the same for all series."""

    times: Array
    """In slots."""
    pace: Pace

    @classmethod
    def of(cls, columns: int, seconds: Array | None, period: int | None) -> Self:
        times, step = np.arange(columns, dtype=float), None
        if seconds is not None and is_dated(seconds):
            step = float(np.median(np.diff(seconds)))
            times = (seconds - seconds[0]) / step
        pace = Pace.of(step, period)
        # In a short table, a wide window would leave no slot with neighbours on both sides.
        return cls(times, replace(pace, half=min(pace.half, max(columns // 8, LEAST_HALF))))

    def budget(self, per_day: float | None) -> int | None:
        """Of episodes."""
        return None if per_day is None else ceil(per_day * ((self.times[-1] + 1) / self.pace.day(len(self.times))))

    def usual(
        self, Y: Array, grain: Array, fit: Array | None = None, leverage: Array | float = 0.0
    ) -> tuple[Views, Scales, Usual]:
        pace, intervals = self.pace, intervals_of(Y, self.times)
        views, days, bins = Views.of(Y, self.times, intervals, pace.half, True), None, np.zeros(Y.shape[1], dtype=int)
        if fit is not None:
            views.values[RESIDUAL] = Y - fit
        if pace.cycle is not None:
            days = Days.empty(len(Y), bins_in(pace.cycle))
            day, within = np.divmod(bins_of(self.times, pace.cycle), days.per_day)
            bins = np.unique(day, return_inverse=True)[1] * days.per_day + within  # Days with no slot take no room.
            days.make_room(bins, len(bins))
            days.add(views.as_habits(), bins)
        scales = Scales.of(views, days, pace, intervals, grain, leverage)
        return views, scales, Usual.of(scales, days, bins, hindsight=True)

    def excerpt(self, incident: Incident, place: int, parts: tuple[Views, Scales, Usual], routed: bool) -> Excerpt:
        """`parts` are of its row alone. The range is that of the view which shows the peak best."""
        views, scales, usual = parts
        cells, span = Cells.of(*parts), slice(incident.start, incident.end + 1)
        view = int(np.argmax(cells.significance[:IDLE, 0, incident.peak] + (np.arange(IDLE) == CONTRAST) / 2))
        y, off = views.values[LEVEL, 0], cells.deviation[CONTRAST if view == JUMP else view, 0].copy()
        if view in (CONTRAST, JUMP):  # A median follows a lasting move, which is drawn against the course before it.
            off[span] = cells.deviation[view, 0, incident.start] + np.cumsum(np.r_[0, views.steps[0, span][1:]])
        # A link's other days are not what its flows were judged by.
        edges = scales.stray[:, view, :1] if routed else usual.edges[:, view, 0, usual.places]
        above, below = np.fmax(edges, EDGE * scales.noise[view, 0])
        start = max(incident.start - CONTEXT * self.pace.half, 0)
        shown = slice(start, incident.end + 1 + CONTEXT * self.pace.half)
        return Excerpt(place, start, y[shown], (y - off - below)[shown], (y - off + above)[shown])


@dataclass(frozen=True)
class Judged:
    incidents: list[Incident]
    weights: Array
    """By slot, summed over the series."""
    significance: Array
    contrast: Array
    """(series, slots) each."""
    resolution: Array
    unjudged: Mask


@dataclass(frozen=True)
class Rows:
    """An agent's own."""

    readings: Array
    grain: Array
    """The least that each row's resolution can be."""
    fit: Array
    """X. It is in the input's units, as the readings are."""
    L: Array
    """As it was solved."""
    flows: Indices
    A: Array


class Gram(Sum):
    of_L: Array


class Links(Message):
    rows: Indices
    readings: Array
    resolution: Array
    R: Entries
    A: Entries


class Report(Sum):
    slots: Slots
    unjudged: Annotated[Indices, joined]
    incidents: tuple[Incident, ...]
    links: tuple[Links, ...]


class Leading(Message):
    """The incidents that are to get an excerpt, and their places among all."""

    incidents: tuple[Incident, ...]
    places: tuple[int, ...]


def detect(tree: Tree, shard: Shard, own: Rows) -> Collective[Answer]:
    Y, rows, questions, routed = own.readings, shard.rows, shard.options.questions, shard.options.problem == "anomalies"
    period = questions.period
    if period is None and shard.seconds is None:
        period = next((found.shape[1] for found in (yield from periods_of(tree, shard, Y))), 0)
    table = Table.of(Y.shape[1], shard.seconds, period)
    rules = Rules(threshold_for(shard.total_flows * Y.shape[1]), questions.threshold, table.pace.half, table.pace.half)
    gram = (yield from tree.all_reduce(Gram(gram_of(own.L)))).of_L
    leverage = (own.L @ np.linalg.pinv(gram, hermitian=True) * own.L).sum(axis=1)

    judged = yield from _judge(tree, table, Y, replace(rules, idle_only=routed), own.grain, own.fit, leverage)
    incidents = tuple(replace(one, flow=int(rows[one.flow]), row=int(rows[one.flow])) for one in judged.incidents)
    first_read = np.isin(np.arange(Y.shape[1]), np.argmax(Y == Y, axis=1)[has_readings(Y, 1)])
    links = (_links(shard, own, judged),) if routed and len(rows) else ()
    unjudged = rows[judged.unjudged & has_readings(Y, 1)]
    report = Report(Slots(judged.weights, has_readings(Y, 0), first_read), unjudged, incidents, links)

    findings, flows, scores = None, rows[: 0 if routed else None], judged.significance[: 0 if routed else None]
    if tree.is_private:
        findings = yield from _own_findings(tree, table, report, shard, rules)
        leading = _leading(findings)
    else:
        report = yield from tree.reduce(report)
        if tree.is_root:
            incidents, bursty = report.incidents, False
            if routed:
                incidents, scores, bursty = yield from _of_flows(tree, table, report, shard, rules)
                flows = np.arange(shard.total_flows)
            findings = _findings(table, report, incidents, shard, rules, bursty)
        leading = yield from tree.broadcast(Leading, lambda: _leading(findings))
    excerpts = []
    for one, place in zip(leading.incidents, leading.places, strict=True):
        if (mine := rows == one.row).any():
            excerpts.append(
                table.excerpt(one, place, table.usual(Y[mine], own.grain[mine], own.fit[mine], leverage[mine]), routed)
            )
    return Answer(findings, details=Details(flows, scores, tuple(excerpts)))


def _judge(
    tree: Tree,
    table: Table,
    Y: Array,
    rules: Rules,
    grain: Array,
    fit: Array | None = None,
    leverage: Array | None = None,
    doubt: Doubt | None = None,
) -> Collective[Judged]:
    significance, contrast = np.zeros((2, *Y.shape), np.float32)
    judged = Judged([], np.zeros(Y.shape[1]), significance, contrast, np.zeros(len(Y)), np.zeros(len(Y), dtype=bool))
    for block in blocks_of(Y):
        fitted = () if fit is None or leverage is None else (fit[block], leverage[block])
        views, scales, usual = table.usual(Y[block], grain[block], *fitted)
        cells = Cells.of(views, scales, usual, doubt and replace(doubt, error=doubt.error[block]))
        changes, followed = track(cells, 0, (), rules)
        found = [change.incident for change in changes if change.state in ("closed", "undone")]
        found += [one.incident for one in followed if one.state != "closed"]
        judged.incidents.extend(replace(one, flow=block.start + one.flow) for one in without_shadows(found, rules.half))
        judged.weights[:] += cells.weight.sum(axis=0)
        judged.significance[block], judged.contrast[block] = cells.significance.max(axis=0), cells.deviation[CONTRAST]
        judged.resolution[block], judged.unjudged[block] = scales.resolution, ~scales.judged
        yield from tree.rest()
    return judged


def _links(shard: Shard, own: Rows, judged: Judged) -> Links:
    """A link that is stuck says nothing of its flows."""
    assert shard.R is not None
    Y = own.readings.copy()
    for one in (one for one in judged.incidents if one.kind == "stuck"):
        Y[one.flow, one.start : one.end + 1] = np.nan
    R, A = Entries.of(shard.R, shard.rows, shard.flows), Entries.of(own.A, own.flows, np.arange(Y.shape[1]))
    return Links(shard.rows, Y, judged.resolution, R, A)


def _of_flows(
    tree: Tree, table: Table, report: Report, shard: Shard, rules: Rules
) -> Collective[tuple[tuple[Incident, ...], Array, bool]]:
    """The incidents of flows and links, the cell scores, and whether the traffic is bursty."""
    links, flows, columns = max(part.rows.max() for part in report.links) + 1, shard.total_flows, len(table.times)
    Y, resolution = np.full((links, columns), np.nan), np.zeros(links)
    for part in report.links:
        Y[part.rows], resolution[part.rows] = part.readings, part.resolution
    R = Entries.joined([part.R for part in report.links], (links, flows))
    A = Entries.joined([part.A for part in report.links], (flows, columns))
    if (model := (yield from tomography.learn(tree, Y, R, resolution, A))) is None:
        return (), np.zeros((flows, columns), np.float32), False
    tomograph = (backbone := Backbone(model, R, shard.routers)).whole
    run_up = yield from backbone.see(tree, Y[:, RUN_UP::-1], 0, Baselines.none(links, flows), (), rules.natural)
    seen = yield from backbone.see(tree, Y, 0, run_up.after.turned(), (), rules.natural)
    judged = yield from _judge(tree, table, seen.courses, rules, np.zeros(len(seen.courses)), doubt=seen.doubt)

    outages = *(change.incident for change in seen.changes if change.state == "closed"), *seen.outages
    incidents = [link for one in (*outages, *report.incidents) if (link := backbone.of_link(one))]
    for one in sorted(judged.incidents, key=lambda one: one.peak):
        incidents.append(tomograph.groups.as_listed(backbone.described(one, seen, 0)))
        if len(incidents) % max(int(tomography.REST_AFTER / flows), 1) == 0:
            yield from tree.rest()
    sizes = np.abs(judged.contrast[tomograph.paths.firsts])
    common = np.quantile(sizes, RARE_SHARE, axis=1, keepdims=True)
    scores = sizes / np.maximum(common, np.median(common) or 1.0)
    return tuple(incidents), tomograph.paths.for_all_flows(scores), model.bursty


def _findings(
    table: Table, report: Report, incidents: Sequence[Incident], shard: Shard, rules: Rules, bursty: bool
) -> Findings:
    threshold, slots = rules.listed_from, report.slots
    scores = smoothed(np.where(slots.read, slots.weights, np.nan))
    episodes, ranked = episodes_of(
        [one for one in incidents if one.score >= threshold],
        scores,
        slots.first_read | ~slots.read,
        Grouper(table.pace.half, shard.options.problem == "anomalies", shard.routers),
        table.budget(shard.options.questions.per_day),
    )
    return Findings(episodes, ranked, threshold, bursty, scores, np.sort(report.unjudged))


def _own_findings(tree: Tree, table: Table, own: Report, shard: Shard, rules: Rules) -> Collective[Findings]:
    threshold, most = rules.listed_from, table.budget(shard.options.questions.per_day)
    strong = [one for one in own.incidents if one.score >= threshold]
    episodes, ranked, scores = yield from shared_episodes(tree, own.slots, strong, table.pace.half, most)
    return Findings(episodes, ranked, threshold, False, scores, own.unjudged)


def _leading(findings: Findings | None) -> Leading:
    assert findings is not None
    first = {one.episode: place for place, one in reversed(list(enumerate(findings.incidents)))}
    ranked, seen = (first[episode.id] for episode in findings.episodes if episode.id in first), set[int]()
    places: tuple[int, ...] = ()
    for place in ranked:
        if len(places) < EXCERPTS and (series := findings.incidents[place].series(True)) not in seen:
            places, seen = (*places, place), seen | {series}
    return Leading(tuple(findings.incidents[place] for place in places), places)
