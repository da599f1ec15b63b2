"""An agent's bounded past, and the preparing of each new reading from that past alone.

The rules are those of `solve`. Which values are markers and which rows count is settled anew at each lesson. An
ordinary reading then needs only a subtraction, and any other is handed to those rules with the readings before it.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from agents.answers.incidents.stuck import SHORTEST, stuck_runs
from agents.answers.incidents.usual import CYCLES
from agents.answers.live.horizons import BLOCK, Horizons
from agents.answers.prepare.counters import ALL_ONES, Increments, as_rates, choose_counters
from agents.answers.prepare.markers import choose_markers, without_markers
from agents.answers.robust import quantiles
from agents.model.problem import Choices, Counts
from agents.network.collectives import Collective, Tree
from agents.shard import Shard
from agents.types import Array, Indices, Mask

CONTEXT, STUCK_CONTEXT = 96, 1024
"""A marker or a counter's fall is judged with so many readings before it, and a stuck run with the second number."""
LEAST_CYCLES = 2
"""The same time must have been read in so many earlier cycles."""
LATELY = 6 * BLOCK
MOVING, STUCK, OUT = 0, 1, 2


@dataclass(frozen=True)
class Stretch:
    """Consecutive slots of an agent's rows: (rows, slots) each, with NaN at a gap."""

    raw: Array
    late: Array
    """The seconds by which each poll came after its slot's time."""
    readings: Array
    """With rates for counters and gaps for markers."""
    from_the_period: Array

    @classmethod
    def empty(cls, rows: int, slots: int) -> Self:
        gaps = np.full((rows, slots), np.nan)
        return cls(gaps, np.zeros(gaps.shape, np.float32), gaps, gaps.astype(np.float32))

    def then(self, later: Self, most: int) -> Self:
        pairs = zip(vars(self).values(), vars(later).values(), strict=True)
        return type(self)(*(np.concatenate(pair, axis=1, dtype=pair[0].dtype)[:, -most:] for pair in pairs))


