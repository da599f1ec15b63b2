"""Local clocks that go back or forward an hour, and the real time that labels stand for.

Labels keep the file's own clock. In an hour that comes twice, the second pass is labelled by the time since the last
label of the first: 02:45, 02:45+15min, ..., 02:45+60min, 03:00. So labels are distinct, sort in order of time, and
tell the real time with nothing else at hand.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from readers.table import DETECT, Labels
from readers.times.dates import plain_dates
from readers.times.stamps import DAY, EPOCH, HOUR, MINUTE, SECOND, Micros, iso_labels, sorted_distinct

_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki", "Europe/Chisinau", "Europe/Moscow", "Atlantic/Azores"),
    *("America/New_York", "America/Havana", "America/Mexico_City", "America/Santiago", "America/Sao_Paulo"),
    *("America/Asuncion", "Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem", "Asia/Beirut", "Asia/Tehran"),
    "Africa/Cairo",
)
"""One zone for each rule that says on which night, and at what local hour, clocks change."""
_NIGHT_HOURS = (23, 0, 1, 2, 3)
"""Every such rule picks one of these."""
_PERIOD = 30 * 24
"""Hours in which no zone changes its clocks twice."""
_LAST_HOUR = 200 * 365 * 24
"""No rule is known for dates further from 1970."""
_MIN_STEPS = 4
"""Fewer steps forward do not show that a file is in order."""
_LONGEST_STEP = 2.5
"""In usual steps: a poll may be missed at the change. Two lines that were swapped would imply a longer one."""
_STEP_TOLERANCE = 0.1
"""How far the step between restored readings may be from the usual one, as a share of it."""
_SECOND_PASS = re.compile(r"(\d{4}-\d\d-\d\d(?:T[\d:.]+)?)\+(\d+(?:\.\d+)?)(min|s)")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_ELAPSED = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?")


@cache
def _zones_changing(period: int) -> list[ZoneInfo]:
    ends = [EPOCH + timedelta(hours=hours) for hours in (period * _PERIOD - 24, (period + 1) * _PERIOD + 24)]
    return [zone for zone in map(ZoneInfo, _ZONES) if zone.utcoffset(ends[0]) != zone.utcoffset(ends[1])]


def _changes(hour: int, by: int) -> bool:
    """Whether clocks somewhere moved `by` hours in this local hour, counted from 1970: -1 is back, and 1 forward."""
    if hour % 24 not in _NIGHT_HOURS or abs(hour) > _LAST_HOUR:
        return False
    moment = EPOCH + timedelta(hours=hour, minutes=30)
    offsets = (
        (zone.utcoffset(moment), zone.utcoffset(moment.replace(fold=1))) for zone in _zones_changing(hour // _PERIOD)
    )
    return any(before is not None and after == before + timedelta(hours=by) for before, after in offsets)


def may_have_changed(wall: Micros) -> bool:
    """Whether some time lies in an hour that came twice somewhere, or in the hour after one that was skipped."""
    hours = wall // HOUR
    nightly = sorted_distinct(hours[np.isin(hours % 24, _NIGHT_HOURS) | np.isin((hours - 1) % 24, _NIGHT_HOURS)])
    return any(_changes(hour, -1) or _changes(hour - 1, 1) for hour in nightly.tolist())


def restore_skipped_hour(wall: Micros, series: NDArray[np.intp]) -> tuple[Micros, list[int]]:
    """Some programs move every time in the hour that local clocks skip to its end, although their own clock ran on.

    Such readings are spread evenly between their neighbours again, if that gives the series' usual step. The readings
    come in the file's order. Returns their times, and the starts of the hours that were restored.
    """
    ends = sorted_distinct(wall[wall % HOUR == 0])
    ends = ends[np.isin((ends // HOUR - 1) % 24, _NIGHT_HOURS)]
    restored, hours = wall.copy(), set[int]()
    for end in (end for end in ends.tolist() if _changes(end // HOUR - 1, 1)):
        for one in np.flatnonzero(np.bincount(series[wall == end]) > 1):
            rows = np.flatnonzero(series == one)
            times = wall[rows]
            first, last = np.flatnonzero(times == end)[[0, -1]]
            if first == 0 or last == len(rows) - 1 or (times[first:last] != end).any():
                continue
            steps, even = np.diff(times), np.linspace(0, times[last + 1] - times[first - 1], last - first + 3)
            if abs(even[1] / np.median(steps[steps != 0]) - 1) < _STEP_TOLERANCE:
                restored[rows[first : last + 1]] = times[first - 1] + np.rint(even[1:-1] / SECOND).astype(int) * SECOND
                hours.add(end - HOUR)
    return restored, sorted(hours)


def unfold(wall: Micros, series: NDArray[np.intp], forced: bool) -> tuple[Micros, list[int]]:
    """Readings' times on a clock that is never put back, and the moments on it at which the file's clock was.

    The readings come in the file's order. Unless `forced`, only an hour that really came twice somewhere counts.
    """
    hours = wall // HOUR
    nightly = np.arange(len(wall)) if forced else np.flatnonzero(np.isin(hours % 24, _NIGHT_HOURS))
    nightly = nightly[np.argsort(series[nightly], kind="stable")]
    steps = np.diff(wall[nightly])
    same = np.diff(series[nightly]) == 0
    newest_first = 2 * (steps[same] < 0).sum() > same.sum()
    back = same & (steps >= 0 if newest_first else steps <= 0)
    suspects = sorted_distinct(hours[nightly[1:][back & (np.diff(hours[nightly]) == 0)]]).tolist()
    suspects = [hour for hour in suspects if forced or _changes(hour, -1)]
    # In a shuffled file a step back proves nothing: only a time that is given twice does.
    onward = np.abs(steps[same & ~back])
    ordered = len(onward) >= _MIN_STEPS and not (back & ~np.isin(hours[nightly[1:]], suspects)).any()
    longest = _LONGEST_STEP * float(np.median(onward)) if ordered and suspects else 0.0
    real, folds = wall.copy(), list[int]()
    for hour in suspects:
        rows = np.flatnonzero(hours == hour)[:: -1 if newest_first else 1]
        second = _second_pass(wall[rows], series[rows], longest)
        if second.any():
            real[rows[second]] += HOUR
            real[hours > hour] += HOUR
            folds.append((hour + 1 + len(folds)) * HOUR)
    return real, folds


def _second_pass(wall: Micros, series: NDArray[np.intp], longest: float) -> NDArray[np.bool_]:
    """Which of one hour's readings were taken after the clock went back, in a real step of up to `longest`."""
    second = np.zeros(len(wall), np.bool_)
    order = np.argsort(series, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(series[order])) + 1):
        back = np.flatnonzero(np.diff(wall[rows]) <= 0)
        if len(back) == 1 and wall[rows[back[0] + 1]] + HOUR - wall[rows[back[0]]] <= longest:
            second[rows[back[0] + 1 :]] = True
        else:
            second[np.delete(rows, np.unique(wall[rows], return_index=True)[1])] = True
    # In a log, a series that missed the first pass is placed by the lines around it.
    turn, told = int(second.argmax()), np.isin(series, series[second])
    if len(np.unique(series[second])) > 1 and second[turn:][told[turn:]].all():
        second[turn:] = True
    return second


