"""Telling a table's format by its content, and reading it."""

import zipfile
from pathlib import Path

from scenarios.errors import InputError
from scenarios.files import arrays, dates, limits
from scenarios.files.cells import CellReader, Kind
from scenarios.files.layout import Block, column_kind, find_block
from scenarios.files.long import read_long
from scenarios.files.sheet import read_sheet
from scenarios.files.table import DETECT, ReadOptions, Table
from scenarios.files.wide import read_wide
from scenarios.files.workbook import read_workbook

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook; save it as a plain .xlsx or as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"PAR1": "a Parquet file; load it with pandas and pass the frame, or save it as CSV",
    b"\x89HDF": "an HDF5 file; save the matrix as .npy",
    b"%PDF": "a PDF document; export the table as CSV",
    b"\x80\x04\x95": "a pickle, which is never loaded; save the data as .npy or CSV",
    b"\x80\x05\x95": "a pickle, which is never loaded; save the data as .npy or CSV",
    b"version https://git-lfs": "a Git LFS pointer; fetch the data with `git lfs pull`",
}


def read_table(path: str | Path, options: ReadOptions = DETECT) -> Table:
    """Read delimited text, .xlsx, .npy, .npz or .mat."""
    path = Path(path)
    start = limits.check_file(path, limits.MAX_ARRAY_BYTES)
    for magic, what in _UNSUPPORTED.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {what}")
    suffix, zipped = path.suffix.lower(), start.startswith(b"PK\x03\x04")
    if start.startswith(b"\x93NUMPY") or (suffix == ".npy" and not zipped):
        return arrays.read_npy(path, options)
    if zipped and _is_workbook(path):
        sheet = read_workbook(path, options)
    elif zipped or suffix in (".npz", ".mat") or start.startswith(b"MATLAB "):
        return arrays.read_variable(path, options)
    else:
        sheet = read_sheet(path, options)
    reader = CellReader(options)
    block = find_block(sheet, reader)
    _join_date_and_clock(block, reader)
    return read_long(block, reader) or read_wide(block, reader)


def _is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.startswith("xl/") for name in archive.namelist())
    except zipfile.BadZipFile:
        raise InputError(f"{path} is damaged or cut short; copy or save it again") from None


def _join_date_and_clock(block: Block, reader: CellReader) -> None:
    """Loggers often write the date and the time of day in two columns."""
    top = block.body[0].cells
    timed = [j for j in block.columns[:4] if column_kind(block.body, j, reader) is Kind.TIME]
    if len(timed) == 2 and not dates.is_clock(top[timed[0]]) and dates.is_clock(top[timed[1]]):
        day, clock = timed
        for row in block.body:
            row.cells[day] = f"{row.cells[day].removesuffix('T00:00:00')} {row.cells[clock]}".strip()
        block.columns.remove(clock)
