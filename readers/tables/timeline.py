"""A wide table's values and the labels of its two axes, from a file or a frame, as a Table."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from readers import labels
from readers.labels import Keys
from readers.table import Axis, ReadOptions, Table, finish
from readers.tables import polls
from readers.times.stamps import DAY, HOUR, MINUTE, SECOND, Micros
from readers.units import Units
from readers.wording import listed

_MIN_CLOCK_READINGS = 6
"""Fewer numbers may rise together by chance."""
_LEAST_CLOCK = 1e8
"""Without a heading to go by, only numbers as large as seconds over years are taken for a clock."""
_TICKS = (1, 1e3, 1e6, 1e7, 1e9)
"""Per second. Windows counts in steps of 100 ns."""
_ROW_NUMBER = re.compile(r"id|index|row|no|nr|record|sample|seq(uence)?|(record|row|sample|seq) ?(id|no|number)")


def arrange(
    values: NDArray[np.float64],
    rows: Keys | None,
    columns: Keys | None,
    corner: str | None,
    name: str,
    notes: list[str],
    options: ReadOptions,
    units: Units | None = None,
) -> Table:
    """`values` lies as in the source. Where an axis is time, the table comes back with that one as its columns."""
    timed_rows, timed_columns = (keys is not None and keys.timed for keys in (rows, columns))
    found: Axis | None = None if timed_rows == timed_columns else "rows" if timed_rows else "columns"
    axis = options.time_axis or found
    values, series, times = (values.T, columns, rows) if axis == "rows" else (values, rows, columns)
    if series:
        series.check_unique(series.labels)
    if units:
        notes.append(units.of_table(values.shape, axis, *(keys.labels if keys else None for keys in (rows, columns))))
    names = series.labels if series else None
    if axis and times and times.stamps and not options.is_routing:
        one_series = np.zeros(values.shape[1], np.intp)
        real, folds = polls.unfolded(times.stamps, one_series, options, notes)
        if not np.diff(np.sort(real)).all():
            forced = polls.unfolded(times.stamps, one_series, replace(options, clock_change=True), [])[0]
            advice = ". If the clocks changed then, set data.clock_change to true"
            times.check_unique(times.labels, real.tolist(), advice if np.diff(np.sort(forced)).all() else "")
        if names and options.skip_clocks is not False:
            values, names = _without_clocks(values, names, real, times.stamps.micros, notes)
        table = polls.from_columns(values, real, folds, times.stamps.utc, name, notes, options)
    elif times:
        times.check_unique(times.labels)
        if names and times.timed and options.skip_clocks is not False:
            values, names = _without_clocks(values, names, None, None, notes)
        table = Table(values, column_labels=times.labels, seconds=times.seconds())
    else:
        table = Table(values)
    table = replace(table, row_labels=names, corner=corner or None, row_seconds=series.seconds() if series else None)
    # `finish` describes a table as it lies in the source.
    return finish(replace(table.transposed(), turned=False) if axis == "rows" else table, name, notes, found, options)


def _without_clocks(
    values: NDArray[np.float64], names: tuple[str, ...], real: Micros | None, wall: Micros | None, notes: list[str]
) -> tuple[NDArray[np.float64], tuple[str, ...]]:
    """Loggers often write the time twice, or number their records. Neither is a reading."""
    if values.shape[1] < _MIN_CLOCK_READINGS:
        return values, names
    clock = np.array([_is_clock(row, name, real, wall) for row, name in zip(values, names, strict=True)])
    if not clock.any() or clock.all():
        return values, names
    notes.append(f"clocks and record numbers skipped ({listed([names[i] for i in np.flatnonzero(clock)])})")
    return values[~clock], tuple(names[i] for i in np.flatnonzero(~clock))


def _is_clock(row: NDArray[np.float64], name: str, real: Micros | None, wall: Micros | None) -> bool:
    word = labels.word(name)
    headed, numbered = labels.names_clock(name), _ROW_NUMBER.fullmatch(word)
    if not (headed or numbered or np.fmax.reduce(row) >= _LEAST_CLOCK):
        return False
    present = np.flatnonzero(~np.isnan(row))
    if len(present) < _MIN_CLOCK_READINGS:
        return False
    if wall is not None and np.array_equal(row[present], _calendar_part(word, wall[present])):
        return True
    present = present if real is None else present[np.argsort(real[present])]
    steps = np.diff(row[present])
    if word == "date" and (steps >= 0).all():
        return True
    if (headed and (steps > 0).all()) or (numbered and (np.abs(steps) == 1).all() and np.ptp(steps) == 0):
        return True
    # Two clocks may round differently, by up to a second. One may be local, and the other not.
    return any(
        np.abs(steps / ticks - spans).max() <= min(1, spans.mean() / 10)
        for spans in (np.diff(micros[present]) / SECOND for micros in (real, wall) if micros is not None)
        for ticks in _TICKS
    )


def _calendar_part(word: str, wall: Micros) -> Micros:
    """The part of each date that this heading names. Empty if it names none."""
    if size := {"hour": (DAY, HOUR), "minute": (HOUR, MINUTE), "second": (MINUTE, SECOND)}.get(word):
        return wall % size[0] // size[1]
    if word not in ("year", "month", "day"):
        return wall[:0]
    months = wall.astype("datetime64[us]").astype("datetime64[M]")
    years, month = np.divmod(months.astype(np.int64), 12)
    day = wall // DAY - months.astype("datetime64[D]").astype(np.int64)
    part: Micros = {"year": years + 1970, "month": month + 1, "day": day + 1}[word]
    return part
