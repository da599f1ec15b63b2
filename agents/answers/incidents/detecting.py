"""The root's part in finding incidents: from everyone's deviations to a ranked list, and a score for each slot."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.ndimage import maximum_filter1d

from agents.answers.incidents.covariance import Covariance, Slots
from agents.answers.incidents.events import Cells, shifts, without_overlaps
from agents.answers.incidents.flows import Evidence, FlowModel
from agents.answers.incidents.picture import END_SHARE, Picture
from agents.answers.incidents.significance import (
    Scale,
    cell_scores,
    credit,
    flow_deviations,
    prominence,
    restlessness,
    standardised,
)
from agents.answers.incidents.slot_scores import slot_scores
from agents.answers.incidents.usual import without_habits
from agents.answers.robust import clipped_deviation, quantiles, running_median, window_sums
from agents.answers.timeline import Timeline
from agents.model.findings import Findings, Incident
from agents.network.collectives import Collective, Tree
from agents.types import Array

ABRUPT_WITHIN, ABRUPT_NOISE = 2, 1.2
"""An abrupt move stands out from the median of so many slots on either side, whose own noise adds this factor."""
STEP_MARGIN, LEAST_STEP_DEVIATION = 1.3, 0.6
"""Neighbouring steps overlap, so their deviation is known less well, and is raised by this factor. It is also at least
this share of a cell's, since a faint shift is seldom worth a line."""
STEP_SCREEN = 0.7
"""Of the threshold. A weaker step is not looked into. One that is this strong may end a shift, but begins none."""
KEEPS_TO_PERIOD = 1.2
"""In deviations from the running median: the typical distance of such a flow from the same time in other cycles."""
SLIP = 2
"""A move counts for at most so many times that distance."""
MOST_CHECKED, CHECKING_WORK = 2000, 2e10
"""So many incidents are checked for alternatives, as far as these operations allow."""
EXCERPTS, CONTEXT = 12, 3
"""So many incidents get an excerpt, which shows so many half windows on either side."""


