"""Arrays, lists, sparse matrices and pandas objects as tables. The caller's object is never changed or shared."""

import sys
from collections.abc import Callable
from dataclasses import replace
from datetime import date, datetime
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scenarios.errors import InputError
from scenarios.files import labels, limits
from scenarios.files.cells import CellReader, Kind
from scenarios.files.long import long_roles, pivot
from scenarios.files.sheet import clean_text
from scenarios.files.table import DETECT, Axis, Labels, ReadOptions, Table, finish, quoted


def table_from_object(obj: object, options: ReadOptions = DETECT, name: str = "the data") -> Table:
    """Read what a Python caller passes. Positions in messages count from 0."""
    pandas = sys.modules.get("pandas")  # whoever holds a frame has imported pandas
    if pandas and isinstance(obj, pandas.Series | pandas.DataFrame):
        return _from_frame(obj.to_frame() if obj.ndim == 1 else obj, options, name)
    if isinstance(obj, list | tuple):
        obj = _from_lists(obj, name)
    elif not hasattr(obj, "__array__") and not hasattr(obj, "tocsr"):
        raise InputError(f"{name} is a {type(obj).__name__}; pass an array, a sparse matrix or a pandas frame")
    return table_from_array(obj, options, name, ["array"])


def table_from_array(array: Any, options: ReadOptions, name: str, notes: list[str], *, owned: bool = False) -> Table:
    """An `owned` array was just loaded, and need not be copied."""
    if hasattr(array, "tocsr"):
        return _from_sparse(array, options, name, notes)
    array = np.asanyarray(array)
    shape = array.shape
    if array.ndim > 2:
        array = array.squeeze()
    if array.ndim not in (1, 2):
        raise InputError(f"{name} has the shape {shape}; a table has one or two dimensions")
    limits.check_shape(shape, name)
    array = array[:, None] if array.ndim == 1 else array
    width = array.shape[1]
    if options.layout == "long" or options.long_columns:
        if width != 3:
            raise InputError(f"{name} has {width} columns; a long array has three: time, label and value")
        times, names = ([_label(key) for key in array[:, j].tolist()] for j in (0, 1))
        values = _floats(array[:, 2], _row_in(name), name, notes, options)
        return pivot(times, names, values, ["time", "label", "value"], _row_in(name), name, notes, options)
    values = _floats(array, lambda i: f"{name}, entry [{i // width}, {i % width}]", name, notes, options, owned)
    return finish(Table(values), name, notes, None, options)


def _row_in(name: str) -> Callable[[int], str]:
    return lambda i: f"{name}, row {i}"


def _from_lists(rows: Any, name: str) -> Any:
    lengths = [len(row) if isinstance(row, list | tuple) or np.ndim(row) else None for row in rows]
    for i, length in enumerate(lengths):
        if length != lengths[0]:
            raise InputError(f"{name}, row {i} has {length or 1} values where row 0 has {lengths[0] or 1}")
    if any(np.ma.isMaskedArray(row) for row in rows):
        return np.ma.array(rows)
    return np.array(rows, dtype=object)


def _floats(
    array: Any, where: Callable[[int], str], name: str, notes: list[str], options: ReadOptions, owned: bool = False
) -> NDArray[np.float64]:
    reader = CellReader(options)
    data, mask = np.asarray(np.ma.getdata(array)), np.ma.getmask(array)
    if data.dtype.kind in "OUS":
        items = data.astype(str) if data.dtype.kind == "S" else data
        if mask is not np.ma.nomask:
            items = np.where(mask, np.array(None), items)
        cells = [_cell(item, options.decimal) for item in items.flat]
        return reader.parse(cells, where, notes).reshape(data.shape)
    if data.dtype.kind not in "biuf":
        raise InputError(f"{name} holds values of type {data.dtype}; only real numbers can be used")
    values = np.array(data, dtype=np.float64, order="C", copy=None if owned else True)
    if mask is not np.ma.nomask:
        values[mask] = np.nan
    if data.dtype.kind == "f" and data.dtype.itemsize < 8:
        # A marker such as -99.9 was rounded when it was stored.
        for marker in reader.numbers:
            values[values == float(data.dtype.type(marker))] = marker
    reader.screen(values, where, notes)
    return values


def _cell(item: Any, decimal: str | None) -> str:
    if item is None or item is np.ma.masked:
        return ""
    if isinstance(item, int) and not isinstance(item, bool):
        return str(item)
    if isinstance(item, Real | Decimal | np.bool_):
        return repr(float(item)).replace(".", decimal or ".")
    return str(item).strip()


def _from_sparse(matrix: Any, options: ReadOptions, name: str, notes: list[str]) -> Table:
    from scipy import sparse

    if matrix.dtype.kind not in "biuf" or matrix.ndim > 2:
        raise InputError(f"{name} is a {matrix.ndim}-D sparse array of {matrix.dtype}; only real matrices can be used")
    limits.check_sparse_shape(matrix.shape, name)
    limits.check_shape((matrix.nnz,), name)
    values = sparse.csr_array(matrix.reshape((-1, 1)) if matrix.ndim == 1 else matrix, dtype=np.float64, copy=True)
    values.sum_duplicates()

    def where(i: int) -> str:
        return f"{name}, entry [{np.searchsorted(values.indptr, i, side='right') - 1}, {values.indices[i]}]"

    notes.append(f"sparse with {values.nnz:,} stored entries")
    CellReader(options).screen(values.data, where, notes)
    return finish(Table(values), name, notes, None, options)


