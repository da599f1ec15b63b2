"""InfluxDB's two forms of CSV: the annotated tables of version 2, and name,tags,time,... of version 1.

Both may hold several tables, each under a header of its own.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from readers import labels, limits
from readers.cells import CellReader, Kind
from readers.errors import InputError
from readers.exports.line_protocol import NAME_KEYS, parse_tags
from readers.exports.series import Series, table_of
from readers.table import ReadOptions, Table
from readers.tables.block import Block, column_kind
from readers.tables.sheet import Row, Sheet, split_line, split_rows
from readers.tables.triples import is_sure_id
from readers.times.stamps import Micros, unix_micros
from readers.wording import counted, listed, quoted

_NANOSECONDS = re.compile(r"\b\d{19}\b")
_RESERVED = ("name", "tags", "time", "result", "table")
_DELIMITERS = ",;\t|"
_FIRST_CHARACTERS = 2000
_ABOUT_THE_QUERY = ("", "table", "_start", "_stop")
_NUMERIC = ("double", "long", "unsignedLong", "boolean")
_LEAST_TIMES = 6
"""Fewer do not show which columns keep their values."""
_MOST_OF_THE_SPAN = 0.75
_WHOLE = re.compile(r"\d+(\.0+)?")
_BOOLEANS = {"true": "1", "false": "0"}


@dataclass
class _Part:
    header: Row
    annotations: dict[str, list[str]]
    rows: list[Row] = field(default_factory=list)


def read(text: str, name: str, options: ReadOptions) -> Table | None:
    if (found := _find_start(text[:_FIRST_CHARACTERS].split("\n"))) is None:
        return None
    titles, delimiter, annotated = found
    text = "\n" * titles + text.split("\n", titles)[-1]  # Blanking them keeps the line numbers.
    limits.check_text_cells(text.count(delimiter), name)
    sheet = Sheet(name, [], ["InfluxDB annotated CSV" if annotated else "InfluxDB CSV"], delimiter)
    parts, skipped = list(_parts(text, sheet, annotated)), list[str]()
    series = [one for part in parts if part.rows for one in _series(part, sheet, annotated, options, skipped)]
    if skipped:
        sheet.notes.append(f"text fields skipped ({listed(list(dict.fromkeys(skipped)))})")
    return table_of(series, name, sheet.notes, options, NAME_KEYS)


def _find_start(lines: list[str]) -> tuple[int, str, bool] | None:
    """The number of lines above the first table, its delimiter, and whether it is of version 2."""
    for number, (line, below) in enumerate(pairwise([*lines, ""])):
        if not re.search("time|#datatype|#group", line, re.IGNORECASE):
            continue
        delimiter = max(_DELIMITERS, key=line.count)
        cells = _headings(split_line(line, delimiter))
        flux = "_time" in cells and not {"table", "_field", "_measurement"}.isdisjoint(cells)
        if flux or (cells[0] in ("#datatype", "#group") and cells[1:2] in (["string"], ["false"])):
            return number, delimiter, True
        # Without tags, only the times in nanoseconds tell it from any other table with these headings.
        if _is_header(cells, annotated=False) and (
            "tags" in cells or (cells[0] == "name" and _NANOSECONDS.search(below))
        ):
            return number, delimiter, False
    return None


def _headings(cells: list[str]) -> list[str]:
    """InfluxDB's own in lower case, and the user's as they are."""
    return [cell.lower() if cell.startswith("_") or cell.lower() in _RESERVED else cell for cell in cells]


def _parts(text: str, sheet: Sheet, annotated: bool) -> Iterator[_Part]:
    part, annotations = None, dict[str, list[str]]()
    for row in split_rows(text.split("\n"), sheet):
        if not any(row.cells):
            continue
        if row.cells[0].startswith("#"):
            annotations[row.cells[0]] = row.cells
        elif part is None or annotations.keys() & {"#datatype", "#group"} or _is_header(row.cells, annotated):
            part, annotations = _Part(Row(row.line, _headings(row.cells[: row.extent])), annotations), {}
            yield part
        elif len(row.cells) < (width := len(part.header.cells)) or row.extent > width:
            raise InputError(f"{sheet.at(row)} has {counted(len(row.cells), 'cell')} where its header has {width}")
        else:
            part.rows.append(row)


def _is_header(cells: list[str], annotated: bool) -> bool:
    lower = set(map(str.lower, cells))
    return ("_time" in lower or {"error", "reference"} <= lower) if annotated else {"name", "time"} <= lower


def _series(part: _Part, sheet: Sheet, annotated: bool, options: ReadOptions, skipped: list[str]) -> Iterator[Series]:
    headings, rows, reader = part.header.cells, part.rows, CellReader(options)
    block = Block(sheet, part.header, rows, list(range(len(headings))))
    if "error" in headings and "reference" in headings:
        raise InputError(
            f"{sheet.at(rows[0])}: InfluxDB refused the query: {quoted(block.column(headings.index('error'))[0])}"
        )
    clock = "_time" if "_time" in headings else "time"
    if clock not in headings:
        raise InputError(f"{sheet.at(part.header)}: the table has no column '_time'; keep it in the query")
    for j, default in enumerate(part.annotations.get("#default", [])[: len(headings)]):
        for row in rows if j and default else ():
            row.cells[j] = row.cells[j] or default
    about = _ABOUT_THE_QUERY if annotated else ("",)
    rest = [j for j, heading in enumerate(headings) if heading != clock and heading not in about]
    fields = [j for j in rest if _is_field(part, j, reader)]
    keys = [j for j in rest if j not in fields and _is_tag(part, j)]
    micros = _times(block, headings.index(clock), options)
    if "#group" not in part.annotations and "_value" not in headings:
        keys = _keys_by_content(block, micros, keys, fields)
        if "tags" not in headings or not rows[0].cells[headings.index("tags")]:
            keys = _with_steady_numbers(block, micros, keys, fields)
        if numeric := [headings[j] for j in fields if j in keys]:
            sheet.notes.append(f"columns of numbers taken as tags ({listed(numeric)})")
        fields = [j for j in fields if j not in keys]
    skipped += [headings[j] for j in rest if j not in fields and j not in keys and headings[j] != "_value"]
    members: dict[tuple[str, ...], list[int]] = {}
    for i, row in enumerate(rows):
        members.setdefault(tuple(row.cells[j] for j in keys), []).append(i)
    for cells, own in members.items():
        tags = dict(zip((headings[j] for j in keys), cells, strict=True))
        if not annotated:
            tags = {"_measurement": tags.pop("name", ""), **parse_tags(tags.pop("tags", "")), **tags}
        if "_value" in headings and not fields:
            skipped.append(tags.get("_field", "_value"))
        for j in fields:
            texts = [_BOOLEANS.get(rows[i].cells[j].lower(), rows[i].cells[j]) for i in own]
            values = reader.parse(texts, _place(block, own, j), sheet.notes, sheet.delimiter)
            read = ~np.isnan(values)
            named = tags if headings[j] == "_value" else {**tags, "_field": headings[j]}
            yield Series(named, micros[own][read].tolist(), values[read].tolist())


def _place(block: Block, rows: list[int], column: int) -> Callable[[int], str]:
    return lambda i: block.at(rows[i], [column])


def _annotation(part: _Part, kind: str, column: int) -> str:
    return "".join(part.annotations.get(kind, [])[column : column + 1])


def _is_field(part: _Part, column: int, reader: CellReader) -> bool:
    """After a pivot, and in version 1, each field has a column. Without annotations, those hold the numbers."""
    headings, datatype = part.header.cells, _annotation(part, "#datatype", column)
    if "_value" in headings:
        return headings[column] == "_value" and datatype in ("", *_NUMERIC)
    if datatype:
        return datatype in _NUMERIC and _annotation(part, "#group", column) != "true"
    if headings[column] in ("name", "tags") or is_sure_id(headings[column]):
        return False
    kind = column_kind(part.rows, column, reader)
    return kind in (Kind.NUMBER, Kind.MISSING) or part.rows[0].cells[column].lower() in _BOOLEANS


def _is_tag(part: _Part, column: int) -> bool:
    """Version 1 writes the tags in columns of their own unless the query groups by them."""
    headings = part.header.cells
    if "tags" in headings and part.rows[0].cells[headings.index("tags")]:
        return headings[column] in ("name", "tags")
    return headings[column] != "_value"


def _keys_by_content(block: Block, micros: Micros, words: list[int], numbers: list[int]) -> list[int]:
    """A tag can be a number, such as a core's, and a field can be text, such as an uptime in words."""
    codes = {j: block.coded(j).codes for j in (*words, *numbers)}

    def distinct(columns: list[int], *more: Micros) -> int:
        return int(np.unique([np.zeros_like(micros), *more, *(codes[j] for j in columns)], axis=1).shape[1])

    keys, rows = list(words), len(micros)
    for j in words if len(np.unique(micros)) >= _LEAST_TIMES else ():
        others = [other for other in keys if other != j]
        if 2 * distinct([j]) > rows and distinct(others, micros) == distinct(keys, micros):
            keys = others
    for j in sorted(numbers, key=lambda j: distinct([j]))[:-1]:
        if (collisions := rows - distinct(keys, micros)) < max(rows // 10, _LEAST_TIMES):
            break
        # A field would not keep its value from one time to the next.
        lasting = _LEAST_TIMES * distinct([*keys, j]) <= 2 * rows and labels.could_be_ids(block.coded(j).distinct)
        if lasting and rows - distinct([*keys, j], micros) <= collisions / 2:
            keys.append(j)
    return sorted(keys)


def _with_steady_numbers(block: Block, micros: Micros, keys: list[int], numbers: list[int]) -> list[int]:
    """The keys, and each column of whole numbers that never changes within a series, or that parts one into several.

    A tag need not be what tells two rows at one time apart: an interface's index goes with its name, and ports may be
    polled at different times. Then more series have a steady step with the column than without it. One column always
    stays a field.
    """

    def series_by(columns: list[int]) -> NDArray[np.intp]:
        cells = [np.zeros_like(micros), *(block.coded(j).codes for j in columns)]
        return np.asarray(np.unique(cells, axis=1, return_inverse=True)[1]).ravel()

    keys, rest = list(keys), sorted((j for j in numbers if j not in keys), key=lambda j: len(block.coded(j).distinct))
    for j in rest[:-1]:
        cells, before, after = block.coded(j).distinct, series_by(keys), series_by([*keys, j])
        if not all(map(_WHOLE.fullmatch, cells)) or len(micros) < _LEAST_TIMES * (after.max() + 1):
            continue
        if after.max() == before.max() or _count_polled(micros, after) > _count_polled(micros, before):
            keys.append(j)
    return sorted(keys)


def _count_polled(micros: Micros, series: NDArray[np.intp]) -> int:
    """The series whose times come at a steady step through most of the span, and not in runs or at random."""
    import pandas as pd

    steps = pd.Series(micros).sort_values().groupby(pd.Series(series)).diff().sort_index()
    usual = steps.groupby(series).transform("median")
    steady = usual.where((steps - usual).abs() < usual / 4).groupby(series)
    long_enough = np.bincount(series) >= _LEAST_TIMES
    return int((long_enough & (steady.sum() >= _MOST_OF_THE_SPAN * np.ptp(micros))).sum())


def _times(block: Block, column: int, options: ReadOptions) -> Micros:
    times = block.coded(column)

    def where(i: int) -> str:
        return block.at(times.first_row(i), [column])

    if all(time.isdecimal() and len(time) <= 19 for time in times.distinct):
        return np.array([min(unix_micros(int(time)), 2**62) for time in times.distinct], np.int64)[times.codes]
    stamps = labels.read_labels(times.distinct, where, options, [], "time").stamps
    if stamps is None:
        raise InputError(f"{where(0)}: {quoted(times[0])} is not a time; export the table again")
    return stamps.micros[times.codes]
