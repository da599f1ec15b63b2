"""Each agent's part in finding incidents: it measures its rows against what is usual for them, and reports that.

The root needs all of a slot's deviations to tell which flow moved, so the reports climb the tree whole.
"""

from dataclasses import replace
from math import log

import numpy as np

from agents.answers.incidents.paths import Entries
from agents.answers.incidents.resolution import least_deviations
from agents.answers.incidents.stuck import Stuck, against_the_others, stuck_runs
from agents.answers.incidents.usual import Departures, deviations_of, same_time
from agents.answers.robust import has_readings, noise_of, with_gaps
from agents.answers.timeline import Timeline
from agents.messages import Message, Sum
from agents.model.linear import narrowed
from agents.model.local import Local
from agents.model.problem import Iterate
from agents.network.collectives import Collective, Tree
from agents.types import Array, Indices, Mask

BY_FACTOR_FROM, TRIAL_SLOTS, LEAST_ERROR = 0.8, 256, 0.1
"""A median of a sum is not the sum of the medians. Once that error is this share of what X leaves unexplained, in so
many slots, the usual level is taken factor by factor. A row whose error is under the last share counts as that."""
MOST_RANK = 0.75
"""Of the rows."""
SINGLE_RANGE = 1e-30, 1e30


class Coverage(Sum):
    """The slots in which any row is read, and any is stuck."""

    read: Mask
    stuck: Mask


class Trial(Sum):
    log_errors: float
    rows: int


class Signals(Sum):
    by_slot: Array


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


class Gathered(Sum):
    each: tuple[Report, ...]


def gather(tree: Tree, local: Local, own: Iterate, RA: Array, timeline: Timeline) -> Collective[tuple[Gathered, bool]]:
    """The reports of this agent's subtree, and whether the usual level was taken factor by factor."""
    readings, rows, half = with_gaps(local.readings), local.shard.rows, timeline.half
    zeros = -local.offset / local.scale
    stuck = [run for place, row in enumerate(readings) for run in stuck_runs(row, place, zeros[place])]
    Y, X, factors = readings.copy(), own.L @ own.Q.T, own.Q.T.copy()
    for run in stuck:
        Y[run.row, run.start : run.end + 1] = np.nan
    slots = yield from tree.all_reduce(Coverage(has_readings(Y, 0), (np.isnan(Y) != np.isnan(readings)).any(axis=0)))
    factors[:, ~slots.read] = np.nan

    # X has learnt the stuck readings, so it is tried on other slots if there are enough.
    unfit = np.where(slots.stuck & (np.count_nonzero(~slots.stuck[:TRIAL_SLOTS]) > 2 * half), np.nan, 0.0)
    errors = _median_errors((Y + unfit)[:, :TRIAL_SLOTS], own.L, (factors + unfit)[:, :TRIAL_SLOTS], half)
    trial = yield from tree.all_reduce(Trial(float(np.log(errors).sum()), len(errors)))
    # An X of nearly full rank would explain the incidents too.
    by_factor = trial.log_errors > trial.rows * log(BY_FACTOR_FROM) and own.Q.shape[1] <= MOST_RANK * trial.rows
    if by_factor:
        found = Departures.of(Y - X - RA, timeline).plus(own.L, Departures.of(factors, timeline))
        found.deviations[:] += RA
    else:
        found = Departures.of(Y, timeline)

    stuck_errors = []
    if slots.stuck.any():
        # For the same reason, the signals to predict the stuck readings by come from the other rows alone.
        sound = np.setdiff1d(np.arange(len(rows)), [run.row for run in stuck])
        filled = np.where(np.isnan(with_gaps(local.shard.Y)), X, with_gaps(local.shard.Y))
        signals = yield from tree.all_reduce(Signals(filled[sound].T @ own.L[sound]))
        for run in stuck:
            apart, error = against_the_others(readings[run.row], Y[run.row], signals.by_slot)
            found.deviations[run.row, run.start : run.end + 1] = apart[run.start : run.end + 1]
            found.steps[run.row, max(run.start - 2 * half, 0) : run.end + 1 + 2 * half] = np.nan
            stuck_errors.append(min(error, noise_of(Y[run.row])) if run.at_zero and run.in_itself else error)

    has_period = timeline.periods and not timeline.guessed
    report = Report(
        rows=rows,
        deviations=_compact(found.deviations),
        steps=_compact(found.steps),
        end_errors=found.end_errors,
        from_the_period=_compact(readings - same_time(Y, timeline.periods[0])) if has_period else None,
        least_deviations=least_deviations(Y - zeros[:, None]),
        L=own.L,
        R=None if local.R is None else Entries.of(local.R, rows, local.flows),
        A=Entries.of(own.A, own.flows, np.arange(local.columns)),
        stuck=tuple(replace(run, row=int(rows[run.row])) for run in stuck),
        stuck_errors=tuple(stuck_errors),
    )
    return (yield from tree.reduce(Gathered((report,)))), by_factor


def _compact(M: Array) -> Array:
    return narrowed(M, SINGLE_RANGE[0] < np.nan_to_num(np.abs(M)).max(initial=0) < SINGLE_RANGE[1])


def _median_errors(Y: Array, L: Array, factors: Array, half: int) -> Array:
    """For each row that varies: how far its usual level is from that of its parts, over what X leaves of it."""
    rest = deviations_of(Y - L @ np.nan_to_num(factors), half)
    apart = deviations_of(Y, half) - rest - L @ np.nan_to_num(deviations_of(factors, half))
    error, noise = (np.linalg.norm(np.nan_to_num(M), axis=1) for M in (apart, rest))
    return np.asarray(np.maximum(error[noise > 0] / noise[noise > 0], LEAST_ERROR))
