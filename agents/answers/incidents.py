"""The root's part in finding incidents: from everyone's deviations to a ranked list, and a score for each slot."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.sparse import csr_array

from agents.answers import scores
from agents.answers.events import brief_events, shifts, without_overlaps
from agents.answers.flows import GAP, Evidence, FlowModel
from agents.answers.gathering import Entries, Gathered
from agents.answers.robust import clipped_deviation, mad, quantiles
from agents.answers.timeline import Timeline
from agents.answers.usual import without_habits
from agents.model.findings import Findings, Incident
from agents.model.linear import orthonormal
from agents.network.collectives import Collective, Tree
from agents.types import Array, Indices, Mask, Sparse

UNSEEN_BELOW = 1e-3
"""A flow is not observed in a slot where gaps leave less than this share of its usual precision."""
LEAST_STEP_DEVIATION, STEP_SCREEN = 0.6, 0.7
"""A step is a difference of two means, but is held to be at least this share as noisy as a cell. Slots in which no
step reaches the second share of the threshold are not looked into."""
END_SHARE, STEP_MARGIN = 0.85, 1.3
AS_GOOD = 6.0
"""Another flow explains an incident as well if it leaves the slot's chi-square no more than this much higher."""
MOST_ALTERNATIVES, MOST_CHECKED, MOST_EXCERPTS, CHECKING_WORK = 8, 500, 12, 2e10
CONTEXT = 3
"""An excerpt shows so many half windows before and after its incident."""