def _label(key: Any) -> str:
    if isinstance(key, tuple):
        return "-".join(map(_label, key))
    if key is None or str(key) in ("nan", "NaT", "<NA>"):
        return ""
    if hasattr(key, "start_time"):  # a pandas Period
        key = key.start_time
    if isinstance(key, date | datetime):
        return key.isoformat()
    return repr(float(key)).removesuffix(".0") if isinstance(key, float) else clean_text(str(key)).strip()


def _is_default(index: Any) -> bool:
    return bool(index.name is None and index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index))))


def _series_kind(series: Any, reader: CellReader) -> Kind:
    if series.dtype.kind in "biuf":
        return Kind.NUMBER
    kinds = [reader.kind(_label(item)) for item in series.iloc[:: max(1, len(series) // 40)]]
    filled: list[Kind] = [kind for kind in kinds if kind is not Kind.MISSING]
    return max((Kind.NUMBER, Kind.TIME, Kind.TEXT), key=filled.count) if filled else Kind.MISSING


def _from_frame(frame: Any, options: ReadOptions, name: str) -> Table:
    if frame.empty:
        raise InputError(f"{name} holds no values: its shape is {frame.shape[0]} x {frame.shape[1]}")
    limits.check_shape(frame.shape, name)
    reader, notes = CellReader(options), ["pandas frame"]
    if table := _from_long_frame(frame, reader, name, notes):
        return table
    # A frame read without index_col has its labels in its first column.
    heading = _label(frame.columns[0])
    wordy = _series_kind(frame.iloc[:, 0], reader) in (Kind.TEXT, Kind.TIME)
    ids = labels.names_labels(heading) and frame.dtypes.iloc[0].kind in "iu"
    headed = len(heading) > 1 and (labels.names_time(heading) or ids)
    unlabelled = frame.index.name is None and frame.index.dtype.kind in "iu" and frame.shape[1] > 1
    if unlabelled and (options.row_labels or (options.row_labels is None and (wordy or headed))):
        frame = frame.iloc[:, 1:].set_axis(frame.iloc[:, 0], axis=0)
        notes.append(f"labels from the column {quoted(heading)}")

    def where(i: int) -> str:
        row, column = divmod(i, frame.shape[1])
        return f"{name}, row {quoted(frame.index[row])}, column {quoted(frame.columns[column])}"

    table = Table(_floats(_frame_values(frame), where, name, notes, options))
    rows, timed_rows = _index_labels(frame.index, f"{name}, row", options, notes)
    columns, timed_columns = _index_labels(frame.columns, f"{name}, column", options, notes)
    axis: Axis | None = None if timed_rows == timed_columns else "rows" if timed_rows else "columns"
    return finish(replace(table, row_labels=rows, column_labels=columns), name, notes, axis, options)


def _frame_values(frame: Any) -> Any:
    if all(dtype.kind in "biuf" for dtype in frame.dtypes):
        single = all(dtype == np.float32 for dtype in frame.dtypes)
        return frame.to_numpy() if single else frame.astype("float64").to_numpy()
    return np.ma.array(frame.astype(object).to_numpy(), mask=frame.isna().to_numpy())


def _index_labels(index: Any, place: str, options: ReadOptions, notes: list[str]) -> tuple[Labels | None, bool]:
    if _is_default(index):
        return None, False

    def where(i: int) -> str:
        return f"{place} {i}"

    names, timed = labels.read_labels([_label(key) for key in index], where, options, notes, _label(index.name))
    labels.check_unique(names, where)
    return names, timed or index.dtype.kind == "m"


def _from_long_frame(frame: Any, reader: CellReader, name: str, notes: list[str]) -> Table | None:
    options = reader.options
    if frame.index.nlevels > 1 or frame.index.name is not None or frame.index.dtype.kind == "M":
        if frame.shape[1] > 30 and not options.long_columns:
            return None
        frame = frame.reset_index(allow_duplicates=True)
    headings = [""] * frame.shape[1] if _is_default(frame.columns) else [_label(key) for key in frame.columns]
    roles = long_roles(
        headings,
        lambda j: _series_kind(frame.iloc[:, j], reader),
        lambda j: not frame.iloc[:, j].is_unique,
        name,
        options,
    )
    if roles is None:
        return None
    keys = []
    for j in roles[:2]:
        codes, distinct = frame.iloc[:, j].factorize(use_na_sentinel=False)
        spelled = [_label(key) for key in distinct]
        keys.append([spelled[code] for code in codes])
    values = _floats(_frame_values(frame.iloc[:, [roles[2]]]), _row_in(name), name, notes, options)[:, 0]
    return pivot(keys[0], keys[1], values, [headings[j] for j in roles], _row_in(name), name, notes, options)
