"""Finding incidents. Each agent measures its own rows against what is usual for them, and the root explains that.

The root needs all of a slot's deviations to tell which flow moved, so they climb the tree.
"""

from dataclasses import dataclass, replace
from math import log
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from agents.answers.robust import mad, quantiles, with_gaps
from agents.answers.stuck import Stuck, against_the_others, stuck_runs
from agents.answers.timeline import Timeline
from agents.answers.usual import Departures, deviations_of, end_errors, same_time
from agents.messages import Message, Sum
from agents.model.linear import narrowed
from agents.model.local import Local
from agents.model.problem import Iterate
from agents.network.collectives import Collective, Tree
from agents.types import Array, Indices

TRIAL_SLOTS = 256
ROUGH_FROM = 0.8
"""A median of a sum is not the sum of the medians. Once that error is so many times what X leaves unexplained, the
usual level is taken factor by factor."""
LEAST_ERROR = 0.1
LEAST_DEVIATION = 1e-4
"""Of a row's spread. In exact data, what is smaller comes from the method."""
RESOLUTION_SEEN = 6
"""A row's smallest change is its resolution if it occurs so many times."""
SINGLE_UP_TO = 1e30


class Trial(Sum):
    log_errors: float
    rows: int
    stuck_rows: int


class Baseline(Message):
    by_factor: bool
    any_stuck: bool


class Signals(Sum):
    S: Array


class Entries(Message):
    """Of a sparse matrix."""

    rows: Indices
    columns: Indices
    values: Array

    @classmethod
    def of(cls, M: object, rows: Indices, columns: Indices) -> Self:
        stored = csr_array(M).tocoo()
        return cls(rows[stored.row], columns[stored.col], stored.data)


class Report(Message):
    """One agent's rows, as the root sees them."""

    rows: Indices
    deviations: Array
    steps: Array
    from_the_period: Array | None
    """Each reading less the median of the same time in other cycles."""
    end_errors: Array
    least_deviations: Array
    L: Array
    R: Entries | None
    A: Entries
    stuck: tuple[Stuck, ...]
    stuck_errors: tuple[float, ...]


class Reports(Sum):
    each: tuple[Report, ...]


@dataclass(frozen=True)
class Gathered:
    reports: tuple[Report, ...]
    by_factor: bool


def gather(tree: Tree, local: Local, own: Iterate, RA: Array, timeline: Timeline) -> Collective[Gathered]:
    """Only the root's result is whole."""
    zeros = -local.offset / local.scale
    readings, rows, half = with_gaps(local.readings), local.shard.rows, timeline.half
    stuck = [run for place, row in enumerate(readings) for run in stuck_runs(row, place, zeros[place])]
    Y, is_sound = readings.copy(), np.ones(len(rows), dtype=bool)
    for run in stuck:
        Y[run.row, run.start : run.end + 1], is_sound[run.row] = np.nan, False
    X, factors = own.L @ own.Q.T, np.where(own.Q.any(axis=1), own.Q.T, np.nan)

    def choose(trial: Trial) -> Baseline:
        return Baseline(trial.log_errors > trial.rows * log(ROUGH_FROM), trial.stuck_rows > 0)

    errors = _median_errors(Y[:, :TRIAL_SLOTS], own.L, factors[:, :TRIAL_SLOTS], half)
    baseline = yield from tree.decide(Trial(float(np.log(errors).sum()), len(errors), len(stuck)), Baseline, choose)
    smooth = Y - X - RA if baseline.by_factor else Y
    found = Departures.of(smooth, half)
    ends = end_errors(smooth, found.deviations, half)
    if baseline.by_factor:
        of_factors = Departures.of(factors, half)
        deviations = found.deviations + own.L @ np.nan_to_num(of_factors.deviations) + RA
        ends += own.L @ end_errors(factors, of_factors.deviations, half)
        found = Departures(deviations, found.steps + own.L @ of_factors.steps)

    deviations, stuck_errors = found.deviations, []
    if baseline.any_stuck:
        # X has learnt the stuck readings too, so the signals to predict them by come from the sound rows alone.
        sound = np.where(np.isnan(local.shard.Y), X, local.shard.Y)[is_sound]
        signals = (yield from tree.decide(Signals(sound.T @ own.L[is_sound]), Signals, lambda total: total)).S
        for run in stuck:
            apart, error = against_the_others(readings[run.row], Y[run.row], signals)
            deviations[run.row, run.start : run.end + 1] = apart[run.start : run.end + 1]
            stuck_errors.append(error)

    single = bool(np.nanmax(np.abs(deviations), initial=0) < SINGLE_UP_TO) and local.shard.Y.size > 0
    periodic = narrowed(readings - same_time(Y, timeline.periods[0]), False) if timeline.periods else None
    R = None if local.R is None else Entries.of(local.R, rows, local.flows)
    A = Entries.of(own.A, own.flows, np.arange(local.columns))
    stuck = [replace(run, row=int(rows[run.row])) for run in stuck]
    arrays = narrowed(deviations, single), narrowed(found.steps, single), periodic, ends, _least_deviations(Y)
    reports = yield from tree.reduce(Reports((Report(rows, *arrays, own.L, R, A, tuple(stuck), tuple(stuck_errors)),)))
    return Gathered(reports.each, baseline.by_factor)


def _median_errors(Y: Array, L: Array, factors: Array, half: int) -> Array:
    """For each row that varies: how far its usual level is from that of its parts, over what X leaves of it."""
    rest = deviations_of(Y - L @ np.nan_to_num(factors), half)
    apart = deviations_of(Y, half) - rest - L @ np.nan_to_num(deviations_of(factors, half))
    error, noise = (np.linalg.norm(np.nan_to_num(M), axis=1) for M in (apart, rest))
    return np.maximum(error[noise > 0] / noise[noise > 0], LEAST_ERROR)


def _least_deviations(Y: Array) -> Array:
    """A reading that flickers by its last digit has not moved."""
    changes = np.abs(np.diff(Y, axis=1))
    least = np.where(changes > 0, changes, np.inf).min(axis=1, initial=np.inf)
    recurs = np.count_nonzero(np.isclose(changes, least[:, None], 1e-3, 0), axis=1) >= RESOLUTION_SEEN
    spreads = np.nan_to_num(mad(Y - quantiles(Y)[:, None]))
    return np.maximum(np.where(recurs, least / 2, 0.0), LEAST_DEVIATION * spreads)