class Detector:
    """Rows are in units of their own deviation. Flows with the same path are one to it, and so are known by the first."""

    def __init__(self, gathered: Gathered, flows: int, timeline: Timeline) -> None:
        reports, self.total_flows, self.timeline, self.half = gathered.reports, flows, timeline, timeline.half
        self.rows: Indices = np.concatenate([report.rows for report in reports])
        order, self.rows = np.argsort(self.rows), np.sort(self.rows)

        def stacked(name: str) -> Array:
            return np.concatenate([getattr(report, name) for report in reports]).astype(np.float64)[order]

        self.all_deviations, self.by_factor = stacked("deviations"), gathered.by_factor
        self.periodic = None if reports[0].from_the_period is None else stacked("from_the_period")
        self.stuck = [pair for report in reports for pair in zip(report.stuck, report.stuck_errors, strict=True)]
        Z, least = self.all_deviations.copy(), stacked("least_deviations")
        for run, _ in self.stuck:
            Z[self._place(run.row), run.start : run.end + 1] = np.nan
        self.unit = _units(Z, least)
        self.Z, self.steps, T = Z / self.unit[:, None], stacked("steps") / self.unit[:, None], Z.shape[1]
        self.end_errors = stacked("end_errors") / self.unit[:, None]

        A = _matrix([report.A for report in reports], (flows, T))
        self.R: Sparse | None = None
        self.twins: list[list[int]] = [[row] for row in self.rows.tolist()]
        if reports[0].R is None:
            self.A, self.size_unit = A[self.rows].toarray() / self.unit[:, None], self.unit[:, None]
        else:
            R = _matrix([report.R for report in reports if report.R], (int(self.rows.max()) + 1, flows))[self.rows]
            self.twins = _same_paths(R)
            self.R = csr_array(R[:, [twins[0] for twins in self.twins]].multiply(1 / self.unit[:, None]))
            self.A, self.size_unit = A[[twins[0] for twins in self.twins]].toarray(), np.ones((1, 1))
        U = orthonormal(stacked("L") / self.unit[:, None])
        self.model = FlowModel(self.R, U, (least / self.unit) ** 2 * (least >= self.unit), self.by_factor)

    def _place(self, row: int) -> int:
        return int(np.searchsorted(self.rows, row))

    def find(self, tree: Tree, threshold: float | None) -> Collective[Findings]:
        yield from self.model.learn(tree, self.Z, self.A)
        evidence, v, unit = (yield from self.model.explain(tree, self.Z, self.A)), self.model.v, self.size_unit
        floor = np.maximum(UNSEEN_BELOW * evidence.first_q.max(axis=1, keepdims=True), 10 / GAP / evidence.D)
        seen = evidence.first_q > floor
        z = without_habits(scores.standardised(evidence, v, unit), self.timeline)
        deviations, cells = scores.flow_deviations(z, seen), int(seen.sum())
        a, q = yield from self.model.linear(tree, self.end_errors)
        end_errors = quantiles(np.abs(a) / np.sqrt(q), END_SHARE)[:, None] / deviations
        one_sided = np.hypot(1, end_errors * self._nearness_to_ends(self.half))
        z = np.abs(z) / deviations / one_sided
        self.bursty = scores.is_bursty(z, cells)
        significance = z * scores.credit(evidence) / scores.restlessness(z, seen)
        self.usual_threshold = scores.threshold_for(significance, cells)
        threshold = threshold or self.usual_threshold
        cell_scores = self._scores(significance, scores.prominence(evidence, v, unit) / one_sided)
        brief = brief_events(evidence.sizes * unit, cell_scores, significance, ~seen, threshold)
        lasting = [*(yield from self._shifts(tree, deviations, end_errors, threshold)), *self._stuck(threshold)]
        events = sorted(without_overlaps(brief, lasting, self.half), key=lambda one: (-one.score, one.flow, one.start))

        incidents, checked = [], min(MOST_CHECKED, max(int(CHECKING_WORK / len(self.rows) ** 3), MOST_EXCERPTS))
        for rank, event in enumerate(events):
            others = self._alternatives(event, evidence) if rank < checked else []
            event = self._located(event, with_excerpt=rank < MOST_EXCERPTS)
            flow, *alternatives = (twin for one in (event.flow, *others) for twin in self.twins[one])
            incidents.append(replace(event, flow=flow, alternatives=tuple(alternatives[:MOST_ALTERNATIVES])))
            if rank % MOST_EXCERPTS == 0 and rank < checked:
                yield from tree.rest()
        by_cell = np.zeros((self.total_flows, self.Z.shape[1]), np.float32)
        groups = np.repeat(np.arange(len(self.twins)), [len(twins) for twins in self.twins])
        by_cell[np.concatenate([[], *self.twins]).astype(int)] = scores.cell_scores(evidence, unit, seen)[groups]
        slots = scores.slot_scores(self._with_shifts(events) if self.periodic is None else self.periodic)
        return Findings(tuple(incidents), threshold, self.bursty, self.by_factor, slots, by_cell)

    def _nearness_to_ends(self, reach: int) -> Array:
        slots = np.arange(self.Z.shape[1])
        return np.maximum(1 - np.minimum(slots, slots[::-1]) / reach, 0)

    def _scores(self, significance: Array, prominence: Array | float = 0.0) -> Array:
        return scores.bursty_scores(significance, prominence, self.usual_threshold) if self.bursty else significance

    def _shifts(self, tree: Tree, of_cells: Array, end_errors: Array, threshold: float) -> Collective[list[Incident]]:
        steps = self.steps
        a, q = yield from self.model.linear(tree, steps)
        raw = np.abs(a) / np.sqrt(q)
        z = without_habits(a / np.sqrt(q), self.timeline)
        deviations = np.maximum(STEP_MARGIN * clipped_deviation(z)[:, None], LEAST_STEP_DEVIATION * of_cells)
        deviations = np.hypot(deviations, of_cells * end_errors * self._nearness_to_ends(2 * self.half))
        strength = np.abs(z) / deviations
        slots = np.flatnonzero(((strength >= STEP_SCREEN * threshold) & _is_peak(strength, self.half // 2)).any(axis=0))
        evidence = yield from self.model.explain(tree, steps[:, slots])
        adapted = np.abs(scores.standardised(evidence, self.model.v, self.size_unit)) * scores.credit(evidence)
        score = self._scores(adapted * (strength / np.maximum(raw, 1e-300))[:, slots])
        sizes, found = evidence.sizes * self.size_unit, []
        for flow in np.flatnonzero((score >= threshold).any(axis=1)).tolist():
            row = np.zeros((1, steps.shape[1]))
            row[0, slots] = np.abs(sizes[flow]) * (score[flow] >= STEP_SCREEN * threshold)
            onsets = [
                Incident(flow, slot, slot, slot, float(sizes[flow, place]), float(score[flow, place]), "shift")
                for place, slot in enumerate(slots.tolist())
                if row[0, slot] and row[0, slot] == row[0, max(slot - self.half + 1, 0) : slot + self.half].max()
            ]
            found += [one for one in shifts(onsets, steps.shape[1]) if one.score >= threshold]
        return found

    def _stuck(self, threshold: float) -> Iterator[Incident]:
        """It is the row that is stuck. With an R, it is listed under the shortest flow that crosses it."""
        for run, error in self.stuck:
            flow = place = self._place(run.row)
            if self.R is not None:
                if not len(crossing := self.R[[place]].indices):
                    continue
                flow = int(crossing[np.argmin(np.bincount(self.R.indices)[crossing])])
            apart = np.nan_to_num(self.all_deviations[place, run.start : run.end + 1])
            peak = int(np.abs(apart).argmax())
            score = float(self._scores(np.maximum(np.abs(apart[peak]) / error, self.usual_threshold * run.in_itself)))
            kind: Literal["outage", "stuck"] = "outage" if run.at_zero else "stuck"
            event = Incident(flow, run.start, run.start + peak, run.end, float(apart[peak]), score, kind, row=run.row)
            if score >= threshold:
                yield event

    def _path(self, flow: int) -> Array:
        """What a move of 1 in this flow does to each row, in the units that were solved."""
        alone = (np.arange(len(self.twins)) == flow) * 1.0
        return alone if self.R is None else self.R @ alone * self.unit

    def _alternatives(self, event: Incident, evidence: Evidence) -> list[int]:
        """Put the flow back to its usual variance, and see how much each flow could then gain alone."""
        if self.R is None or event.kind not in ("spike", "drop"):
            return []
        flow, slot = event.flow, event.peak
        a, q, D = evidence.a[:, slot], evidence.q[:, slot], evidence.D[:, slot]
        overlaps = self.model.overlaps(flow, D, np.isnan(self.Z[:, slot]))
        freed = 1 / max(1 / max(D[flow] - self.model.v[flow], 1e-9 * D[flow]) - q[flow], 1e-12 * q[flow])
        gains = (a + overlaps * freed * a[flow]) ** 2 / (q + overlaps**2 * freed)
        near = np.flatnonzero(gains >= gains[flow] - AS_GOOD)
        return [other for other in near[np.argsort(-gains[near], kind="stable")].tolist() if other != flow]

    def _located(self, event: Incident, with_excerpt: bool) -> Incident:
        path, observed = self._path(event.flow), ~np.isnan(self.Z[:, event.peak])
        place = (
            int(np.argmax(np.abs(path) / self.unit * (observed + 1e-3))) if event.row < 0 else self._place(event.row)
        )
        start, end = max(event.start - CONTEXT * self.half, 0), event.end + 1 + CONTEXT * self.half
        excerpt = self._with_shifts([event])[place, start:end] if with_excerpt else None
        return replace(event, row=int(self.rows[place]), excerpt_start=start, excerpt=excerpt)

    def _with_shifts(self, events: list[Incident]) -> Array:
        """The deviations from what was usual before each shift."""
        deviations = self.all_deviations.copy()
        for event in events:
            if event.kind == "shift":
                deviations[:, event.start : event.end + 1] += event.size * self._path(event.flow)[:, None]
        return deviations


def _units(Z: Array, least: Array) -> Array:
    """Each row's deviation. One that is constant but for a spike has only the others to go by."""
    units = np.maximum(np.nan_to_num(mad(Z)), least)
    peaks = np.nan_to_num(np.abs(Z)).max(axis=1)
    fallback = np.median(units[units > 0]) if units.any() else 1e-3 * peaks.max() or 1.0
    return np.where(units > 0, units, fallback)


def _matrix(parts: list[Entries], shape: tuple[int, int]) -> Sparse:
    rows, columns, values = (np.concatenate([getattr(part, name) for part in parts]) for name in vars(parts[0]))
    matrix: Sparse = csr_array((values, (rows, columns)), shape=shape)
    return matrix


def _same_paths(R: Sparse) -> list[list[int]]:
    """The flows that cross any link, grouped by path."""
    routes, groups = csr_array(R.T), dict[bytes, list[int]]()
    for flow, span in enumerate(map(slice, routes.indptr[:-1], routes.indptr[1:])):
        if span.stop > span.start:
            groups.setdefault(routes.indices[span].tobytes() + routes.data[span].tobytes(), []).append(flow)
    return list(groups.values())


def _is_peak(M: Array, reach: int) -> Mask:
    padded = np.pad(M, ((0, 0), (reach, reach)))
    peaks: Mask = np.ones(M.shape, dtype=bool)
    for shift in range(2 * reach + 1):
        peaks &= padded[:, shift : shift + M.shape[1]] <= M
    return peaks