def labels_of(real: Micros, folds: Sequence[int]) -> Labels:
    """Labels on the file's clock for times that `unfold` gave."""
    labels = list(iso_labels(real - HOUR * np.searchsorted(folds, real, side="right")))
    for fold in folds:
        again, before = np.flatnonzero((real >= fold) & (real < fold + HOUR)), np.flatnonzero(real < fold)
        if len(before):
            last = before[real[before].argmax()]
            for column, text in zip(again, _padded(real[again] - real[last]), strict=True):
                labels[column] = f"{labels[last]}+{text}"
    return tuple(labels)


def _padded(spans: Micros) -> list[str]:
    size, unit = (SECOND, "s") if (spans % MINUTE).any() else (MINUTE, "min")
    texts = [f"{span / size:.{6 if (spans % size).any() else 0}f}" for span in spans.tolist()]
    return [text.zfill(max(map(len, texts))) + unit for text in texts]


def on_the_clock(label: str) -> str:
    """What the clock showed at a label of a second pass. Any other label is returned as it is."""
    if match := _SECOND_PASS.fullmatch(label):
        since = round(float(match[2]) * (MINUTE if match[3] == "min" else SECOND))
        with suppress(ValueError):
            return str(np.datetime64(match[1], "us") + np.timedelta64(since - HOUR, "us"))
    return label


def skipped_hours(micros: Micros) -> NDArray[np.intp]:
    """The positions after which a local clock went forward: the step is an hour too long, over an hour that was cut."""
    steps = np.diff(micros)
    if len(steps) < 2 or not 0 < (usual := np.sort(steps)[len(steps) // 2]) <= HOUR:
        return np.empty(0, np.intp)
    long = np.flatnonzero(np.abs(steps - HOUR - usual) < usual / 2)
    hours = (micros[long] // HOUR + 1).tolist()
    whole = micros[long + 1] // HOUR > hours
    cut = np.array([_changes(hour, 1) for hour in hours], np.bool_)
    return np.compress(whole & cut, long)


def elapsed(real: Micros, skipped: NDArray[np.intp]) -> NDArray[np.float64]:
    return np.asarray((real - real[0] - HOUR * np.searchsorted(skipped, np.arange(len(real)))) / SECOND, np.float64)


def seconds_of(labels: Sequence[str]) -> NDArray[np.float64] | None:
    """`Table.seconds` from the labels alone. None unless they are dates, times of day or spans of time."""
    if not labels:
        return None
    if _ELAPSED.fullmatch(labels[0]):
        return _clock_seconds(labels)
    plain = [on_the_clock(label) if "+" in label else label for label in labels]
    if not _ISO_DATE.match(plain[0]) or (read := plain_dates(plain, DETECT, [])) is None:
        return None
    again = np.array([ours != theirs for ours, theirs in zip(plain, labels, strict=True)])
    real = read.micros + HOUR * np.cumsum(again & ~np.append(False, again[:-1]))
    return elapsed(real, np.empty(0, np.intp) if read.utc else skipped_hours(real))


def _clock_seconds(labels: Sequence[str]) -> NDArray[np.float64] | None:
    matches = [match for label in labels if (match := _ELAPSED.fullmatch(label))]
    if len(matches) < len(labels):
        return None
    day = DAY / SECOND
    seconds = np.array([match.groups("0") for match in matches], np.float64) @ [day, 3600, 60, 1]
    if seconds.max() < day:  # Times of day start again at midnight.
        seconds += day * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -day / 2)
    return np.asarray(seconds - seconds[0], np.float64)
