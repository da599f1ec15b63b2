"""A stream's slots in time, and how they are found from its first readings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from agents.types import Indices
from readers.times.dates import micros_of
from readers.times.stamps import DATED_FROM, MINUTE, SECOND
from scenarios.errors import InputError
from scenarios.schema.watching import SHORTEST_STEP

CUSTOMARY = np.array(
    [0.1, 0.2, 0.25, 0.5, 1, 2, 3, 5, 10, 15, 20, 30, *(60 * np.array([1, 2, 3, 5, 10, 15, 20, 30, 60]))]
)
NEARLY = 0.06
"""Polls within this share of a customary step, in seconds, are taken to aim at it."""
EARLIEST = 3
"""A reading more than so many slots before most series' first is a leftover, such as a retained message."""


@dataclass(frozen=True)
class Clock:
    origin: int
    step: int
    """In microseconds: the Unix time of slot 0, and from one slot to the next."""

    @property
    def dated(self) -> bool:
        return self.origin >= DATED_FROM

    @property
    def seconds(self) -> float:
        return self.step / SECOND

    def label(self, slot: int) -> str:
        micros = self.origin + slot * self.step
        if not self.dated:
            return f"{micros / SECOND:.15g}"
        sizes = ("m", MINUTE), ("s", SECOND), ("ms", 1000)
        unit = next((unit for unit, size in sizes if not self.origin % size and not self.step % size), "us")
        return str(np.datetime64(micros, "us").astype(f"datetime64[{unit}]"))

    def slot_from(self, moment: object) -> int:
        """The first slot at or after this time."""
        return -((self.origin - micros_of(moment)) // self.step)

    @classmethod
    def of(cls, polls: Sequence[Sequence[int]], step: float | None) -> tuple[Self, Indices]:
        """From each series' first times. Also returns how long after its slot's time each is usually polled."""
        times = [np.unique(each) for each in polls]
        length = round((step or _step_of(times)) * SECOND)
        angles = np.array([np.angle(np.exp(2j * np.pi * (each % length) / length).sum()) for each in times])
        phases = np.rint(angles / (2 * np.pi) * length).astype(np.int64) % length
        # A round of polls begins after the longest pause. If that is about a round time, the slots get round times.
        ordered = np.sort(phases)
        first = int(ordered[np.argmax(np.diff(ordered, prepend=ordered[-1] - length))])
        lead = (first + length // 2) % length - length // 2
        phase = 0 if abs(lead) <= length // 4 else first - first % (SECOND if length >= 10 * SECOND else 1000)
        offsets = (phases - first) % length + (first - phase if phase else lead)
        starts = np.array(
            [round((each[0] - offset - phase) / length) for each, offset in zip(times, offsets, strict=True)]
        )
        return cls(phase + int(starts[starts >= np.median(starts) - EARLIEST].min()) * length, length), offsets


def _step_of(times: Sequence[Indices]) -> float:
    steps = np.concatenate([np.diff(each) for each in times]) / SECOND
    if not len(steps):
        return 1.0
    step = float(np.quantile(steps, 0.5, method="lower"))
    if step < SHORTEST_STEP:
        raise InputError(f"the readings come {step:g} s apart, and a slot takes at least {SHORTEST_STEP} s. Set --step")
    nearest = float(CUSTOMARY[np.argmin(np.abs(CUSTOMARY / step - 1))])
    return nearest if abs(nearest / step - 1) < NEARLY else step
