"""What the columns' times say: how many slots make up "lately", and which slots are alike from day to day."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from agents.types import Array, Indices

HOUR, DAY, WEEK = 3600.0, 86400.0, 604800.0
HALF_WINDOW = 2 * HOUR
"""Traffic that keeps a level for longer than this has shifted, and the day's cycle is nearly straight over it."""
LEAST_HALF, MOST_HALF, UNDATED_HALF = 4, 24, 12
"""In slots. A median needs several readings, and gains little from more than fifty."""
LEAST_PHASES, LEAST_CYCLES, LEAST_FILLED = 4, 3, 0.5
"""A period is of use with so many slots in it, seen so many times, where the slots fill this share of the fold."""


def half_window(step: float) -> int:
    """In slots of so many seconds."""
    return int(np.clip(round(HALF_WINDOW / step), LEAST_HALF, MOST_HALF))


@dataclass(frozen=True)
class Period:
    """Each slot's cycle, such as its day, and its phase, such as its time of day."""

    cycle: Indices
    phase: Indices

    @classmethod
    def of_slots(cls, columns: int, length: int) -> Self | None:
        return cls._checked(*np.divmod(np.arange(columns), length))

    @classmethod
    def of_seconds(cls, seconds: Array, length: float) -> Self | None:
        """Phases that never occur, such as the nights of a metro, take no room."""
        step = float(np.median(np.diff(seconds)))
        cycle, within = np.divmod(seconds - seconds[0] + step / 2, length)
        return cls._checked(*(np.unique(part, return_inverse=True)[1] for part in (cycle, within // step)))

    @classmethod
    def _checked(cls, cycle: Indices, phase: Indices) -> Self | None:
        period = cls(cycle, phase)
        cycles, phases = period.shape
        enough = phases >= LEAST_PHASES and len(cycle) >= max(LEAST_CYCLES, LEAST_FILLED * cycles) * phases
        return period if enough else None

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.cycle.max()) + 1, int(self.phase.max()) + 1

    def fold(self, M: Array) -> Array:
        """(rows, cycles, phases), with NaN where there is no slot."""
        folded = np.full((len(M), *self.shape), np.nan)
        folded[:, self.cycle, self.phase] = M
        return folded

    def unfold(self, folded: Array) -> Array:
        return folded[:, self.cycle, self.phase]


@dataclass(frozen=True)
class Timeline:
    half: int
    """A reading is compared with so many slots on either side of it."""
    periods: tuple[Period, ...]
    """The shortest first."""
    places: Indices
    """Each slot's place on an even time axis, where times that have no slot take up room too."""
    guessed: bool = False
    """Whether the period comes from the readings, and so may be a little off."""

    @classmethod
    def of(cls, columns: int, seconds: Array | None, period: int | None) -> Self:
        """`period` is in slots. With None a day and a week are tried, and with 0 nothing is."""
        half, periods = UNDATED_HALF, [Period.of_slots(columns, period)] if period else []
        places = np.arange(columns)
        if seconds is not None and columns > 1 and (np.diff(seconds) > 0).all():
            half = half_window(float(np.median(np.diff(seconds))))
            spans = np.clip(np.rint(np.diff(seconds) / np.median(np.diff(seconds))), 1, half + 2)
            places = np.insert(np.cumsum(spans.astype(int)), 0, 0)
            periods += [Period.of_seconds(seconds, length) for length in (DAY, WEEK) if period is None]
        # In a short table, a wide window would leave no slot with neighbours on both sides.
        return cls(min(half, max(columns // 8, LEAST_HALF)), tuple(filter(None, periods)), places)

    def evenly(self, M: Array) -> Array:
        """On the even time axis, with NaN where there is no slot."""
        even = np.full((len(M), self.places[-1] + 1), np.nan)
        even[:, self.places] = M
        return even
