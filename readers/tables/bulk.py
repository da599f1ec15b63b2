"""Large text files: the layout is found on a few of their lines, and pandas parses the rest.

The table must come out as it would line by line. So this is used only if every line of the body is one row of the same
width. Cells that pandas does not take as plain numbers go through `CellReader`, which also words every error.
"""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from readers import labels, limits
from readers.cells import CellReader, Kind
from readers.coded import Coded
from readers.errors import InputError
from readers.tables.block import SAMPLE_ROWS, Block, column_kind
from readers.tables.layout import find_block
from readers.tables.sheet import SPACES, Delimited, Row, split_line, split_lines
from readers.tables.triples import MAX_COLUMNS, is_id

_END_LINES = 64
"""Looked at from the top and from the bottom: more than any title or footer."""
_MANY_COLUMNS = 1000
_NEWLINE = ord("\n")
_QUOTE = ord('"')
_CHUNK = 2**18
"""Bytes that are scanned at a time: few enough to stay in the processor's cache."""
_GAPS = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "-nan", "null", "NULL", "None", "\\N", "-", "--", "?")
"""The usual spellings of `cells.MISSING`. Others are still understood, but slowly."""


@dataclass(frozen=True)
class _Lines(Sequence[Row]):
    """Rows that are split only when they are asked for."""

    data: bytes
    starts: NDArray[np.intp]
    """Where each line of the file begins, and where the last one ends."""
    lines: range
    delimiter: str
    split: dict[int, Row] = field(default_factory=dict)
    """The rows that were asked for so far. The same few are, for every column."""

    def __len__(self) -> int:
        return len(self.lines)

    def text(self, first: int, last: int) -> bytes:
        return self.data[self.starts[first] : self.starts[last + 1]]

    @overload
    def __getitem__(self, index: int) -> Row: ...
    @overload
    def __getitem__(self, index: slice) -> "_Lines": ...
    def __getitem__(self, index: int | slice) -> "Row | _Lines":
        if isinstance(index, slice):
            return _Lines(self.data, self.starts, self.lines[index], self.delimiter, self.split)
        line = self.lines[index]
        if line not in self.split:
            self.split[line] = Row(line + 1, split_line(self.text(line, line).decode().rstrip("\n"), self.delimiter))
        return self.split[line]

    def __iter__(self) -> Iterator[Row]:
        return map(self.__getitem__, range(len(self)))


@dataclass
class _Bulk(Block):
    data: bytes = b""
    start: int = 0
    """Where the body begins in `data`."""
    decimal: str | None = None
    """None if the sample does not settle it."""
    gaps: Sequence[str] = ()
    numbers: dict[int, Any] = field(default_factory=dict)

    def load(self, texts: Sequence[int], numbers: Sequence[int]) -> None:
        import pandas

        # Before 3.1, only this setting rounds every number as float() does.
        exact = {"float_precision": "round_trip"} if tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1) else {}
        spaced = self.sheet.delimiter == SPACES
        file = io.BytesIO(self.data)
        file.seek(self.start)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pandas.errors.DtypeWarning)
            frame = pandas.read_csv(
                file,
                sep=r"\s+" if spaced else self.sheet.delimiter,
                header=None,
                nrows=len(self.body),
                skip_blank_lines=False,
                # Only with all columns in use does pandas refuse a line that is too long.
                usecols=[*texts, *numbers] if self.texts or self.numbers else None,
                dtype=dict.fromkeys(texts, object) or None,
                keep_default_na=False,
                na_filter=bool(numbers),
                na_values=dict.fromkeys(numbers, self.gaps) if texts else self.gaps,
                skipinitialspace=not spaced,
                decimal=self.decimal or ".",
                **exact,
            )
        if len(frame) != len(self.body):
            raise ValueError("a line is not one row")
        for j in texts:
            # pandas makes one string for many equal cells, and addresses are quicker to compare than text.
            cells = np.ascontiguousarray(frame[j].to_numpy())
            objects, addresses = pandas.factorize(np.frombuffer(cells.tobytes(), np.intp))
            examples = np.empty(len(addresses), np.intp)
            examples[objects] = np.arange(len(objects))
            codes, distinct = pandas.factorize(cells[examples])
            self.texts[j] = Coded(distinct.tolist(), codes[objects]).respelled(str.strip)
        for j, dtype in frame.dtypes.items():
            if dtype.kind in ("iuf" if self.decimal or self.sheet.delimiter != ";" else "iu"):
                self.numbers[j] = frame[j].to_numpy()

    def coded(self, column: int) -> Coded:
        if column not in self.texts:
            self.load([column], [])
        return super().coded(column)

    def values(self, columns: Sequence[int], reader: CellReader) -> NDArray[np.float64]:
        def where(i: int) -> str:
            return self.at(i, columns)

        if not reader.quantities and (as_text := [j for j in columns if j in self.texts and j not in self.numbers]):
            self.load([], as_text)
        if reader.quantities or not all(j in self.numbers for j in columns):
            if unread := [j for j in columns if j not in self.texts]:
                self.load(unread, [])
            cells = np.array([self.column(j) for j in columns], object).T.ravel().tolist()
            return reader.parse(cells, where, self.sheet.notes, self.sheet.delimiter).reshape(-1, len(columns))
        if self.decimal == ",":
            self.sheet.notes.append("decimal comma")
        values = np.array([self.numbers[j][: len(self.body)] for j in columns], np.float64).T
        reader.screen(values, where, self.sheet.notes)
        return values