@dataclass
class History:
    past: Stretch
    """It ends just before the slot `next`."""
    next: int
    same_time: Array
    """(rows, phases, cycles): a ring of the readings in the last cycles."""
    counting: Mask
    irregular: Mask
    """The counters that do not rise once in each slot, since they are polled or updated less often."""
    stuck: Indices
    """MOVING, STUCK or OUT for each row."""
    markers: tuple[float, ...] = field(default=())

    @classmethod
    def empty(cls, rows: int, horizons: Horizons) -> Self:
        same_time, none = np.full((rows, horizons.phases, CYCLES + 1), np.nan), np.zeros(rows, dtype=bool)
        return cls(Stretch.empty(rows, 0), 0, same_time, none, none, np.zeros(rows, np.int8))

    def since(self, slot: int) -> Stretch:
        """The past from this slot on."""
        rows, length = len(self.counting), self.next - slot
        return Stretch.empty(rows, max(length - self.past.raw.shape[1], 0)).then(self.past, length)

    def choose(self, tree: Tree, shard: Shard, horizons: Horizons) -> Collective[tuple[Choices, Counts, Mask]]:
        """Prepare the whole past again. Returns what was done, and the rows that changed their kind."""
        Y, steps, choices = self.past.raw, shard.options.steps, Choices()
        seconds = None if horizons.step is None else horizons.step * np.arange(Y.shape[1])
        shard = replace(shard, Y=Y, seconds=seconds, late=self.past.late)
        if steps.markers != "off":
            choices = yield from choose_markers(tree, Y, steps.markers)
        Y = without_markers(Y, choices.markers)
        if steps.counters != "off":
            choices = yield from choose_counters(tree, Y, shard, choices)
        readings, counts = as_rates(Y, shard, choices)
        counts += Counts(markers=int(np.isnan(Y).sum() - np.isnan(self.past.raw).sum()))
        counting, self.irregular = np.zeros((2, len(Y)), dtype=bool)
        for row in range(len(Y)) if choices.counters != "none" else ():
            rises = Increments.of(Y[row])
            counting[row] = rises.counts(choices, seconds is not None, 0) and len(rises.slots) > 1
            self.irregular[row] = counting[row] and (rises.oversampled or np.median(np.diff(rises.slots)) > 1)
        changed, self.counting, self.markers = counting != self.counting, counting, choices.markers
        self.past = replace(self.past, readings=readings)
        self.forget_the_period(changed)
        self._fill_the_period(self.next - Y.shape[1], readings[changed], horizons, changed)
        return choices, counts, changed

    def forget_the_period(self, rows: Mask) -> None:
        self.same_time[rows] = np.nan
        self.past = replace(self.past, from_the_period=np.where(rows[:, None], np.nan, self.past.from_the_period))

    def prepared(self, raw: Array, late: Array, horizons: Horizons) -> tuple[Stretch, Indices]:
        """The next slots, and in each whether its row is stuck. Nothing is kept until `append`."""
        readings = self._readings(raw, late, horizons) if self.markers or self.counting.any() else raw
        from_the_period = np.full(raw.shape, np.nan, np.float32)
        if horizons.period is not None:
            from_the_period[:] = self._from_the_period(readings, horizons)
        return Stretch(raw, late, readings, from_the_period), self._stuck(readings, horizons)

    def beyond_lately(self, start: int, later: Array | None = None) -> Array:
        """`from_the_period` from this slot on and then `later`, less each row's median of the slots before each block.

        So a shift, or a day that is unlike the others, stops being unusual after some hours.
        """
        first = start - start % BLOCK - LATELY
        P = self.since(first).from_the_period
        P = P if later is None else np.concatenate([P, later], axis=1)
        levels = np.nan_to_num(quantiles(sliding_window_view(P[:, :-1], LATELY, axis=1)[:, ::BLOCK]))
        return np.asarray(P[:, start - first :] - levels[:, np.arange(start % BLOCK, P.shape[1] - LATELY) // BLOCK])

    def append(self, stretch: Stretch, stuck: Indices, horizons: Horizons) -> None:
        self._fill_the_period(self.next, np.where(stuck == MOVING, stretch.readings, np.nan), horizons, slice(None))
        self.past, self.stuck = self.past.then(stretch, horizons.history), stuck[:, -1]
        self.next += stretch.raw.shape[1]

    def _readings(self, raw: Array, late: Array, horizons: Horizons) -> Array:
        count = raw.shape[1]
        before = self.since(self.next - CONTEXT)
        Y = np.concatenate([before.raw, raw], axis=1)
        times = (horizons.step or 1.0) * np.arange(Y.shape[1]) + np.concatenate([before.late, late], axis=1)
        previous, counting = Y[:, -count - 1 : -1], self.counting[:, None]
        readings = np.where(counting, (raw - previous) / np.diff(times)[:, -count:], raw)
        ordinary = (raw >= previous) & (previous > 0) & ~np.isin(raw, ALL_ONES) & ~self.irregular[:, None]
        odd = np.isin(raw, self.markers) | (counting & (~ordinary | np.isin(previous, self.markers)))
        for row, slot in np.argwhere(odd & ~np.isnan(raw)).tolist():
            span = slice(slot, slot + CONTEXT + 1)
            recent = without_markers(Y[row : row + 1, span], self.markers)[0]
            readings[row, slot] = (Increments.of(recent).rates(times[row, span])[0] if self.counting[row] else recent)[
                -1
            ]
        return np.where(np.isfinite(readings), readings, np.nan)

    def _stuck(self, readings: Array, horizons: Horizons) -> Indices:
        """A run is looked at when it reaches 6, 8, 12, 16, 24 ... slots. Once stuck, it stays so until it ends."""
        count, states = readings.shape[1], np.zeros(readings.shape, np.int8)
        Y = np.concatenate([self.past.readings, readings], axis=1)
        near = Y[:, -count - SHORTEST :]
        repeats = np.count_nonzero(near[:, 1:] == near[:, :-1], axis=1)
        for row in np.flatnonzero((repeats > 0) | (self.stuck != MOVING)).tolist():
            state, places = int(self.stuck[row]), np.flatnonzero(~np.isnan(Y[row]))
            order, moved = np.arange(len(places)), np.diff(Y[row, places], prepend=np.nan) != 0
            lengths = np.zeros(Y.shape[1], dtype=int)
            lengths[places] = order + 1 - np.maximum.accumulate(order * moved)
            for slot, length in enumerate(lengths[-count:].tolist()):
                if length == 1 or length >= horizons.history - count:
                    state = MOVING
                elif not state and length >= SHORTEST and length // (length & -length) in (1, 3):
                    so_far = Y[row, : Y.shape[1] - count + slot + 1][-STUCK_CONTEXT:]
                    runs = [run for run in stuck_runs(so_far, row, 0.0) if run.end == len(so_far) - 1 and run.in_itself]
                    state = MOVING if not runs else OUT if runs[0].at_zero else STUCK
                states[row, slot] = state
        return states

    def _from_the_period(self, readings: Array, horizons: Horizons) -> Array:
        """A round may span several short cycles, so each cycle's readings count for the next."""
        cycles, phases = _places(self.next, readings.shape[1], horizons)
        ring, usual = self.same_time[:, phases], np.empty(readings.shape)
        for cycle in np.unique(cycles).tolist():
            within, place = cycles == cycle, cycle % (CYCLES + 1)
            earlier = np.delete(ring[:, within], place, axis=2)
            enough = np.count_nonzero(earlier == earlier, axis=2) >= LEAST_CYCLES
            usual[:, within] = np.where(enough, quantiles(earlier), np.nan)
            for slot in np.flatnonzero(within).tolist() if cycle < cycles[-1] else ():
                ring[:, phases == phases[slot], place] = readings[:, slot, None]
        return readings - usual

    def _fill_the_period(self, start: int, readings: Array, horizons: Horizons, rows: Mask | slice) -> None:
        if horizons.period is not None and readings.size:
            cycles, phases = _places(start, readings.shape[1], horizons)
            self.same_time[np.arange(len(self.same_time))[rows, None], phases, cycles % (CYCLES + 1)] = readings


def _places(start: int, count: int, horizons: Horizons) -> tuple[Indices, Indices]:
    """Each slot's cycle and phase."""
    assert horizons.period is not None
    cycles, within = np.divmod(start + np.arange(count) + 0.5, horizons.period)
    return cycles.astype(int), (within * horizons.phases / horizons.period).astype(int)
