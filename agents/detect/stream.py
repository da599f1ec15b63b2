"""Judging a stream: its next slots are held against what the slots before them have taught."""

from dataclasses import dataclass, fields, replace
from math import ceil

import numpy as np

from agents.detect.cells import Cells, Doubt
from agents.detect.days import DAYS, Days, bins_in, bins_of
from agents.detect.scales import LEAST_READINGS, Scales
from agents.detect.usual import Usual
from agents.detect.views import LEVEL, RESIDUAL, Views, blocks_of, context, intervals_of
from agents.network.collectives import Collective, Tree
from agents.series.places import at_places, thin_until
from agents.series.robust import has_readings
from agents.series.timeline import Pace
from agents.types import Array, Indices, Mask

MOST_SLOTS = 24
"""That are judged at once."""


@dataclass
class Stream:
    """What is usual for some series. A `past` is their last readings, as (series, slots)."""

    scales: Scales | None = None
    days: Days | None = None
    older: Days | None = None
    veterans: Indices | None = None
    """Where few series reach back beyond the `days`: what came before, and their places."""

    def learn(
        self,
        tree: Tree,
        past: Array,
        stop: int,
        pace: Pace,
        grain: Array,
        changed: Mask | bool = False,
        fit: tuple[Array, Array] | None = None,
    ) -> Collective[None]:
        """The past ends before the slot `stop`. Series that have `changed` are no longer like their earlier days.

        `fit` is the residual of the last slots, and each series' leverage.
        """
        residual, leverage = fit or (past[:, :0], np.zeros(len(past)))
        times, parts = np.arange(stop - past.shape[1], stop, dtype=float), []
        new = changed | ~self.judged(len(past))
        bins = self._make_room(len(past), times, pace)
        if self.older is not None:
            self.older.extremes[..., new[self.veterans]] = np.nan

        def measured(block: slice) -> Scales:
            """A function, so that its arrays are gone while the agent rests and the others of its process work."""
            intervals = intervals_of(past[block], times)
            views, days = Views.of(past[block], times, intervals, pace.half, False), self.days and self.days.of(block)
            views.values[RESIDUAL, :, len(times) - residual.shape[1] :] = residual[block]
            if days is not None and new[block].any():
                days.extremes[..., new[block]] = np.nan
                days.add(np.where(new[block, None], views.values, np.nan), bins)
            days = self._all_days()
            return Scales.of(views, days and days.of(block), pace, intervals, grain[block], leverage[block])

        for block in blocks_of(past):
            parts.append(measured(block))
            yield from tree.rest()
        self.scales = Scales(*(np.concatenate([getattr(p, f.name) for p in parts], axis=-1) for f in fields(Scales)))

    def keep(self, places: Indices) -> None:
        """Only these series. A new one is not judged until a lesson has measured it."""
        if (scales := self.scales) is not None:
            fills = {"noise": np.nan, "rest": 1, "interval": 1}
            self.scales = Scales(*(at_places(M, places, fills.get(name, 0), -1) for name, M in vars(scales).items()))
        if (days := self._all_days()) is not None:
            self._set_days(replace(days, extremes=at_places(days.extremes, places, np.nan, -1)))

    def _all_days(self) -> Days | None:
        days, older = self.days, self.older
        if days is None or older is None or older.first + len(older.extremes) < days.first:
            return days
        extremes = np.full((days.first + len(days.extremes) - older.first, *days.extremes.shape[1:]), np.nan)
        extremes[: len(older.extremes), ..., self.veterans] = older.extremes
        extremes[len(older.extremes) :] = days.extremes
        return Days(extremes, older.first, days.per_day)

    def _set_days(self, days: Days) -> None:
        known = np.asarray(~np.isnan(days.extremes).all(axis=(1, 2)))
        cut, first = thin_until(known.T), max(len(known) - (DAYS + 2) * days.per_day, 0)
        self.days, self.older, self.veterans = (
            Days(days.extremes[cut:].copy(), days.first + cut, days.per_day),
            None,
            None,
        )
        if known[first:cut].any():
            first, self.veterans = (
                first + int(known[first:].any(axis=1).argmax()),
                np.flatnonzero(known[:cut].any(axis=0)),
            )
            self.older = Days(days.extremes[first:cut][..., self.veterans], days.first + first, days.per_day)

    def judged(self, series: int) -> Mask:
        return np.zeros(series, dtype=bool) if self.scales is None else self.scales.judged

    def wants_lesson(self, past: Array, pace: Pace) -> bool:
        """Whether a series that is not judged now has enough readings, and half as many again as at the last one."""
        waiting = ~self.judged(len(past))
        before = 0 if self.scales is None else self.scales.readings[waiting]
        least = np.maximum(1.5 * before, LEAST_READINGS + pace.half + 1)
        return bool((np.count_nonzero(~np.isnan(past[waiting]), axis=1) >= least).any())

    def weights(self, cells: Cells) -> Array:
        """By slot. NaN where no series was judged."""
        read = has_readings(cells.views.values[LEVEL, self.judged(len(cells.weight))], 0)
        return np.where(read, cells.weight.sum(axis=0), np.nan)

    def cells(
        self, past: Array, Y: Array, start: int, pace: Pace, residual: Array | None = None, doubt: Doubt | None = None
    ) -> Cells:
        """Of the slots `Y`, from `start` on. It does no harm to judge the same slots again."""
        assert self.scales is not None
        before, ages = _last_readings(past, context(pace.half))
        times = start + np.arange(Y.shape[1], dtype=float)
        all_times = np.concatenate([start - ages, np.broadcast_to(times, Y.shape)], axis=1)
        views = Views.of(np.concatenate([before, Y], axis=1), all_times, self.scales.interval, pace.half, False)
        views, bins = views.last(len(times)), self._make_room(len(Y), times, pace)
        if residual is not None:
            views.values[RESIDUAL] = residual
        if self.days is not None:
            self.days.add(views.values, bins)
        return Cells.of(views, self.scales, Usual.of(self.scales, self._all_days(), bins, False), doubt)

    def _make_room(self, series: int, times: Array, pace: Pace) -> Indices:
        """Returns the slots' bins."""
        if pace.cycle is None:
            return np.zeros(len(times), dtype=int)
        self.days, bins = self.days or Days.empty(series, bins_in(pace.cycle)), bins_of(times, pace.cycle)
        self.days.make_room(bins, DAYS + 1 + ceil(MOST_SLOTS / pace.cycle))
        return bins


def _last_readings(past: Array, count: int) -> tuple[Array, Array]:
    """So many of each series, however seldom it is polled, and how many slots ago each was read."""
    places = np.tile(np.arange(past.shape[1])[-count:], (len(past), 1))
    sparse = np.isnan(past[:, -count:]).any(axis=1)
    places[sparse] = np.argsort(~np.isnan(past[sparse]), axis=1, kind="stable")[:, -count:]
    return np.take_along_axis(past, places, axis=1), (past.shape[1] - places).astype(float)
