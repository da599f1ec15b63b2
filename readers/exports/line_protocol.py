"""InfluxDB's line protocol: measurement,tag=value field=1.5,other=2i 1700000000000000000."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, islice

from readers.errors import InputError
from readers.exports.series import Series, Tags, table_of
from readers.table import ReadOptions, Table
from readers.times.stamps import unix_micros
from readers.wording import listed, quoted

NAME_KEYS = ("_field", "_measurement")

_NAME = r"(?:[^\\, =]|\\.)++"
_OPEN_STRING = r'"(?:[^\\"]|\\[\s\S])*+'
_STRING = _OPEN_STRING + '"'
_FIELD = rf"({_NAME})=({_STRING}|[^, \"]++)"
_KEY = rf"(?:[^\\, ]|\\.)++(?:,{_NAME}=(?:[^\\, ]|\\.)++)*+"
_LINE = re.compile(rf"(?P<key>{_KEY}) +(?P<fields>{_FIELD}(?:,{_FIELD})*+)(?: +(?P<time>-?\d{{1,19}}))?")
_UNFINISHED = re.compile(rf"\s*(?!#){_KEY} +(?:{_FIELD},)*+{_NAME}={_OPEN_STRING}\\?")
_FIELDS = re.compile(_FIELD)
_PART = re.compile(r"(?:[^\\,]|\\.)+")
_TAG = re.compile(r"((?:[^\\=]|\\.)+)=(.*)")
_ESCAPED = re.compile(r"\\([, =\\])")
_NUMBER = re.compile(r"-?\d+i|\d+u|[-+]?(\d++\.?\d*+|\.\d+)([eE][-+]?\d+)?")
_BOOLEANS = dict.fromkeys(("t", "T", "true", "True", "TRUE"), 1.0) | dict.fromkeys(
    ("f", "F", "false", "False", "FALSE"), 0.0
)
_NO_POINT = re.compile(r"#|CREATE DATABASE |$")
"""Comments, and the statement with which `influx_inspect export` begins."""
_FIRST_CHARACTERS = 100_000
_MOST_LINES = 200
"""Of one point."""


@dataclass(frozen=True)
class Point:
    tags: Tags
    """With the measurement under "_measurement"."""
    fields: Mapping[str, float | None]
    """None for a string. Booleans are 1 and 0."""
    micros: int | None
    """The Unix time, or None if the line leaves it to whoever receives it."""


class LineJoiner:
    """A string field may hold newlines, as a router's description does. This puts such a point on one line again."""

    def __init__(self) -> None:
        self._start = ""
        self._lines = 0

    def take(self, line: str) -> list[str]:
        """The lines that this one completes."""
        if not self._start and '"' not in line:
            return [line]
        done = []
        # A whole point shows that the string was never closed. The damaged point must not take others with it.
        if self._start and (self._lines >= _MOST_LINES or ((whole := _LINE.fullmatch(line.strip())) and whole["time"])):
            done = self.finish()
        self._start, self._lines = f"{self._start}\n{line}" if self._start else line, self._lines + 1
        return done if _UNFINISHED.fullmatch(self._start) else done + self.finish()

    def finish(self) -> list[str]:
        rest, self._start, self._lines = self._start, "", 0
        return [rest] if rest else []


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each point or comment, with the number of its first line."""
    joiner, number = LineJoiner(), 1
    for lines in chain(map(joiner.take, text.split("\n")), iter(joiner.finish, [])):
        for line in lines:
            yield number, line
            number += 1 + line.count("\n")


def parse_line(line: str, where: str) -> Point | None:
    """None for a comment or an empty line. `where` names the line in a message."""
    line = line.strip()
    if _NO_POINT.match(line):
        return None
    if (match := _LINE.fullmatch(line)) is None:
        raise InputError(
            f"{where}: {quoted(line)} is not line protocol (measurement,tag=value field=1.5 time); correct or remove it"
        )
    fields = {_unescaped(key): _value(text, where) for key, text in _FIELDS.findall(match["fields"])}
    return Point(_key(match["key"]), fields, None if match["time"] is None else unix_micros(int(match["time"])))


def parse_tags(text: str) -> dict[str, str]:
    """From key=value,key=value."""
    pairs = (match.groups() for part in _PART.findall(text) if (match := _TAG.fullmatch(part)))
    return {_unescaped(key): _unescaped(value) for key, value in pairs}


def forget_keys() -> None:
    """Parsed tags are kept for the next line of their series. In a feed, many series never have one."""
    _key.cache_clear()


@lru_cache(maxsize=2**16)
def _key(text: str) -> Tags:
    measurement = _PART.findall(text)[0]
    return {"_measurement": _unescaped(measurement), **parse_tags(text[len(measurement) :])}


def _unescaped(text: str) -> str:
    return _ESCAPED.sub(r"\1", text) if "\\" in text else text


def _value(text: str, where: str) -> float | None:
    if _NUMBER.fullmatch(text):
        return float(text.rstrip("iu"))
    if text[0] == '"' or text in _BOOLEANS:
        return _BOOLEANS.get(text)
    raise InputError(f"{where}: {quoted(text)} is not a number, a boolean or a quoted string; correct it")


def read(text: str, name: str, options: ReadOptions) -> Table | None:
    lines = (line.strip() for _, line in _statements(text[:_FIRST_CHARACTERS]))
    top = list(islice((line for line in lines if not _NO_POINT.match(line)), 2))
    # A table's title may look like a point, as "Export step=300" does.
    if not top or not (all(map(_LINE.fullmatch, top)) or ((one := _LINE.fullmatch(top[0])) and one["time"])):
        return None
    series: dict[tuple[str, ...], Series] = {}
    strings: dict[str, None] = {}
    for number, line in _statements(text):
        if (point := parse_line(line, where := f"{name}, line {number}")) is None:
            continue
        if point.micros is None:
            raise InputError(f"{where}: the point has no time; export the points with their timestamps")
        for field, value in point.fields.items():
            if value is None:
                strings[field] = None
                continue
            key = (field, *point.tags, *point.tags.values())
            own = series.get(key) or series.setdefault(key, Series({**point.tags, "_field": field}))
            own.micros.append(point.micros)
            own.values.append(value)
    notes = ["InfluxDB line protocol", *([f"text fields skipped ({listed(list(strings))})"] if strings else [])]
    return table_of(series.values(), name, notes, options, NAME_KEYS)
