"""An agent's bounded past, and the preparing of each new reading from that past alone.

The rules are those of `solve`. Which values are markers and which rows count is settled anew at each lesson. An
ordinary reading then needs only a subtraction, and any other is handed to those rules with the readings before it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from agents.model.problem import Choices, Counts
from agents.network.collectives import Collective, Tree
from agents.prepare.counters import ALL_ONES, Increments, as_rates, choose_counters
from agents.prepare.markers import choose_markers, without_markers
from agents.series.places import at_places, thin_until
from agents.shard import Shard
from agents.types import Array, Indices, Mask
from agents.watch.horizons import Horizons

CONTEXT = 96
"""A marker or a counter's fall is judged with so many readings before it."""


@dataclass(frozen=True)
class Stretch:
    """Consecutive slots of an agent's rows: (rows, slots) each, with NaN at a gap."""

    raw: Array
    late: Array
    """The seconds by which each poll came after its slot's time."""
    readings: Array
    """With rates for counters and gaps for markers."""

    @classmethod
    def empty(cls, rows: int, slots: int) -> Self:
        gaps = np.full((rows, slots), np.nan)
        return cls(gaps, np.zeros(gaps.shape, np.float32), gaps)

    def then(self, later: Self, most: int) -> Self:
        pairs = zip(vars(self).values(), vars(later).values(), strict=True)
        return type(self)(*(np.concatenate(pair, axis=1, dtype=pair[0].dtype)[:, -most:] for pair in pairs))


@dataclass
class History:
    past: Stretch
    """It ends just before the slot `next`."""
    next: int
    counting: Mask
    irregular: Mask
    """The counters that do not rise once in each slot, since they are polled or updated less often."""
    markers: tuple[float, ...] = ()

    @classmethod
    def empty(cls, rows: int) -> Self:
        return cls(Stretch.empty(rows, 0), 0, np.zeros(rows, dtype=bool), np.zeros(rows, dtype=bool))

    def keep(self, places: Indices) -> None:
        """Only these rows. The slots that few of them have are dropped, but for the last `CONTEXT`."""
        past = self.past
        first = min(thin_until(at_places(~np.isnan(past.raw), places, False)), max(past.raw.shape[1] - CONTEXT, 0))
        parts = (past.raw, np.nan), (past.late, 0), (past.readings, np.nan)
        self.past = Stretch(*(at_places(M[:, first:], places, fill) for M, fill in parts))
        self.counting, self.irregular = (at_places(M, places, False) for M in (self.counting, self.irregular))

    def since(self, slot: int) -> Stretch:
        """The past from this slot on."""
        rows, length = len(self.counting), self.next - slot
        return Stretch.empty(rows, max(length - self.past.raw.shape[1], 0)).then(self.past, length)

    def choose(self, tree: Tree, shard: Shard, horizons: Horizons) -> Collective[tuple[Choices, Counts, Mask]]:
        """Prepare the whole past again. Returns what was done, and the rows that it is now done to differently."""
        raw, steps, step, choices = self.past.raw, shard.options.steps, horizons.pace.step, Choices()
        seconds = None if step is None else step * np.arange(raw.shape[1])
        shard = replace(shard, Y=raw, seconds=seconds, late=self.past.late)
        if steps.markers != "off":
            choices = yield from choose_markers(tree, raw, steps.markers)
        Y = without_markers(raw, choices.markers)
        if steps.counters != "off":
            choices = yield from choose_counters(tree, Y, shard, choices)
        readings, counts, counting = as_rates(Y, shard, choices)
        counts += Counts(markers=int(np.isnan(Y).sum() - np.isnan(raw).sum()))
        changed = (counting != self.counting) | np.isin(raw, list({*choices.markers} - {*self.markers})).any(axis=1)
        self.counting, self.irregular, self.markers = counting, counting.copy(), choices.markers
        for row in np.flatnonzero(counting):
            rises = Increments.of(Y[row])
            self.irregular[row] = rises.oversampled or len(rises.slots) < 2 or np.median(np.diff(rises.slots)) > 1
        self.past = replace(self.past, readings=readings)
        return choices, counts, changed

    def prepared(self, raw: Array, late: Array, horizons: Horizons) -> Stretch:
        """The next slots. Nothing is kept until `append`."""
        return Stretch(raw, late, self._readings(raw, late, horizons) if self.markers or self.counting.any() else raw)

    def append(self, stretch: Stretch, horizons: Horizons) -> None:
        self.past = self.past.then(stretch, horizons.history)
        self.next += stretch.raw.shape[1]

    def _readings(self, raw: Array, late: Array, horizons: Horizons) -> Array:
        count = raw.shape[1]
        before = self.since(self.next - CONTEXT)
        Y = np.concatenate([before.raw, raw], axis=1)
        times = (horizons.pace.step or 1.0) * np.arange(Y.shape[1]) + np.concatenate([before.late, late], axis=1)
        previous, counting = Y[:, -count - 1 : -1], self.counting[:, None]
        readings = np.where(counting, (raw - previous) / np.diff(times)[:, -count:], raw)
        ordinary = (raw >= previous) & (previous > 0) & ~np.isin(raw, ALL_ONES) & ~self.irregular[:, None]
        odd = np.isin(raw, self.markers) | (counting & (~ordinary | np.isin(previous, self.markers)))
        for row, slot in np.argwhere(odd & ~np.isnan(raw)).tolist():
            span = slice(slot, slot + CONTEXT + 1)
            recent = without_markers(Y[row : row + 1, span], self.markers)[0]
            prepared = Increments.of(recent).rates(times[row, span])[0] if self.counting[row] else recent
            readings[row, slot] = prepared[-1]
        return np.where(np.isfinite(readings), readings, np.nan)
