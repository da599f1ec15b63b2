"""Values that stand for "no reading", such as -200, 65535 or 0.

A marker is one exact value, far from the rest of its row, that turns up again and again. A stuck sensor and an outage
happen once or twice, and an idle link is at zero for long stretches. Where it could be either, the user is asked.
"""

import re
from collections.abc import Iterator
from math import inf, sqrt
from typing import Annotated, Self

import numpy as np

from agents.messages import Sum
from agents.model.problem import Choices
from agents.network.collectives import Collective, Tree
from agents.series.robust import step_noise
from agents.types import Array

LEAST_REST = 5
"""Fewer other readings than this do not show what is far from them."""
FAR_IN_NOISE = 10
"""A marker's distance to the nearest other reading exceeds this multiple of the row's noise."""
FAR_IN_RANGE = 0.5
"""It also exceeds this multiple of the row's interquartile range."""
IMPOSSIBLE = 100
"""A value that is so many times the row's usual size cannot be a reading."""
SUSPECT_AFTER = 3
"""A value is suspect after this many occasions. An occasion is a slot in which a run of the value begins."""
SURE_AFTER = 8
"""After this many occasions it may be taken for a marker."""
LONGEST_ZEROS = 3
"""Failed polls leave runs of zeros that are at most this long on average."""
MANY_CELLS = 30
"""This many cells make up for few occasions."""
MOST_SUSPECTS = 16
CUSTOMARY = re.compile(r"-?(9{3,}(\.9+)?|255|3276[78]|65535|214748364[78]|4294967295|[0-9.]+e\+(1[89]|[2-9].|...))")
"""Nines, the ends of the integer types, and the huge fill values of scientific formats."""


def _is_customary(value: float) -> bool:
    return CUSTOMARY.fullmatch(f"{value:.15g}") is not None


def _earliest(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(sorted({*first, *second})[:SURE_AFTER])


class Suspect(Sum):
    value: Annotated[float, max]
    cells: int
    runs: int
    rows: int
    impossible_rows: int
    occasions: Annotated[tuple[int, ...], _earliest]

    @property
    def is_likely(self) -> bool:
        brief = self.value != 0 or self.cells <= LONGEST_ZEROS * self.runs
        return brief and (len(self.occasions) >= SUSPECT_AFTER or self.is_sure)

    @property
    def is_sure(self) -> bool:
        occasions = len(self.occasions)
        if self.value == 0:
            return occasions >= SURE_AFTER and self.rows > 1 and self.cells <= LONGEST_ZEROS * self.runs
        if _is_customary(self.value) and max(occasions, self.rows) >= SUSPECT_AFTER:
            return True
        often = occasions >= SURE_AFTER or (max(occasions, self.rows) >= SUSPECT_AFTER and self.cells >= MANY_CELLS)
        return often and 2 * self.impossible_rows > self.rows


def _merged(first: tuple[Suspect, ...], second: tuple[Suspect, ...]) -> tuple[Suspect, ...]:
    by_value: dict[float, Suspect] = {}
    for one in (*first, *second):
        by_value[one.value] = by_value[one.value] + one if one.value in by_value else one
    return tuple(sorted(by_value.values(), key=lambda one: (-one.cells, one.value))[:MOST_SUSPECTS])


class Suspects(Sum):
    each: Annotated[tuple[Suspect, ...], _merged]

    @classmethod
    def of(cls, Y: Array) -> Self:
        found = []
        for row in Y:
            for value, impossible in _far_values(row):
                starts = np.flatnonzero(np.diff(row == value, prepend=False))[::2]
                counts = int(np.count_nonzero(row == value)), len(starts), 1, int(impossible)
                found.append(Suspect(value, *counts, tuple(starts[:SURE_AFTER].tolist())))
        return cls(_merged(tuple(found), ()))


def _far_values(row: Array) -> Iterator[tuple[float, bool]]:
    """Of the row's two lowest and two highest values, those that stand apart, and whether they cannot be readings."""
    readings = row[~np.isnan(row)]
    for end in (np.min, np.max):
        rest = readings
        for _ in range(2 * bool(len(rest))):
            value = float(end(rest))
            if len(others := rest[rest != value]) < LEAST_REST or (value == 0 and 2 * len(others) < len(rest)):
                break
            nearest, rest = float(end(others)), others
            # Latencies and counts are never negative, so -1 among them needs no distance.
            negative = value < 0 <= nearest and value % 1 == 0 and bool((others % 1 != 0).any())
            if not negative and not _is_far(abs(nearest - value), others):
                break
            yield value, value < 0 <= nearest or abs(value) > IMPOSSIBLE * float(np.median(np.abs(others)))


def _is_far(distance: float, others: Array) -> bool:
    ordered = np.sort(others)
    width = ordered[-1 - len(ordered) // 4] - ordered[len(ordered) // 4]
    return bool(width and distance > FAR_IN_RANGE * width and distance > FAR_IN_NOISE * step_noise(others))


def choose_markers(tree: Tree, Y: Array, mode: str) -> Collective[Choices]:
    likely = [one for one in (yield from tree.all_reduce(Suspects.of(Y))).each if one.is_likely]
    taken = tuple(one.value for one in likely if mode == "on" or (mode == "auto" and one.is_sure))
    return Choices(markers=taken, suspects=tuple(one.value for one in likely if one.value not in taken))


class Extremes(Sum):
    lowest: Annotated[float, min]
    highest: Annotated[float, max]


class Between(Sum):
    """The readings between the two extremes, and how many there are of each extreme."""

    count: int
    total: float
    squares: float
    lowest: int
    highest: int


def choose_target_markers(tree: Tree, Y: Array, mode: str) -> Collective[Choices]:
    """For `lasso`, whose rows are too short to judge one by one: the table's lowest or highest value."""
    readings = Y[~np.isnan(Y)]
    ends = yield from tree.all_reduce(Extremes(readings.min(initial=inf), readings.max(initial=-inf)))
    rest = readings[(readings > ends.lowest) & (readings < ends.highest)]
    counts = (int(np.count_nonzero(readings == value)) for value in (ends.lowest, ends.highest))
    seen = yield from tree.all_reduce(Between(len(rest), rest.sum(), float(rest @ rest), *counts))
    mean = seen.total / max(seen.count, 1)
    spread = sqrt(max(seen.squares / max(seen.count, 1) - mean * mean, 0.0))
    taken, suspects = list[float](), list[float]()
    for value, cells in ((ends.lowest, seen.lowest), (ends.highest, seen.highest)):
        if seen.count >= LEAST_REST and value and 0 < FAR_IN_NOISE * spread < abs(value - mean):
            sure = _is_customary(value) or cells >= SURE_AFTER
            if sure or cells >= SUSPECT_AFTER:
                (taken if mode == "on" or (mode == "auto" and sure) else suspects).append(value)
    return Choices(markers=tuple(taken), suspects=tuple(suspects))


def without_markers(Y: Array, markers: tuple[float, ...]) -> Array:
    """Where a marker is among a row's ordinary values, as 0 is on an idle link, it stays a reading."""
    result = Y.copy() if markers else Y
    for row in result if markers else ():
        far, rest = dict(_far_values(row)), row[~np.isin(row, markers) & ~np.isnan(row)]
        for value in markers:
            outside = not len(rest) or value < rest.min() or value > rest.max()
            if value in far or (value != 0 and outside):
                row[row == value] = np.nan
    return result
