"""Arrays, lists and sparse matrices as tables. The caller's object is never changed or shared."""

from collections.abc import Callable
from datetime import date, datetime
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from readers import limits
from readers.cells import CellReader, Kind
from readers.coded import Coded
from readers.errors import InputError
from readers.table import ReadOptions, Table, finish
from readers.tables.long import Source, pivot
from readers.tables.routes import read_routes
from readers.tables.sheet import clean_text
from readers.tables.triples import Columns, Roles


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
    reader = CellReader(options)
    if options.layout == "long" or options.long_columns:
        if width != 3:
            raise InputError(f"{name} has {width} columns; a long array has three: time, label and value")
        headings = ["link", "flow", "fraction"] if options.is_routing else ["time", "label", "value"]
        keys = [Coded.of(map(label_of, array[:, j].tolist())) for j in (0, 1)]
        columns = Columns(headings, lambda j: Kind.NUMBER, keys.__getitem__, lambda j: keys[j].distinct)
        source = Source(name, columns, lambda j: floats(array[:, j], row_in(name), name, notes, reader), row_in(name))
        routes = read_routes(source, reader, notes) if options.is_routing else None
        return routes or pivot(source, Roles(0, 1, 2), reader, notes)
    values = floats(array, lambda i: f"{name}, entry [{i // width}, {i % width}]", name, notes, reader, owned)
    return finish(Table(values), name, notes, None, options)


def row_in(name: str) -> Callable[[int], str]:
    return lambda i: f"{name}, row {i}"


def from_lists(rows: Any, name: str) -> Any:
    lengths = [len(row) if isinstance(row, list | tuple) or np.ndim(row) else None for row in rows]
    for i, length in enumerate(lengths):
        if length != lengths[0]:
            raise InputError(f"{name}, row {i} has {length or 1} values where row 0 has {lengths[0] or 1}")
    if any(np.ma.isMaskedArray(row) for row in rows):
        return np.ma.array(rows)
    return np.array(rows, dtype=object)


def floats(
    array: Any, where: Callable[[int], str], name: str, notes: list[str], reader: CellReader, owned: bool = False
) -> NDArray[np.float64]:
    data, mask = np.asarray(np.ma.getdata(array)), np.ma.getmask(array)
    if data.dtype.kind in "OUS":
        items = data.astype(str) if data.dtype.kind == "S" else data
        if mask is not np.ma.nomask:
            items = np.where(mask, np.array(None), items)
        cells = [cell_of(item, reader.options.decimal) for item in items.flat]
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


def cell_of(item: Any, decimal: str | None) -> str:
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


def label_of(key: Any) -> str:
    if isinstance(key, tuple):
        return "-".join(map(label_of, key))
    if key is None or str(key) in ("nan", "NaT", "<NA>"):
        return ""
    if hasattr(key, "start_time"):  # a pandas Period
        key = key.start_time
    if isinstance(key, date | datetime):
        return key.isoformat()
    return repr(float(key)).removesuffix(".0") if isinstance(key, float) else clean_text(str(key)).strip()
