"""Finding the common grid of polls that come seconds apart.

A poller either keeps a fixed interval, with each series at its own offset within it, or goes round the series and then
sleeps, so that its rounds drift. Both are tried, in that order. Times are in microseconds.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from readers.times.stamps import DAY, HOUR, MINUTE, SECOND, Micros, sorted_distinct

_MIN_INTERVALS = 4
"""Fewer could be alike by chance."""
_TOLERANCE = 0.25
"""How far a poll may be from its expected time, in steps. Half of all random times are as near."""
_FEW_INTERVALS = 24
"""With fewer, the tolerance shrinks in proportion, so that random times still seldom pass."""
_ON_TIME = 0.9
"""The share of polls that must be that near."""
_MAX_EXTRA = 0.02
"""The share of polls that may find their slot taken, as retries do. More means that the step is wrong."""
_SAMPLE = 100_000
"""Enough polls to show where in a step they fall."""
_ROUND_STEPS = (DAY, HOUR, MINUTE, 5 * SECOND, SECOND, SECOND // 10, SECOND // 1000)
_ROUNDING = 0.03
"""A measured step this near a round one is tried as that."""


@dataclass(frozen=True)
class Grid:
    step: int
    slots: Micros
    """For each poll, the time of its slot."""


def find_grid(times: Micros, series: NDArray[np.intp], forced: bool) -> Grid | None:
    """The polls come sorted by series, then by time. Unless `forced`, a grid must bring some times together."""
    same = np.diff(series) == 0
    intervals = np.diff(times)[same]
    if len(intervals) < (1 if forced else _MIN_INTERVALS):
        return None
    distinct = sorted_distinct(times)
    measured = _step(intervals)
    if not forced and _is_a_grid_already(distinct, measured):
        return None
    steps = _round_steps(measured)

    def fits(slots: Micros) -> bool:
        return bool((same & (np.diff(slots) == 0)).sum() <= _MAX_EXTRA * len(times))

    found, tolerance = None, _TOLERANCE * (1 if forced else min(1, len(intervals) / _FEW_INTERVALS))
    for step in steps:
        slots, on_time = _fixed(times, series, step, tolerance)
        if on_time >= _ON_TIME and fits(slots):
            found = Grid(step, slots)
            break
    else:
        regular = np.abs(intervals / measured - np.maximum(1, np.rint(intervals / measured))) <= tolerance
        if regular.mean() >= _ON_TIME and (rounds := _rounds(times, distinct, measured)) is not None and fits(rounds):
            found = Grid(steps[0], rounds)
    if found is None and len(intervals) >= _FEW_INTERVALS:
        # However late the polls are, or however they drift: random times would not fill a table one to a slot.
        for step in _round_steps(float(np.median(intervals))):
            slots = _fixed(times, series, step, tolerance)[0]
            if fits(slots) and len(times) >= _ON_TIME * (1 + np.count_nonzero(~same)) * (1 + np.ptp(slots) / step):
                found = Grid(step, slots)
                break
    if forced:
        return found or Grid(steps[0], (times + steps[0] // 2) // steps[0] * steps[0])
    return found if found and len(sorted_distinct(found.slots)) < len(distinct) else None


def _round_steps(measured: float) -> list[int]:
    rounded = [round(measured / size) * size for size in _ROUND_STEPS]
    near = dict.fromkeys(step for step in rounded if abs(step - measured) <= _ROUNDING * measured)
    return [*near, max(1, round(measured))]


def _step(intervals: Micros) -> float:
    """The usual interval. Missed polls make multiples of it, so the search starts from the short ones."""
    short = np.quantile(intervals, 0.1, method="lower")
    step = np.quantile(intervals[(intervals >= short) & (intervals < 1.75 * short)], 0.5, method="lower")
    # In a sum of successive intervals the jitter cancels. Long holes are left out, since they may be miscounted.
    counts = np.rint(intervals / step)
    near = (counts >= 1) & (counts <= 3)
    return float(intervals[near].sum() / counts[near].sum())


def _is_a_grid_already(distinct: Micros, step: float) -> bool:
    """No two times are near, or series take turns in slots that are minutes apart."""
    least = np.diff(distinct).min()
    return bool(least > step / 2 or (least >= MINUTE and 2 * len(distinct) * least > distinct[-1] - distinct[0]))


def _fixed(times: Micros, series: NDArray[np.intp], step: int, tolerance: float) -> tuple[Micros, float]:
    """Each poll's slot on a grid of this step, and the share of polls that keep to their series' offset."""
    angles = (times % step * (2 * np.pi / step)).astype(np.float32)
    mean_angles = np.arctan2(np.bincount(series, np.sin(angles)), np.bincount(series, np.cos(angles)))
    offsets = np.rint(mean_angles * step / (2 * np.pi)).astype(np.int64) % step
    # A round of polls begins after the longest pause. If there is no clear one, it begins with the slot.
    ring = np.sort(offsets[np.bincount(series) > 0])
    pauses = np.diff(ring, prepend=ring[-1] - step)
    bunched = pauses.max() > step / 2
    if bunched:
        first = int(ring[pauses.argmax()])
        offsets = first + (offsets - first) % step
    misses = (times - offsets[series] + step // 2) % step - step // 2
    on_time = float((np.abs(misses) <= tolerance * step).mean())
    # Polls are more often late than early, so one slot gives way to the next where no poll falls.
    ring = np.sort(misses[:: max(1, len(misses) // _SAMPLE)])
    pauses = np.diff(ring, prepend=ring[-1] - step)
    border = int(ring[pauses.argmax()] - pauses.max() // 2)
    slots = (times - offsets[series] - (border - step if border > 0 else border)) // step * step
    return slots + (_origin(times - slots, step) if bunched else 0), on_time


def _origin(offsets: Micros, step: int) -> int:
    """Where in the step the slots lie: at a round time near the polls, or else where most polls are or begin."""
    early, middle, late = map(int, np.quantile(offsets, (1 - _ON_TIME, 0.5, _ON_TIME), method="lower"))
    near = max(min(_TOLERANCE * step, MINUTE), (late - early) / 2)
    for size in (step, MINUTE):
        origin = late // size * size if size == step else round(early / size) * size
        if DAY % size == step % size == 0 and origin <= late and early - origin <= near:
            return origin
    if 2 * np.count_nonzero(offsets == middle) > len(offsets):
        return middle
    return early // SECOND * SECOND if step % SECOND == 0 else early


def _rounds(times: Micros, distinct: Micros, step: float) -> Micros | None:
    """For each poll, the time at which its round began, if pauses set the rounds apart."""
    begins = np.append(True, np.diff(distinct) > _TOLERANCE * step)
    starts, ends = distinct[begins], distinct[np.append(begins[1:], True)]
    if (ends - starts).max() > (1 - _TOLERANCE) * step:
        return None
    size = SECOND if _TOLERANCE * step > SECOND else 1
    slots: Micros = (starts // size * size)[np.searchsorted(starts, times, side="right") - 1]
    return slots
