"""What the columns' times say: how many slots make up "lately", and which slots are alike from day to day."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from agents.types import Array, Indices

HOUR = 3600.0
DAY = 24 * HOUR
WEEK = 7 * DAY
HALF_WINDOW = 2 * HOUR
"""A series that keeps a level for longer than this has shifted, and the day's cycle is nearly straight over it."""
LEAST_HALF = 4
MOST_HALF = 24
"""In slots. A median needs several readings, and gains little from more than fifty."""
UNDATED_HALF = 12
LEAST_PHASES = 4
LEAST_CYCLES = 3
LEAST_FILLED = 0.5
"""A period is of use with so many slots in it, seen so many times, where the slots fill this share of the fold."""


@dataclass(frozen=True)
class Pace:
    """How the slots follow each other. Lengths are in slots."""

    step: float | None
    """The seconds from one to the next, if they are dated."""
    half: int
    """Half the window of a running median."""
    cycle: float | None
    """After so many, the same time comes again."""

    @classmethod
    def of(cls, step: float | None, period: int | None) -> Self:
        """A `period` of None is a day, or a week where a day has too few slots. 0 is none."""
        half = int(np.clip(round(HALF_WINDOW / step), LEAST_HALF, MOST_HALF)) if step else UNDATED_HALF
        cycles = [DAY / step, WEEK / step] if step and period is None else [period or 0]
        return cls(step, half, next((cycle for cycle in cycles if cycle >= LEAST_PHASES), None))

    @property
    def dated(self) -> bool:
        return self.step is not None

    def day(self, slots: int) -> float:
        """Undated slots go by their cycle. Without one, all these are one day."""
        return DAY / self.step if self.step else self.cycle or max(slots, 1)


def is_dated(seconds: Array | None) -> bool:
    return seconds is not None and len(seconds) > 1 and bool((np.diff(seconds) > 0).all())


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