@dataclass(frozen=True)
class Detector:
    picture: Picture
    timeline: Timeline
    model: FlowModel
    scale: Scale
    threshold: float
    deviations: Array
    end_errors: Array
    """(F, 1) each: a flow's deviation over the model's, and its error at the table's ends over that."""
    common: Array

    def find_shifts(self, tree: Tree, periodic: Array) -> Collective[list[Incident]]:
        """Pick the slots where some flow's step stands out, see which flows stepped there, and pair those steps."""
        picture, half, least = self.picture, self.timeline.half, STEP_SCREEN * self.threshold
        linear = yield from self.model.linear(tree, picture.steps)
        z = linear.a / np.sqrt(linear.q)
        unusual = without_habits(z, self.timeline)
        own = np.maximum(STEP_MARGIN * clipped_deviation(unusual)[:, None], LEAST_STEP_DEVIATION * self.deviations)
        at_ends = self.deviations * self.end_errors * _nearness_to_ends(z.shape[1], 2 * half)
        strength = np.fmin(np.abs(unusual), SLIP * np.abs(_steps_of(periodic, half))) / np.hypot(own, at_ends)
        slots = np.flatnonzero(((strength >= least) & (strength == maximum_filter1d(strength, half + 1))).any(axis=0))

        # Starting from the likeliest flow keeps two shorter ones from sharing its step.
        likeliest = np.abs(z[:, slots]) == np.abs(z[:, slots]).max(axis=0)
        start = None if picture.paths.R is None else likeliest * (linear.a / linear.q)[:, slots]
        evidence = yield from self.model.explain(tree, Slots.of(picture.steps[:, slots]), start)
        if picture.step_doubt.any():
            # The doubt is as large as the step, and could explain it away before any flow had grown to fit it.
            doubtful = Slots.of(picture.steps[:, slots], picture.step_doubt[:, slots])
            evidence = yield from self.model.explain(tree, doubtful, evidence.D * evidence.a)
        adapted = np.abs(standardised(evidence, self.model.v, picture.paths.flow_unit)) * credit(evidence)
        score, sizes = np.zeros(z.shape), np.zeros(z.shape)
        score[:, slots] = self.scale.scores(np.nan_to_num(adapted * (strength / np.abs(z))[:, slots]))
        sizes[:, slots] = evidence.sizes * picture.paths.flow_unit * (score[:, slots] >= least)
        is_step = (sizes != 0) & (np.abs(sizes) == maximum_filter1d(np.abs(sizes), 2 * half - 1))
        steps = [Incident(f, t, t, t, sizes[f, t], score[f, t], "shift") for f, t in np.argwhere(is_step).tolist()]
        return list(shifts(steps, z.shape[1], self.threshold))

    def find_stuck(self) -> Iterator[Incident]:
        """It is a row that is stuck. With an R, it is listed under the shortest flow that crosses the row."""
        for run, error in self.picture.stuck:
            place = self.picture.place(run.row)
            apart = np.nan_to_num(self.picture.deviations[place, run.start : run.end + 1])
            peak, flow = int(np.abs(apart).argmax()), self.picture.paths.shortest_over(place)
            score = float(self.scale.scores(np.maximum(abs(apart[peak]) / error, self.scale.threshold * run.in_itself)))
            kind: Literal["outage", "stuck"] = "outage" if run.at_zero else "stuck"
            if flow is not None and score >= self.threshold:
                yield Incident(flow, run.start, run.start + peak, run.end, apart[peak], score, kind, row=run.row)

    def with_alternatives(self, event: Incident, evidence: Evidence) -> Incident:
        if self.picture.paths.R is None or event.kind not in ("spike", "drop"):
            return event
        others = self.model.stand_ins(event.flow, event.peak, evidence, self.picture.slots.doubt[:, event.peak])
        return replace(
            event, score=self.scale.shared(event.score, len(others), self.threshold), alternatives=tuple(others)
        )

    def labelled(self, event: Incident, with_excerpt: bool) -> Incident:
        """With the flows' own numbers, and the row that shows it best."""
        picture, context = self.picture, CONTEXT * self.timeline.half
        read = ~np.isnan(picture.Z[:, event.peak])
        place = picture.place(event.row) if event.row >= 0 else picture.paths.clearest(event.flow, read)
        start = max(event.start - context, 0)
        excerpt = None
        if with_excerpt:
            own = self.with_shifts([event])[place] - self.common[place] * picture.unit[place]
            excerpt = own[start : event.end + 1 + context]
        return replace(picture.paths.named(event), row=int(picture.rows[place]), excerpt_start=start, excerpt=excerpt)

    def with_shifts(self, events: Sequence[Incident]) -> Array:
        """The deviations from what was usual before each shift."""
        deviations = self.picture.deviations.copy()
        for event in events:
            if event.kind == "shift":
                deviations[:, event.start : event.end + 1] += event.size * self.picture.paths.path(event.flow)[:, None]
        return deviations


