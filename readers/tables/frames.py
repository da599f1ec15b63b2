"""pandas frames and series as tables. The caller's object is never changed or shared."""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from readers import labels, limits
from readers.cells import CellReader, Kind, with_or_without_units
from readers.coded import Coded
from readers.errors import InputError
from readers.labels import Keys
from readers.table import Labels, ReadOptions, Table
from readers.tables.block import SAMPLE_ROWS
from readers.tables.long import Source, long_roles, pivot
from readers.tables.objects import floats, label_of, row_in
from readers.tables.routes import read_routes
from readers.tables.timeline import arrange
from readers.tables.triples import Columns
from readers.wording import listed, quoted


def table_from_frame(frame: Any, options: ReadOptions, name: str, origin: str = "pandas frame") -> Table:
    if frame.empty:
        raise InputError(f"{name} holds no values: its shape is {frame.shape[0]} x {frame.shape[1]}")
    limits.check_shape(frame.shape, name)
    return with_or_without_units(
        lambda reader: _long(frame, reader, name, [origin]) or _wide(frame, reader, name, [origin]),
        lambda: (cell for cell in _sample(frame).to_numpy().flat if isinstance(cell, str)),
        options,
    )


def spellings_of(index: Any) -> list[Labels]:
    """The labels that a frame's index gives as it stands: one list for each order of day and month that fits."""
    found = []
    for day_first in (True, False):
        with suppress(InputError):
            if keys := _keys(index, "", ReadOptions(day_first=day_first), []):
                found.append(keys.labels)
    return found


def _is_default(index: Any) -> bool:
    return bool(index.name is None and index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index))))


def _sample(rows: Any) -> Any:
    return rows.iloc[:: max(1, len(rows) // SAMPLE_ROWS)]


def _series_kind(series: Any, reader: CellReader) -> Kind:
    if series.dtype.kind in "biuf":
        return Kind.NUMBER
    kinds = [reader.kind(label_of(item)) for item in _sample(series)]
    filled: list[Kind] = [kind for kind in kinds if kind is not Kind.MISSING]
    return max((Kind.NUMBER, Kind.TIME, Kind.TEXT), key=filled.count) if filled else Kind.MISSING


def _wide(frame: Any, reader: CellReader, name: str, notes: list[str]) -> Table:
    options = reader.options
    # A frame read without index_col has its labels in its first column.
    heading = label_of(frame.columns[0])
    wordy = _series_kind(frame.iloc[:, 0], reader) in (Kind.TEXT, Kind.TIME)
    ids = labels.names_labels(heading) and frame.dtypes.iloc[0].kind in "iu"
    headed = len(heading) > 1 and (labels.names_time(heading) or ids)
    if labels.names_clock(heading) and not (wordy or headed or options.format_1):
        headed = labels.are_unix_times(list(map(label_of, frame.iloc[:, 0])))
    unlabelled = frame.index.name is None and frame.index.dtype.kind in "iu" and frame.shape[1] > 1
    if unlabelled and (options.row_labels or (options.row_labels is None and (wordy or headed))):
        frame = frame.iloc[:, 1:].set_axis(frame.iloc[:, 0], axis=0)
        notes.append(f"labels from the column {quoted(heading)}")
    dated = np.array([dtype.kind == "M" for dtype in frame.dtypes])
    if dated.any() and not dated.all() and options.skip_clocks is not False:
        frame = _without_dates(frame, dated, notes)

    def where(i: int) -> str:
        row, column = divmod(i, frame.shape[1])
        return f"{name}, row {quoted(frame.index[row])}, column {quoted(frame.columns[column])}"

    values = floats(_values(frame), where, name, notes, reader)
    rows = _keys(frame.index, f"{name}, row", options, notes)
    columns = _keys(frame.columns, f"{name}, column", options, notes)
    return arrange(values, rows, columns, label_of(frame.index.name), name, notes, options, reader.units)


def _without_dates(frame: Any, dated: Any, notes: list[str]) -> Any:
    """A column of dates labels the rows if nothing else does. Otherwise it is a second clock."""
    first, rest = frame.iloc[:, dated.argmax()], frame.iloc[:, ~dated]
    if _is_default(frame.index):
        notes.append(f"labels from the column {quoted(first.name)}")
        return rest.set_axis(first, axis=0)
    notes.append(f"columns of dates skipped ({listed(list(frame.columns[dated]))})")
    return rest


def _values(frame: Any) -> Any:
    if all(dtype.kind in "biuf" for dtype in frame.dtypes):
        single = all(dtype == np.float32 for dtype in frame.dtypes)
        return frame.to_numpy() if single else frame.astype("float64").to_numpy()
    return np.ma.array(frame.astype(object).to_numpy(), mask=frame.isna().to_numpy())


def _keys(index: Any, place: str, options: ReadOptions, notes: list[str]) -> Keys | None:
    if _is_default(index):
        return None
    cells = [label_of(key) for key in index]
    keys = labels.read_labels(cells, lambda i: f"{place} {i}", options, notes, label_of(index.name))
    return replace(keys, timed=True) if index.dtype.kind == "m" else keys


def _long(frame: Any, reader: CellReader, name: str, notes: list[str]) -> Table | None:
    options = reader.options
    if frame.index.nlevels > 1 or frame.index.name is not None or frame.index.dtype.kind == "M":
        if frame.shape[1] > 30 and not options.long_columns:
            return None
        frame = frame.reset_index(allow_duplicates=True)

    @cache
    def coded(column: int) -> Coded:
        codes, distinct = frame.iloc[:, column].factorize(use_na_sentinel=False)
        spelled = Coded.of(map(label_of, distinct))
        return Coded(spelled.distinct, spelled.codes[codes])

    columns = Columns(
        [""] * frame.shape[1] if _is_default(frame.columns) else [label_of(key) for key in frame.columns],
        lambda j: _series_kind(frame.iloc[:, j], reader),
        coded,
        lambda j: list(map(label_of, _sample(frame.iloc[:, j]))),
    )
    where = row_in(name)
    source = Source(
        name, columns, lambda j: floats(_values(frame.iloc[:, [j]]), where, name, notes, reader)[:, 0], where
    )
    if options.is_routing:
        return read_routes(source, reader, notes)
    roles = long_roles(columns, name, options)
    return pivot(source, roles, reader, notes) if roles else None
