"""Telling a table's format by its content, and reading it.

The readers that a small plain table does not need are imported when a file calls for them.
"""

import re
import sys
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from readers import compressed, limits
from readers.cells import CellReader, with_or_without_units
from readers.errors import InputError
from readers.table import DETECT, ReadOptions, Table
from readers.tables import arrays
from readers.tables.block import Block
from readers.tables.layout import find_block
from readers.tables.long import Source, read_long
from readers.tables.objects import from_lists, table_from_array
from readers.tables.routes import read_routes
from readers.tables.sheet import delimited, split_all, split_line
from readers.tables.wide import read_wide
from readers.tables.workbook import read_workbook
from readers.text import decode_file
from readers.wording import quoted

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook; save it as a plain .xlsx or as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it first",
    b"RRD\0": "a round-robin database; export it with `rrdtool fetch` or `rrdtool xport`",
    b"\x89HDF": "an HDF5 file; save the matrix as .npy",
    b"%%MatrixMarket": "a Matrix Market file; read it with scipy.io.mmread, and save it with scipy.sparse.save_npz",
    b"%PDF": "a PDF document; export the table as CSV",
    b"\x80\x04\x95": "a pickle, which is never loaded; save the data as .npy or CSV",
    b"\x80\x05\x95": "a pickle, which is never loaded; save the data as .npy or CSV",
    b"version https://git-lfs": "a Git LFS pointer; fetch the data with `git lfs pull`",
}
BULK_CHARACTERS = 1_000_000
"""A smaller file is read line by line in less time than importing pandas takes."""
_END_CHARACTERS = 100_000
"""How much of each end of a text is searched for units, and of its start for the signs of an export."""


def read_table(path: str | Path, options: ReadOptions = DETECT) -> Table:
    """Read delimited text, a monitoring export, .xlsx, Parquet, .npy, .npz or .mat. It may be compressed."""
    path = Path(path)
    if not compressed.is_packed(path):
        return _read_plain(path, options)
    with compressed.unpacked(path, options) as inner:
        zipped = zipfile.is_zipfile(path)
        table = _read_plain(
            inner, replace(options, variable=None) if options.variable == inner.name and zipped else options
        )
    return replace(table, note=f"{table.note}, unpacked from {quoted(path.name)}")


def table_from_object(obj: object, options: ReadOptions = DETECT, name: str = "the data") -> Table:
    """Read what a Python caller passes. Positions in messages count from 0."""
    pandas = sys.modules.get("pandas")  # whoever holds a frame has imported pandas
    if pandas and isinstance(obj, pandas.Series | pandas.DataFrame):
        from readers.tables.frames import table_from_frame

        return table_from_frame(obj.to_frame() if obj.ndim == 1 else obj, options, name)
    if isinstance(obj, list | tuple):
        obj = from_lists(obj, name)
    elif not hasattr(obj, "__array__") and not hasattr(obj, "tocsr"):
        raise InputError(f"{name} is a {type(obj).__name__}; pass an array, a sparse matrix or a pandas frame")
    return table_from_array(obj, options, name, ["array"])


def _read_plain(path: Path, options: ReadOptions) -> Table:
    start = limits.check_file(path, limits.MAX_ARRAY_BYTES)
    for magic, what in _UNSUPPORTED.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {what}")
    suffix, zipped = path.suffix.lower(), start.startswith(compressed.ZIP)
    if start.startswith(b"\x93NUMPY") or (suffix == ".npy" and not zipped):
        return arrays.read_npy(path, options)
    if start.startswith(b"PAR1\x15"):
        from readers.tables.parquet import read_parquet

        return read_parquet(path, options)
    if zipped and compressed.is_workbook(path):
        return _read_cells(
            lambda reader: find_block(read_workbook(path, options), reader),
            lambda: _workbook_cells(path, options),
            options,
        )
    if zipped or suffix in (".npz", ".mat") or start.startswith(b"MATLAB "):
        return arrays.read_variable(path, options)
    return _read_text(path, options)


def _workbook_cells(path: Path, options: ReadOptions) -> Iterator[str]:
    return (cell for row in read_workbook(path, options).rows for cell in row.cells)


def _may_be_export(start: str) -> bool:
    """JSON, XML, line protocol, InfluxDB's headings, or the times of `rrdtool fetch`."""
    signs = ("{", "<", "=", "_time", "#datatype", "#group", "name")
    return any(sign in start for sign in signs) or re.search(r"\n *\d{9,10}:", start) is not None


def _read_text(path: Path, options: ReadOptions) -> Table:
    text, notes = decode_file(path, options.encoding, options.key("encoding"))
    if not (options.format_1 or options.is_routing) and _may_be_export(text[:_END_CHARACTERS].lower()):
        from readers.exports import read_export

        if table := read_export(text, path.name, options):
            return replace(table, note=", ".join([table.note, *notes]))
    source = delimited(text, path.name, options, notes)

    def block(reader: CellReader) -> Block:
        if len(source.text) >= BULK_CHARACTERS:
            from readers.tables.bulk import find_bulk_block

            if found := find_bulk_block(source, reader):
                return found
        return find_block(split_all(source), reader)

    def sample() -> Iterator[str]:
        lines = (source.text[:_END_CHARACTERS] + "\n" + source.text[-_END_CHARACTERS:]).split("\n")
        return (cell for line in lines for cell in split_line(line, source.delimiter))

    return _read_cells(block, sample, options)


def _read_cells(
    find: Callable[[CellReader], Block], sample: Callable[[], Iterator[str]], options: ReadOptions
) -> Table:
    def read(reader: CellReader) -> Table:
        block = find(reader)
        block.join_date_and_clock(reader)
        if options.is_routing:
            return read_routes(Source.of(block, reader), reader, block.sheet.notes) or read_wide(block, reader)
        return read_long(block, reader) or read_wide(block, reader)

    return with_or_without_units(read, sample, options)
