"""Readings from lines of text: InfluxDB's line protocol, Telegraf's JSON, or CSV with one time on each line."""

import csv
import json
import math
import re
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

from readers.errors import InputError
from readers.exports.line_protocol import parse_line
from readers.table import ReadOptions
from readers.times.dates import micros_of
from readers.times.stamps import LATEST
from readers.wording import quoted

Key = tuple[tuple[str, str], ...]
"""A series' tags, in the order of their names."""

LONGEST_LINE = 2**22
_GAPS = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none", "u"}
_TIME_HEADINGS = ("time", "_time", "timestamp", "datetime", "date")
_VALUE_HEADINGS, _ROWS_TO_TELL = ("value", "_value"), 3
_NUMBER = re.compile(r"[-+]?(\d++\.?\d*+|\.\d+)([eE][-+]?\d+)?")


class Reading(NamedTuple):
    series: Key
    micros: int
    value: float
    """NaN says that there is none."""


def _delimiter_of(line: str, usual: str) -> str:
    """Beside semicolons or tabs, commas are likelier to be decimal marks."""
    return next((mark for mark in "\t;," if mark in line), usual)


def _text(value: object) -> str:
    """JSON can spell half a character, which no file can hold."""
    return str(value).encode("utf-8", "replace").decode()


class LineReader:
    """A line that cannot be read is handed to `refuse` with its cause, and skipped."""

    def __init__(
        self, options: ReadOptions, fields: Collection[str], refuse: Callable[[str], None], tables: bool = True
    ) -> None:
        self._data, self._fields, self._refuse = options, frozenset(fields), refuse
        self._gaps = _GAPS | {marker.lower() for marker in options.missing or () if isinstance(marker, str)}
        self._markers = {marker for marker in options.missing or () if not isinstance(marker, str)}
        self._tables, self._header, self._delimiter = tables, list[str](), self._data.delimiter or ","
        self._tag_columns: list[int] | None = None
        self._has_rows, self._rows = False, list[tuple[int, list[str]]]()
        """A table's first rows wait until they show its layout."""

    def payload(self, content: bytes) -> list[Reading]:
        """A message of one or many lines, or one JSON document on several."""
        text = content.decode("utf-8-sig", "replace").strip()
        lines = text.split("\n")
        is_one_document = text.startswith(("{", "[")) and not lines[0].rstrip().endswith("}")
        return self.take(text) if is_one_document else [reading for line in lines for reading in self.take(line)]

    def take(self, item: object) -> list[Reading]:
        """A line, or from Python (time, series, value) or (time, {series: value})."""
        try:
            found = list(self._line(item.strip()) if isinstance(item, str) else self._tuple(item))
        except InputError as error:
            self._refuse(str(error))
            return []
        if self._markers:
            return [one._replace(value=math.nan) if one.value in self._markers else one for one in found]
        return found

    def _tuple(self, item: Any) -> Iterator[Reading]:
        parts = item if isinstance(item, tuple | list) else ()
        if len(parts) != 3 and not (len(parts) == 2 and hasattr(parts[1], "items")):
            raise InputError(f"{quoted(repr(item))} is not (time, series, value) or (time, {{series: value}})")
        micros = micros_of(parts[0], self._data.day_first)
        for name, value in [parts[1:]] if len(parts) == 3 else parts[1].items():
            yield Reading((("_field", _text(name)),), micros, self._number(str(value)))

    def _line(self, line: str) -> Iterator[Reading]:
        if len(line) > LONGEST_LINE:
            raise InputError(f"a line has over {LONGEST_LINE:,} characters")
        if line.startswith(("{", "[")):
            return self._json(line)
        if self._has_rows and line and not line.startswith("#"):
            return self._table_line(line)
        try:
            point = parse_line(line, "")
        except InputError:
            if not self._tables:
                raise InputError(f"{quoted(line)} is neither line protocol nor JSON") from None
            return self._table_line(line)
        if point is None:
            return iter(())
        self._tables = False
        return self._point(point.tags, point.fields, point.micros)

    def _point(self, tags: Mapping[str, str], fields: Mapping[str, Any], micros: int | None) -> Iterator[Reading]:
        micros = time.time_ns() // 1000 if micros is None else micros
        if not 0 <= micros < LATEST:
            raise InputError("a point's time is before 1970 or after 2100")
        for name, value in fields.items():
            if isinstance(value, int | float) and (not self._fields or name in self._fields):
                finite = float(value) if abs(value) < 1e308 else math.nan
                yield Reading(tuple(sorted({**tags, "_field": name}.items())), micros, finite)

    def _json(self, text: str) -> Iterator[Reading]:
        try:
            document = json.loads(text)
            for metric in document if isinstance(document, list) else document.get("metrics", [document]):
                named = {"_measurement": metric["name"], **(metric.get("tags") or {})}
                tags = {_text(key): _text(value) for key, value in named.items()}
                stamp = metric.get("timestamp")
                yield from self._point(
                    tags,
                    {_text(key): value for key, value in metric["fields"].items()},
                    None if stamp is None else micros_of(stamp),
                )
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise InputError(f"{quoted(text)} is not Telegraf's JSON, with name, tags, fields and timestamp") from None

    def _table_line(self, line: str) -> Iterator[Reading]:
        if not self._has_rows and self._is_header(line):
            return
        cells, header, clock = self._cells(line), self._header, self._time_column()
        if len(cells) != len(header):
            raise InputError(f"{quoted(line)} has {len(cells)} cells, and the header {len(header)}")
        self._rows.append((micros_of(cells[clock], self._data.day_first), cells))
        self._has_rows, others = True, [n for n in range(len(cells)) if n != clock and header[n]]
        if self._tag_columns is None:
            self._tag_columns = self._find_tag_columns(others)
        while self._rows and self._tag_columns is not None:
            micros, cells = self._rows.pop(0)
            fields = {header[n]: self._number(cells[n]) for n in others if n not in self._tag_columns}
            yield from self._point({header[n]: cells[n] for n in self._tag_columns}, fields, micros)

    def _find_tag_columns(self, columns: list[int]) -> list[int] | None:
        """Those that name the series of a long table. None while a word in one may yet be a bad cell."""
        named = [n for n in columns[:-1] if not any(self._is_number(cells[n]) for _, cells in self._rows)]
        if self._data.layout == "wide":
            return []
        if self._data.layout == "long" or (len(columns) == 2 and self._header[columns[1]].lower() in _VALUE_HEADINGS):
            return named or columns[:-1]
        return None if named and len(self._rows) < _ROWS_TO_TELL else named

    def _is_header(self, line: str) -> bool:
        """Until a line of readings has come, the header is the other line with the most names."""
        before, self._delimiter = self._delimiter, self._data.delimiter or _delimiter_of(line, self._delimiter)
        cells = self._cells(line)
        if len(cells) > 1 and cells[self._time_column() if len(cells) == len(self._header) else 0][:1].isdigit():
            self._header = self._header or ["time", *map(str, range(len(cells) - 1))]
            return False
        if sum(map(bool, cells)) <= max(sum(map(bool, self._header)), len(cells) < 2):
            self._delimiter = before
            raise InputError(f"{quoted(line)} is not line protocol, JSON or a line of the table")
        self._header = cells
        if "\N{REPLACEMENT CHARACTER}" in line:
            self._refuse("the header is not UTF-8, so some names are garbled. Give --encoding")
        return True

    def _time_column(self) -> int:
        headings = [heading.lower() for heading in self._header]
        return next((headings.index(name) for name in _TIME_HEADINGS if name in headings), 0)

    def _cells(self, line: str) -> list[str]:
        try:
            return [cell.strip() for cell in next(csv.reader([line], delimiter=self._delimiter[0]))]
        except (csv.Error, ValueError) as error:
            raise InputError(f"{quoted(line)} is not CSV: {error}") from None

    def _is_number(self, cell: str) -> bool:
        return cell.lower() in self._gaps or _NUMBER.fullmatch(self._with_a_point(cell)) is not None

    def _with_a_point(self, cell: str) -> str:
        has_comma = self._data.decimal == "," or (self._data.decimal is None and self._delimiter == ";")
        return cell.replace(",", ".") if has_comma else cell

    def _number(self, cell: str) -> float:
        """A cell that is no number costs only itself, and not the rest of its line."""
        if not self._is_number(cell):
            self._refuse(f"{quoted(cell)} is not a number")
            return math.nan
        return math.nan if cell.lower() in self._gaps else float(self._with_a_point(cell))
