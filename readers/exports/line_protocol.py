"""InfluxDB's line protocol: measurement,tag=value field=1.5,other=2i 1700000000000000000."""

import re
from dataclasses import dataclass
from functools import lru_cache

from readers.errors import InputError
from readers.exports.series import Series, Tags, table_of
from readers.table import ReadOptions, Table
from readers.times.stamps import unix_micros
from readers.wording import listed, quoted

NAME_KEYS = ("_field", "_measurement")

_NAME = r"(?:[^\\, =]|\\.)++"
_STRING = r'"(?:[^\\"]|\\.)*+"'
_FIELD = rf"({_NAME})=({_STRING}|[^, \"]++)"
_LINE = re.compile(
    rf"(?P<key>(?:[^\\, ]|\\.)++(?:,{_NAME}=(?:[^\\, ]|\\.)++)*+) +(?P<fields>{_FIELD}(?:,{_FIELD})*+)"
    r"(?: +(?P<time>-?\d{1,19}))?"
)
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


@dataclass(frozen=True)
class Point:
    tags: Tags
    """With the measurement under "_measurement"."""
    fields: dict[str, float | None]
    """None for a string. Booleans are 1 and 0."""
    micros: int | None
    """The Unix time, or None if the line leaves it to whoever receives it."""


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
    top = [line for line in map(str.strip, text[:_FIRST_CHARACTERS].split("\n")) if not _NO_POINT.match(line)][:2]
    # A table's title may look like a point, as "Export step=300" does.
    if not top or not (all(map(_LINE.fullmatch, top)) or ((one := _LINE.fullmatch(top[0])) and one["time"])):
        return None
    series: dict[tuple[str, ...], Series] = {}
    strings: dict[str, None] = {}
    for number, line in enumerate(text.split("\n"), 1):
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
