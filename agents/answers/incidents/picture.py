"""Everyone's reports, put together at the root. Each row is in units of its own deviation."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import distance_transform_edt, maximum_filter1d

from agents.answers.incidents.covariance import Slots
from agents.answers.incidents.gathering import Report
from agents.answers.incidents.paths import Entries, Paths
from agents.answers.incidents.usual import long_gaps
from agents.answers.robust import mad, quantiles
from agents.answers.timeline import Timeline
from agents.model.linear import orthonormal
from agents.types import Array, Indices

LARGE_STEP = 4
"""In deviations. Where a link's level moves by more, its running median is not quite the sum of its flows'."""
LEVEL_ERROR, STEP_ERROR = 0.15, 0.1
"""These shares of the excess are taken as noise, in its deviations and in its steps."""
LARGEST_DOUBT = 1e3
"""More noise than this would make the reading a gap."""
END_SHARE = 0.85
"""The quantile of the errors at a cut that is reckoned with where the usual level is known from one side only."""
LONE_SPIKE = 1e3
"""In a table that is constant but for spikes, the largest counts as so many deviations."""


class Picture:
    def __init__(self, reports: Sequence[Report], flows: int, timeline: Timeline) -> None:
        rows: Indices = np.concatenate([report.rows for report in reports])
        self.rows = np.sort(rows)
        """Those of the agents that are present."""

        def stacked(name: str) -> Array:
            return np.concatenate([getattr(report, name) for report in reports]).astype(np.float64)[np.argsort(rows)]

        self.deviations = stacked("deviations")
        """In the units that were solved, and with those of the stuck readings."""
        self.from_the_period = None if reports[0].from_the_period is None else stacked("from_the_period")
        self.stuck = [pair for report in reports for pair in zip(report.stuck, report.stuck_errors, strict=True)]
        Z, least = self.deviations.copy(), stacked("least_deviations")
        for run, _ in self.stuck:
            Z[self.place(run.row), run.start : run.end + 1] = np.nan
        self.unit = unit = units_of(Z, least)[:, None]
        self.Z, self.steps, self.end_errors = Z / unit, stacked("steps") / unit, stacked("end_errors") / unit
        beyond = np.fmax(np.abs(self.steps) - LARGE_STEP, 0) * (reports[0].R is not None)
        at_steps = np.minimum(LEVEL_ERROR * maximum_filter1d(beyond, timeline.half + 1), LARGEST_DOUBT)
        at_gaps = quantiles(np.abs(self.end_errors), END_SHARE)[:, None] * _nearness_to_gaps(Z, timeline)
        self.slots = Slots.of(self.Z, at_steps**2 + at_gaps**2)
        self.step_doubt = np.minimum(STEP_ERROR * beyond, LARGEST_DOUBT) ** 2
        self.least_noise = (least >= unit[:, 0]) * 1.0
        """A row whose deviation is its resolution has all of that as noise."""
        self.U = orthonormal(stacked("L") / unit)

        self.paths = Paths.of([report.R for report in reports if report.R], self.rows, flows, unit)
        A = Entries.joined([report.A for report in reports], (flows, Z.shape[1]))
        self.A = A[self.paths.firsts].toarray() / self.paths.flow_unit

    def place(self, row: int) -> int:
        return int(np.searchsorted(self.rows, row))


def _nearness_to_gaps(Z: Array, timeline: Timeline) -> Array:
    """1 next to a long gap, falling to 0."""
    gaps, nearness = long_gaps(np.isnan(timeline.evenly(Z)), timeline.half), np.zeros(Z.shape)
    for row in np.flatnonzero(gaps.any(axis=1)):
        nearness[row] = np.maximum(1 - (distance_transform_edt(~gaps[row])[timeline.places] - 1) / timeline.half, 0)
    return nearness


def units_of(Z: Array, least: Array) -> Array:
    """Each row's deviation. One that is constant but for a spike has only the others to go by."""
    units = np.maximum(np.nan_to_num(mad(Z)), least)
    fallback = np.median(units[units > 0]) if units.any() else np.nan_to_num(np.abs(Z)).max() / LONE_SPIKE or 1.0
    return np.where(units > 0, units, fallback)