def find_bulk_block(source: Delimited, reader: CellReader) -> Block | None:
    """The table in a large file, or None if it has to be read line by line."""
    if not source.delimiter.isascii():
        return None
    data = (source.text if source.text.endswith("\n") else source.text + "\n").encode(errors="replace")
    count, ends = 0, [np.zeros(1, np.intp)]
    for place, chunk in _chunks(data):
        ends.append(np.flatnonzero(chunk == _NEWLINE) + place + 1)
        limits.check_text_cells(count := count + len(ends[-1]), source.name)
    starts = np.concatenate(ends)
    # So few lines would all be split as the sample, and pandas is slow with many columns.
    if count <= 2 * _END_LINES and data.count(source.delimiter.encode(), 0, starts[1]) > _MANY_COLUMNS:
        return None
    every = _Lines(data, starts, range(count), source.delimiter)
    outer = {*range(min(count, _END_LINES)), *range(max(0, count - _END_LINES), count)}
    picked = sorted(outer.union(range(0, count, max(1, count // SAMPLE_ROWS))))
    try:
        lines = [every.text(i, i).decode()[:-1] for i in picked]
        sheet = split_lines(source, [*lines, ""], [*(i + 1 for i in picked), count + 1])
        width = sheet.usual_width()
        block = find_block(sheet, reader)
    except InputError:
        return None
    first, last = block.body[0].line - 1, block.body[-1].line - 1
    body = every[first : last + 1]
    in_view = count <= 2 * _END_LINES or (first < _END_LINES - 1 and last > count - _END_LINES)
    limits.check_text_cells(len(body) * width, source.name)
    if not in_view or not _is_plain(body, width):
        return None

    bulk = _Bulk(sheet, block.header, body, block.columns, data=data, start=int(starts[first]))
    numbers = [j for j in block.columns if _holds_readings(block, j, reader)]
    cells = [cell for row in block.body[:SAMPLE_ROWS] for j in numbers if (cell := row.cells[j])]
    with suppress(InputError):
        joined = "".join(cells)
        mark = reader.decimal(cells, joined, str, source.delimiter)
        bulk.decimal = mark if mark in joined or reader.options.decimal else None
    bulk.gaps = [*_GAPS, *(str(word) for word in reader.options.missing or () if str(word).casefold() in reader.words)]
    if bulk.decimal == source.delimiter:
        return None
    unused = sorted(set(range(width)).difference(block.columns))
    try:
        bulk.load(sorted(set(range(width)).difference(numbers)), numbers)
    except ValueError:
        return None
    header = every.text(block.header.line - 1, block.header.line - 1) if block.header else None
    if header and (not numbers or len(bulk.numbers) < len(numbers)) and data.find(header, bulk.start) >= 0:
        return None
    return bulk if all(bulk.texts[j].distinct == [""] for j in unused) else None


def _holds_readings(block: Block, column: int, reader: CellReader) -> bool:
    """A guess that only saves time: a column can be read again the other way."""
    heading = block.heading(column)
    may_be_keys = column == block.columns[0] or len(block.columns) <= MAX_COLUMNS
    if block.header and may_be_keys and (labels.names_clock(heading) or labels.names_labels(heading) or is_id(heading)):
        return False
    top = reader.kind(block.body[0].cells[column])
    return top is Kind.NUMBER or column_kind(block.body, column, reader) in (Kind.NUMBER, Kind.MISSING)


def _is_plain(body: _Lines, width: int) -> bool:
    """Whether the lines have `width` cells on average, and none is a comment or empty. pandas refuses longer ones."""
    data, starts = body.data, body.starts[body.lines.start : body.lines.stop + 1]
    start, stop, spaced = int(starts[0]), int(starts[-1]), body.delimiter == SPACES
    quotes = data.find(_QUOTE, start, stop) >= 0
    if spaced and (quotes or not data.isascii() or b"\v" in data or b"\f" in data):
        return False
    cells, carried = 0 if spaced else len(body), False
    for _, chunk in _chunks(data, start, stop):
        if spaced:
            filled = np.append(carried, chunk > ord(" "))
            marks, carried = filled[1:] > filled[:-1], filled[-1]
        else:
            marks = chunk == ord(body.delimiter)
        if quotes:
            inside = np.logical_xor.accumulate(chunk == _QUOTE) ^ carried
            if (inside & (chunk == _NEWLINE)).any():
                return False
            marks, carried = marks & ~inside, inside[-1]
        cells += int(np.count_nonzero(marks))
    if cells != width * len(body) or len(body[0].cells) != width:
        return False
    # Only a line that begins with one of these can be a comment, or have no filled cell.
    filler, chars = b' \t\n"' + body.delimiter.encode(), np.frombuffer(data, np.uint8)
    suspects = np.flatnonzero(np.isin(np.arange(256), list(filler + b"#%/"))[chars[starts[:-1]]])
    if quotes:
        suspects = suspects[(chars[starts[suspects]] != _QUOTE) | (chars[starts[suspects] + 1] <= _QUOTE)]
    lines = (data[starts[i] : starts[i + 1]] for i in suspects.tolist())
    return all(line.strip(filler) and line.lstrip()[:1] not in b"#%/" for line in lines)


def _chunks(data: bytes, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, NDArray[np.uint8]]]:
    """Pieces of the data, each with its position."""
    chars = np.frombuffer(data, np.uint8)[:stop]
    return ((place, chars[place : place + _CHUNK]) for place in range(start, len(chars), _CHUNK))
