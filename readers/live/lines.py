"""Readings from a feed: InfluxDB's line protocol, Telegraf's JSON, a table with a time on each line, or tuples."""

import json
import math
import re
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from difflib import get_close_matches
from typing import Any, NamedTuple

from readers.cells import CellReader, RunningCells
from readers.errors import InputError
from readers.exports.line_protocol import LineJoiner, Point, forget_keys, parse_line
from readers.limits import MAX_LINE
from readers.live.table import LiveTable
from readers.table import ReadOptions
from readers.tables.objects import cell_of
from readers.text import feed_encoding
from readers.times.dates import micros_of
from readers.times.stamps import LATEST
from readers.wording import listed, quoted

Key = tuple[tuple[str, str], ...]
"""A series' tags, in the order of their names."""
_JSON = re.compile(r"\s*(\{|\[\s*([]{]|$))")
"""The start of an object, or of a list of them. A table may begin with a bracket too, as in "[Time],[Load]"."""
_MOST_FIELDS = 1000
_FIELDS_SHOWN = 5
_FORGET_EVERY = 2**18
"""Lines."""


class Reading(NamedTuple):
    series: Key
    micros: int
    value: float
    """NaN says that there is none."""


class LineReader:
    """A line that cannot be read is handed to `refuse` with its cause, and skipped."""

    def __init__(
        self, options: ReadOptions, fields: Collection[str], refuse: Callable[[str], None], needs_header: bool = False
    ) -> None:
        """Only the `fields` are kept, if any are named. With `needs_header`, a table without one is refused."""
        self._options = options
        self._fields = frozenset(fields)
        self._refuse = refuse
        self.needs_header = needs_header
        self._markers = frozenset(CellReader(options).numbers)
        self._cells = RunningCells(options, refuse)
        self._joiner = LineJoiner()
        self._table: LiveTable | None = None
        self._taken = 0
        self._numeric: set[str] = set()
        """The numeric fields that have come: all that are wanted, and some of the others."""
        self.has_points = False
        """Whether line protocol or JSON has come. Any other line is then a bad one, and not part of a table."""

    def absent_fields(self) -> str:
        """A line on the named fields that have not come, or nothing."""
        if not self._numeric or not (absent := sorted(self._fields - self._numeric)):
            return ""
        near = get_close_matches(absent[0], self._numeric, _FIELDS_SHOWN, 0)
        return f"no reading has the field {listed(absent)} (--field); those that came include {listed(near)}"

    def payload(self, content: bytes) -> list[Reading]:
        """A whole message: one or many lines, or one JSON document on several."""
        text = content.decode(feed_encoding(content, self._options.encoding), "replace").strip()
        lines = re.split("\r\n?|\n", text)
        is_one_document = _JSON.match(text) and not lines[0].rstrip().endswith("}")
        self.has_points = False
        return [one for line in ([text] if is_one_document else lines) for one in self.take(line)] + self.finish()

    def take(self, item: object) -> list[Reading]:
        """A line, or from Python (time, series, value) or (time, {series: value})."""
        if not isinstance(item, str):
            return self._readings(self._tuple(item))
        self._taken += 1
        if not self._taken % _FORGET_EVERY:
            forget_keys()
        if len(item) > MAX_LINE:
            self._refuse(f"a line has over {MAX_LINE:,} characters")
            return []
        return [one for line in self._joiner.take(item) for one in self._readings(self._line(line))]

    def finish(self) -> list[Reading]:
        """The readings that were held back for lines that will not come."""
        found = [one for line in self._joiner.finish() for one in self._readings(self._line(line))]
        return found + self._readings(self._end_of_table())

    def _readings(self, points: Iterable[Point]) -> list[Reading]:
        found = []
        try:
            for point in points:
                micros = time.time_ns() // 1000 if point.micros is None else point.micros
                if not 0 <= micros < LATEST:
                    raise InputError("a point's time is before 1970 or after 2100")
                for name, value in point.fields.items():
                    if not isinstance(value, int | float):
                        continue
                    if self._fields and (name in self._fields or len(self._numeric) < _MOST_FIELDS):
                        self._numeric.add(name)
                    if not self._fields or name in self._fields:
                        number = float(value) if abs(value) < 1e308 and value not in self._markers else math.nan
                        found.append(Reading(tuple(sorted({**point.tags, "_field": name}.items())), micros, number))
        except InputError as error:
            self._refuse(str(error))
            return []
        return found

    def _tuple(self, item: Any) -> Iterator[Point]:
        parts = item if isinstance(item, tuple | list) else ()
        if len(parts) != 3 and not (len(parts) == 2 and hasattr(parts[1], "items")):
            raise InputError(f"{quoted(repr(item))} is not (time, series, value) or (time, {{series: value}})")
        named = [(_text(name), value) for name, value in ([parts[1:]] if len(parts) == 3 else parts[1].items())]
        fields = {name: self._number(value, name) for name, value in named}
        yield Point({}, fields, micros_of(parts[0], self._options.day_first))

    def _number(self, value: object, series: str) -> float:
        if isinstance(value, float) and not math.isinf(value):
            return value
        return self._cells.value(cell_of(value, self._cells.decimal), series)

    def _line(self, line: str) -> Iterator[Point]:
        """Until a table's layout is known, a line may be of any format."""
        if self._table and self._table.has_begun:
            yield from self._table.take(line)
        elif points := self._points(line):
            # A table's title may look like a point, as "Export step=300" does, but not like one with a time.
            if points[0].micros is not None:
                self.has_points = True
                yield from self._end_of_table()
            yield from points
        elif not self.has_points:
            self._table = self._table or LiveTable(self._options, self._refuse, self.needs_header)
            yield from self._table.take(line)

    def _points(self, line: str) -> list[Point]:
        if _JSON.match(line):
            return _telegraf(line, self._options.day_first)
        try:
            point = parse_line(line, "")
        except InputError:
            if self.has_points:
                raise InputError(f"{quoted(line.strip())} is neither line protocol nor JSON") from None
            return []
        return [point] if point else []

    def _end_of_table(self) -> Iterable[Point]:
        table, self._table = self._table, None
        return table.finish() if table else ()


def _telegraf(text: str, day_first: bool | None) -> list[Point]:
    """One metric, or a batch of them."""

    def point(metric: Any) -> Point:
        tags, stamp = {"_measurement": metric["name"], **(metric.get("tags") or {})}, metric.get("timestamp")
        return Point(
            {_text(key): _text(value) for key, value in tags.items()},
            {_text(key): value for key, value in metric["fields"].items()},
            None if stamp is None else micros_of(stamp, day_first),
        )

    try:
        document = json.loads(text)
        return list(map(point, document if isinstance(document, list) else document.get("metrics", [document])))
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{quoted(text)} is not Telegraf's JSON, with name, tags, fields and timestamp") from None


def _text(value: object) -> str:
    """JSON can spell half a character, which no file can hold."""
    return str(value).encode("utf-8", "replace").decode()