def find_incidents(
    tree: Tree, picture: Picture, timeline: Timeline, by_factor: bool, flows: int, threshold: float | None
) -> Collective[Findings]:
    model, unit = (
        FlowModel(Covariance(picture.paths.R, picture.U), picture.least_noise, by_factor),
        picture.paths.flow_unit,
    )
    yield from model.learn(tree, picture.slots, picture.A)
    evidence = yield from model.explain(tree, picture.slots, picture.A)
    at_cuts = yield from model.linear(tree, picture.end_errors)

    z, seen = without_habits(standardised(evidence, model.v, unit), timeline), evidence.seen
    deviations = flow_deviations(z, seen)
    end_errors = quantiles(np.abs(at_cuts.a) / np.sqrt(at_cuts.q), END_SHARE)[:, None] / deviations
    one_sided = _one_sidedness(z / deviations, end_errors, timeline.half)
    periodic = yield from _from_the_period(tree, model, picture, deviations)
    z = np.fmin(np.abs(z), SLIP * np.abs(periodic)) / deviations / one_sided
    significance = z * credit(evidence) / restlessness(z, seen)
    scale = Scale.of(z, significance, seen, one_unit=picture.paths.R is not None)
    detector = Detector(
        picture, timeline, model, scale, threshold or scale.threshold, deviations, end_errors, evidence.common
    )

    score = scale.scores(significance, prominence(evidence, model.v, unit) / one_sided)
    brief = Cells(evidence.sizes * unit, score, significance, seen, detector.threshold).events(timeline.half)
    lasting = [*(yield from detector.find_shifts(tree, periodic)), *detector.find_stuck()]
    events = _ranked(without_overlaps(brief, lasting, timeline.half))
    for place in range(min(len(events), MOST_CHECKED, max(int(CHECKING_WORK / model.S.work), EXCERPTS))):
        events[place] = detector.with_alternatives(events[place], evidence)
        if place % (MOST_CHECKED // EXCERPTS) == 0:
            yield from tree.rest()

    incidents = tuple(detector.labelled(event, rank < EXCERPTS) for rank, event in enumerate(_ranked(events)))
    slots = slot_scores(detector.with_shifts(events) if picture.from_the_period is None else picture.from_the_period)
    cells = picture.paths.for_all_flows(cell_scores(evidence, unit), flows)
    return Findings(incidents, detector.threshold, scale.bursty, by_factor, slots, cells)


def _from_the_period(tree: Tree, model: FlowModel, picture: Picture, deviations: Array) -> Collective[Array]:
    """Each flow's distance from the same time in other cycles, in its own scale, if it keeps to the period. Else NaN.

    A running median can slip at a daily jump or bend, so this limits what counts as a move.
    """
    if picture.from_the_period is None:
        return np.full((len(deviations), picture.Z.shape[1]), np.nan)
    linear = yield from model.linear(tree, picture.from_the_period / picture.unit)
    z = linear.a / np.sqrt(linear.q)
    known = (np.isnan(picture.from_the_period) == np.isnan(picture.deviations)).all(axis=0)
    return np.where(known & (quantiles(np.abs(z))[:, None] < KEEPS_TO_PERIOD * deviations), z, np.nan)


def _steps_of(M: Array, half: int) -> Array:
    """NaN where M has a gap within half a window."""
    known, after, before = np.nan_to_num(M), (0, half), (half, 0)
    steps = (window_sums(known, *after) - window_sums(known, *before)) / half
    return np.where(window_sums(1.0 * np.isnan(M), half, half) > 0, np.nan, steps)


def _ranked(events: Sequence[Incident]) -> list[Incident]:
    return sorted(events, key=lambda event: (-event.score, event.flow, event.start))


def _one_sidedness(z: Array, end_errors: Array, half: int) -> Array:
    """What z is divided by near the table's ends. The error there is smooth, so an abrupt move is in less doubt."""
    errors, slots = end_errors * _nearness_to_ends(z.shape[1], half), np.arange(z.shape[1])
    near, abrupt = np.minimum(slots, slots[::-1]) < half + ABRUPT_WITHIN, np.zeros(z.shape)
    abrupt[:, near] = np.abs(z[:, near] - running_median(z[:, near], ABRUPT_WITHIN, without_centre=True))
    as_abrupt = np.maximum(np.abs(z) / abrupt, 1) * np.hypot(ABRUPT_NOISE, errors * (ABRUPT_WITHIN + 1) / half)
    return np.asarray(np.fmin(np.hypot(1, errors), as_abrupt))


def _nearness_to_ends(slots: int, reach: int) -> Array:
    """1 in the first and the last slot, falling to 0."""
    return np.maximum(1 - np.minimum(np.arange(slots), np.arange(slots)[::-1]) / reach, 0)
