"""Each agent's part in finding incidents: it measures its rows against what is usual for them, and reports that.

The root needs all of a slot's deviations to tell which flow moved, so the reports climb the tree whole.
"""

from dataclasses import replace
from math import log
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from agents.answers.robust import mad, quantiles, with_gaps
from agents.answers.stuck import Stuck, against_the_others, stuck_runs
from agents.answers.timeline import Timeline
from agents.answers.usual import Departures, deviations_of, same_time
from agents.messages import Message, Sum
from agents.model.linear import narrowed
from agents.model.local import Local
from agents.model.problem import Iterate
from agents.network.collectives import Collective, Tree
from agents.types import Array, Indices, Matrix

BY_FACTOR_FROM, TRIAL_SLOTS, LEAST_ERROR = 0.8, 256, 0.1
"""A median of a sum is not the sum of the medians. Once that error is this share of what X leaves unexplained, in so
many slots, the usual level is taken factor by factor. A row whose error is under the last share counts as that."""
LEAST_DEVIATION = 1e-4
"""Of a row's spread. In exact data, what is smaller comes from the method."""
RESOLUTION_SEEN = 6
"""A row's smallest change is its resolution if it occurs so many times."""
SINGLE_RANGE = 1e-30, 1e30


class Trial(Sum):
    log_errors: float
    rows: int
    stuck_runs: int


class Signals(Sum):
    by_slot: Array


class Entries(Message):
    """Of a sparse matrix."""

    rows: Indices
    columns: Indices
    values: Array

    @classmethod
    def of(cls, M: Matrix, rows: Indices, columns: Indices) -> Self:
        stored = csr_array(M).tocoo()
        return cls(rows[stored.row], columns[stored.col], stored.data)


class Report(Message):
    """One agent's rows, as the root sees them. The first three arrays are as in `usual.Departures`."""

    rows: Indices
    deviations: Array
    steps: Array
    end_errors: Array
    from_the_period: Array | None
    """Each reading less the median of the same time in other cycles."""
    least_deviations: Array
    L: Array
    R: Entries | None
    A: Entries
    stuck: tuple[Stuck, ...]
    stuck_errors: tuple[float, ...]


class Reports(Sum):
    each: tuple[Report, ...]


def gather(tree: Tree, local: Local, own: Iterate, RA: Array, timeline: Timeline) -> Collective[tuple[Reports, bool]]:
    """The reports of this agent's subtree, and whether the usual level was taken factor by factor."""
    readings, rows, half, zeros = (
        with_gaps(local.readings),
        local.shard.rows,
        timeline.half,
        -local.offset / local.scale,
    )
    stuck = [run for place, row in enumerate(readings) for run in stuck_runs(row, place, zeros[place])]
    Y, X, factors = readings.copy(), own.L @ own.Q.T, np.where(own.Q.any(axis=1), own.Q.T, np.nan)
    for run in stuck:
        Y[run.row, run.start : run.end + 1] = np.nan

    errors = _median_errors(Y[:, :TRIAL_SLOTS], own.L, factors[:, :TRIAL_SLOTS], half)
    trial = yield from tree.all_reduce(Trial(float(np.log(errors).sum()), len(errors), len(stuck)))
    if by_factor := trial.log_errors > trial.rows * log(BY_FACTOR_FROM):
        found = Departures.of(Y - X - RA, half).plus(own.L, Departures.of(factors, half))
        found.deviations[:] += RA
    else:
        found = Departures.of(Y, half)

    stuck_errors = []
    if trial.stuck_runs:
        # X has learnt the stuck readings too, so the signals to predict them by come from the other rows alone.
        sound = np.setdiff1d(np.arange(len(rows)), [run.row for run in stuck])
        filled = np.where(np.isnan(with_gaps(local.shard.Y)), X, with_gaps(local.shard.Y))
        signals = yield from tree.all_reduce(Signals(filled[sound].T @ own.L[sound]))
        for run in stuck:
            apart, error = against_the_others(readings[run.row], Y[run.row], signals.by_slot)
            found.deviations[run.row, run.start : run.end + 1] = apart[run.start : run.end + 1]
            stuck_errors.append(error)

    report = Report(
        rows=rows,
        deviations=_compact(found.deviations),
        steps=_compact(found.steps),
        end_errors=found.end_errors,
        from_the_period=_compact(readings - same_time(Y, timeline.periods[0])) if timeline.periods else None,
        least_deviations=_least_deviations(Y),
        L=own.L,
        R=None if local.R is None else Entries.of(local.R, rows, local.flows),
        A=Entries.of(own.A, own.flows, np.arange(local.columns)),
        stuck=tuple(replace(run, row=int(rows[run.row])) for run in stuck),
        stuck_errors=tuple(stuck_errors),
    )
    return (yield from tree.reduce(Reports((report,)))), by_factor


def _compact(M: Array) -> Array:
    return narrowed(M, SINGLE_RANGE[0] < np.nan_to_num(np.abs(M)).max(initial=0) < SINGLE_RANGE[1])


def _median_errors(Y: Array, L: Array, factors: Array, half: int) -> Array:
    """For each row that varies: how far its usual level is from that of its parts, over what X leaves of it."""
    rest = deviations_of(Y - L @ np.nan_to_num(factors), half)
    apart = deviations_of(Y, half) - rest - L @ np.nan_to_num(deviations_of(factors, half))
    error, noise = (np.linalg.norm(np.nan_to_num(M), axis=1) for M in (apart, rest))
    return np.asarray(np.maximum(error[noise > 0] / noise[noise > 0], LEAST_ERROR))


def _least_deviations(Y: Array) -> Array:
    """A reading that flickers by its last digit has not moved."""
    changes = np.abs(np.diff(Y, axis=1))
    least = np.where(changes > 0, changes, np.inf).min(axis=1, initial=np.inf)
    recurs = np.count_nonzero(np.isclose(changes, least[:, None], 1e-3, 0), axis=1) >= RESOLUTION_SEEN
    spreads = np.nan_to_num(mad(Y - quantiles(Y)[:, None]))
    return np.asarray(np.maximum(np.where(recurs, least / 2, 0.0), LEAST_DEVIATION * spreads))
