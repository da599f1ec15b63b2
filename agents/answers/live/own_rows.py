"""An agent's part in a stream: what it tells the root about its own rows, and what it does with the answers."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from agents.answers.incidents.paths import Entries
from agents.answers.incidents.resolution import digit_floors, least_deviations
from agents.answers.incidents.stuck import stuck_runs
from agents.answers.live.forecast import AFRESH, LONG_GAP, LONGEST_GAP, Weights, Window, gap_ages
from agents.answers.live.history import MOVING, History, Stretch
from agents.answers.live.horizons import BLOCK, Horizons
from agents.answers.live.judge import Report
from agents.answers.live.lesson import LEAST_READINGS, Lesson, Sample
from agents.answers.live.subspace import Subspace
from agents.answers.robust import quantiles
from agents.types import Array, Indices, Mask

LEAST_OF_A_READING = 1e-12
"""No row is quieter than this share of its size, so a constant one needs no other row's unit."""


@dataclass(frozen=True)
class Pending:
    """The slots of a round that the root has not judged yet."""

    stretch: Stretch
    stuck: Indices
    forecast: Array
    errors: Array


@dataclass
class OwnRows:
    rows: Indices
    history: History
    window: Window
    subspace: Subspace
    learnt: Mask
    """The rows whose window follows the lesson."""

    @classmethod
    def empty(cls, rows: Indices, horizons: Horizons) -> Self:
        history, none = History.empty(len(rows), horizons), Subspace.starting_at(np.zeros((len(rows), 0)), np.zeros(0))
        return cls(rows, history, Window.of(history.past.raw, horizons.half), none, np.zeros(len(rows), dtype=bool))

    def without_stuck_runs(self, since: int) -> Array:
        Y = self.history.since(since).readings.copy()
        for place, row in enumerate(Y):
            for run in stuck_runs(row, place, 0.0):
                row[run.start : run.end + 1] = np.nan
        return Y

    def sample(
        self, Y: Array, weights: Weights, places: Indices, many: Indices, R: Entries | None, step: float | None
    ) -> Sample:
        """`Y` is the past from some slot on. `places` and `many` are columns of it."""
        half = len(weights.w)
        errors = np.pad(gap_ages(np.isnan(Y), np.zeros(len(Y))), ((0, 0), (half, 0)))
        deviations, doubt = weights.deviations(Y)[:, places], weights.doubt(errors)[:, places]
        from_the_period = self.history.beyond_lately(self.history.next - Y.shape[1])[:, many]
        least = np.maximum(least_deviations(Y), digit_floors(Y))
        # An idle counter's next step is a count of 1. A link that is constant has the other links to go by.
        least = np.where(self.history.counting, np.maximum(least_deviations(Y), 0.5 / (step or 1.0)), least)
        least *= (R is None) | (np.nan_to_num(quantiles(Y, 1.0) - quantiles(Y, 0.0)) > 0)
        if R is None:
            least = np.maximum(least, LEAST_OF_A_READING * np.nan_to_num(quantiles(np.abs(Y))))
        return Sample(self.rows, deviations, doubt, least, from_the_period, R)

    def adopt(self, lesson: Lesson, horizons: Horizons) -> None:
        """A lesson that this agent took part in. The rows that are new to it start from their past."""
        new, fresh = ~self.learnt[:, None], Window.of(self.history.past.readings, horizons.half)
        self.window = Window(np.where(new, fresh.x, self.window.x), np.where(new, fresh.errors, self.window.errors))
        self.learnt = np.ones(len(self.rows), dtype=bool)
        self.follow(lesson)

    def follow(self, lesson: Lesson) -> None:
        self.learnt = self.learnt & lesson.learnt[self.rows]
        self.subspace = Subspace.starting_at(lesson.L[self.rows], lesson.L_weights)

    def report(
        self, raw: Array, late: Array, lesson: Lesson | None, horizons: Horizons, R: Entries | None, routing_from: int
    ) -> tuple[Report, Pending]:
        history, count = self.history, raw.shape[1]
        stretch, stuck = history.prepared(raw, late, horizons)
        ages = gap_ages(np.isnan(stretch.readings), self.window.errors[:, -1])
        errors = np.concatenate([self.window.errors, np.where(stuck == MOVING, ages, LONGEST_GAP)], axis=1)
        forecast, doubt = np.zeros((2, *raw.shape))
        if lesson is not None:
            forecast = self.window.x @ lesson.weights.ahead[:, :count]
            doubt = lesson.weights.doubt(errors) if errors.any() else doubt
            doubt[errors[:, -count - 1 : -1] >= LONG_GAP] = np.inf
        deviations = stretch.readings - forecast
        if lesson is not None:
            deviations[~self.learnt] = np.nan
        past = np.concatenate([history.past.readings[:, -2 * BLOCK :], stretch.readings], axis=1)
        past = past[~self.learnt & (stuck[:, -1] == MOVING), -2 * BLOCK :]
        wants_lesson = bool((np.count_nonzero(past == past, axis=1) >= LEAST_READINGS + horizons.half).any())
        from_the_period = history.beyond_lately(history.next, stretch.from_the_period)
        parts = deviations, doubt, from_the_period, stuck, self.subspace.L, R, routing_from, wants_lesson
        return Report(self.rows, ~np.isnan(raw), *parts), Pending(stretch, stuck, forecast, errors[:, -count:])

    def take(
        self, pending: Pending, lesson: Lesson, surprises: Array, jumps: Array, q: Array, horizons: Horizons
    ) -> None:
        """The root's verdict on these rows."""
        count = surprises.shape[1]
        self.window.extend(
            pending.forecast + surprises @ lesson.weights.response[:count, :count], pending.errors, jumps
        )
        read = (pending.errors == 0) & self.learnt[:, None]
        self.subspace.take(surprises / lesson.unit[self.rows, None], q, read, horizons.forgetting)
        self.history.append(pending.stretch, pending.stuck, horizons)
        if self.history.next % BLOCK == 0:
            self.subspace.refit()

    def keep(self, raw: Array, late: Array, horizons: Horizons) -> None:
        """Slots that got no verdict. They join the past, and the levels start afresh after them."""
        self.history.append(*self.history.prepared(raw, late, horizons), horizons)
        self.window.errors[:, -1] = LONGEST_GAP

    def reroute(self, changed: Mask) -> None:
        """The rows whose flows have `changed` are no longer like their past."""
        self.history.forget_the_period(changed)
        self.window.errors[:] = np.maximum(self.window.errors, AFRESH)
