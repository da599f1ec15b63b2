"""Dated readings as one column per time: clock changes, order of time, and the common grid."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from readers import limits
from readers.coded import Coded
from readers.errors import InputError
from readers.table import ReadOptions, Table
from readers.times import clock_changes
from readers.times.grid import find_grid
from readers.times.stamps import HOUR, MINUTE, SECOND, Micros, Stamps, iso_labels, sorted_distinct
from readers.wording import counted, quoted

Values = NDArray[np.float64]
Codes = NDArray[np.intp]
_DENSE = 2
"""Up to this many cells for each reading, it is quicker to build the table first and look for a grid in that."""


def from_readings(
    stamps: Stamps,
    codes: Codes,
    names: Coded,
    values: Values,
    where: Callable[[int], str],
    name: str,
    notes: list[str],
    options: ReadOptions,
    written: Coded | None = None,
) -> Table:
    """One row per name. `codes` has each reading's place among the `stamps`, and `written` its time as spelled."""
    micros, folds = stamps.micros, list[int]()
    if not stamps.utc and (
        options.clock_change or (options.clock_change is None and clock_changes.may_have_changed(micros))
    ):
        micros, folds = unfolded(replace(stamps, micros=micros[codes]), names.codes, options, notes)
        codes = np.arange(len(codes))
    times, columns = np.unique(micros, return_inverse=True)
    columns, shape = columns[codes], (len(names.distinct), len(times))

    def spelled(reading: int) -> str:
        return written[reading] if written else iso_labels(times[columns[[reading]]])[0]

    if shape[0] * shape[1] <= _DENSE * len(values):
        places = names.codes * shape[1] + columns
        if np.bincount(places).max() > 1:
            sorted_cells(names, columns, spelled, where)
        table = from_columns(
            spread(names.codes, columns, values, shape, name), times, folds, stamps.utc, name, notes, options
        )
    else:
        order = sorted_cells(names, columns, spelled, where)
        order = order[~np.isnan(values)[order]]
        gridded = _on_grid(times[columns[order]], names.codes[order], values[order], shape[0], name, notes, options)
        table, times = gridded or (Table(spread(names.codes, columns, values, shape, name)), times)
        table = _dated(table, times, folds, stamps.utc, notes, options)
    return replace(table, row_labels=tuple(names.distinct))


def from_columns(
    values: Values, real: Micros, folds: list[int], utc: bool, name: str, notes: list[str], options: ReadOptions
) -> Table:
    """`real` and `folds` are what `unfolded` gave for the columns' times, which are distinct."""
    order = np.argsort(real)
    shuffled = bool((np.diff(real) < 0).any())
    ordered = values[:, order] if shuffled else values
    present = ~np.isnan(ordered)
    # Two times at which the same series was read belong to different slots.
    may_merge = options.grid is None and not (present[:, 1:] & present[:, :-1]).any(axis=0).all()
    gridded = None
    if options.grid or may_merge:
        series, columns = np.nonzero(present)
        gridded = _on_grid(real[order][columns], series, ordered[present], len(values), name, notes, options)
    if shuffled and (gridded or options.sort_times is not False):
        notes.append("newest first, reversed" if (np.diff(real) < 0).all() else "sorted by time")
        values, real = ordered, real[order]
    table, real = gridded or (Table(values), real)
    return _dated(table, real, folds, utc, notes, options)


def unfolded(stamps: Stamps, series: Codes, options: ReadOptions, notes: list[str]) -> tuple[Micros, list[int]]:
    if stamps.utc or options.clock_change is False:
        return stamps.micros, []
    wall, restored = clock_changes.restore_skipped_hour(stamps.micros, series)
    for start in restored:
        hour = np.datetime64(start, "us").astype("datetime64[m]")
        notes.append(f"the hour from {hour}, which the clocks skipped, had one time throughout and is spread out again")
    real, folds = clock_changes.unfold(wall, series, bool(options.clock_change))
    for earlier, fold in enumerate(folds, 1):
        hour = np.datetime64(fold - earlier * HOUR, "us").astype("datetime64[m]")
        notes.append(f"the clocks went back and the hour from {hour} is kept twice")
    return real, folds


def sorted_cells(names: Coded, columns: Codes, column_text: Callable[[int], str], where: Callable[[int], str]) -> Codes:
    """The readings' positions, by row and then by column. A cell that is given twice is refused."""
    places = names.codes * (columns.max() + 1) + columns
    order = np.argsort(places, kind="stable")
    repeats = np.flatnonzero(np.diff(places[order]) == 0)
    if len(repeats):
        earliest = repeats[order[repeats].argmin()]
        first, second = int(order[earliest]), int(order[earliest + 1])
        raise InputError(
            f"{where(second)}: {quoted(names[second])} at {quoted(column_text(second))} already has a value "
            f"({where(first).split(', ')[-1]}); remove one, or add them up"
        )
    return order


def spread(rows: Codes, columns: Codes, values: Any, shape: tuple[int, int], name: str, fill: float = np.nan) -> Values:
    limits.check_shape(shape, f"{name}, as one row per label and one column per time,")
    wide = np.full(shape, fill)
    wide[rows, columns] = values
    return wide


def _on_grid(
    times: Micros, series: Codes, values: Values, count: int, name: str, notes: list[str], options: ReadOptions
) -> tuple[Table, Micros] | None:
    """The table and its columns' times. Slots in which nothing was read get no column."""
    grid = None if options.grid is False else find_grid(times, series, bool(options.grid))
    if grid is None or np.array_equal(grid.slots, times):
        return None
    slots = sorted_distinct(grid.slots)
    columns = np.searchsorted(slots, grid.slots)
    late, places = (times - grid.slots) / SECOND, series * len(slots) + columns
    kept: slice | Codes = slice(None)
    if (np.diff(places) == 0).any():
        nearest = np.lexsort((np.abs(late), places))
        kept = nearest[np.append(True, np.diff(places[nearest]) != 0)]
    notes.append(f"polls put on a grid of {_span(grid.step)} (moved by up to {_span(np.abs(late).max() * SECOND)})")
    if extra := len(times) - len(late[kept]):
        notes.append(f"{counted(extra, 'extra poll')} in a filled slot dropped")
    if empty := int(np.maximum(np.rint(np.diff(slots) / grid.step) - 1, 0).sum()):
        notes.append(f"{counted(empty, 'slot')} without a poll left out")
    rows, columns, shape = series[kept], columns[kept], (count, len(slots))
    wide = spread(rows, columns, values[kept], shape, name)
    return Table(wide, late=spread(rows, columns, late[kept], shape, name, fill=0.0)), slots


def _span(micros: float) -> str:
    size, unit = next(((s, u) for s, u in ((HOUR, "h"), (MINUTE, "min")) if micros % s == 0), (SECOND, "s"))
    return f"{micros / size:.4g} {unit}"


def _dated(table: Table, real: Micros, folds: list[int], utc: bool, notes: list[str], options: ReadOptions) -> Table:
    labels = clock_changes.labels_of(real, folds)
    skipped = np.empty(0, np.intp) if options.clock_change is False else clock_changes.skipped_hours(real)
    if utc and len(skipped):
        # A hole that falls just where some clocks went forward. The labels alone must tell that it is real.
        labels, skipped = tuple(f"{label}Z" for label in labels), skipped[:0]
    notes += [f"the clocks went forward after {labels[column]}" for column in skipped]
    return replace(table, column_labels=labels, seconds=clock_changes.elapsed(real, skipped))
