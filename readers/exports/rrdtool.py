"""What `rrdtool fetch` and `rrdtool xport` print: a row of values for each time."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from readers import labels, limits
from readers.cells import CellReader
from readers.errors import InputError
from readers.metric_types import UNKNOWN
from readers.table import ReadOptions, Table
from readers.tables.block import Block
from readers.tables.sheet import Row, Sheet, clean_text
from readers.tables.timeline import arrange
from readers.wording import counted, quoted

_FETCH = re.compile(
    r"(?:^|\n)(?P<names>[^\n:]+)\n\s*\d{9,10}:[ \t]+(?:-?\d[.,]\d+e[-+]\d+|-?nan|-?[\d.,]+\s)", re.IGNORECASE
)
_XML = re.compile(r"\s*(?:<\?xml[^>]*>)?(?P<body>\s*(?:<!--[^>]*>\s*|<!DOCTYPE [^>]*>\s*)*<(?P<root>xport|rrd)>)")
_FIRST_CHARACTERS = 100_000
_XML_LEGEND = re.compile(r"(?<=<entry>).*?(?=</entry>)")
_BARE_AMPERSAND = re.compile(r"&(?!(?:amp|lt|gt|quot|apos|#\d+|#x[\da-fA-F]+);)")
_JSON_LEGEND = re.compile(r'^ {6}"(.*)"(,?)$', re.MULTILINE)
"""Only legends are indented this far."""
_OLD_KEYS = re.compile(r"^(\s*\{?\s*)(about|meta|start|step|end|legend|data):", re.MULTILINE)
_OLD_STRING = re.compile(r"'([^'\n]*)'")


def read_fetch(text: str, name: str, options: ReadOptions) -> Table | None:
    found = (
        _FETCH.search(text[:_FIRST_CHARACTERS]) if re.search(r"(?m)^ *\d{9,10}:", text[:_FIRST_CHARACTERS]) else None
    )
    if found is None:
        return None
    top = text.count("\n", 0, found.start("names")) + 1
    names = clean_text(found["names"]).split()
    limits.check_text_cells(text.count("\n") * (len(names) + 1), name)
    lines = enumerate(text.split("\n")[top:], top + 1)
    rows = [Row(number, line.replace(":", " ", 1).split()) for number, line in lines if line.strip()]
    return _table(Sheet(name, rows, ["rrdtool fetch"], " "), names, options)


def read_xml(text: str, name: str, options: ReadOptions) -> Table | None:
    if (found := _XML.match(text)) is None:
        return None
    if found["root"] == "rrd":
        raise InputError(f"{name} is a dump of a whole database; export one archive with `rrdtool fetch` or `xport`")
    from xml.etree import ElementTree

    limits.check_text_cells(text.count("<v"), name)
    try:
        # From the root on: a document type could declare entities, and the text is decoded already.
        body = _XML_LEGEND.sub(_escaped_legend, text[found.start("root") - 1 :])
        root = ElementTree.fromstring("\n" * text.count("\n", 0, found.end()) + body)
    except ElementTree.ParseError as error:
        raise InputError(f"{name}: the XML is damaged or cut short ({error}); export it again") from None
    meta: dict[str, Any] = {key: root.findtext(f"meta/{key}") for key in ("start", "end", "step")}
    meta["legend"] = [entry.text or "" for entry in root.iterfind("meta/legend/entry")]
    # With --enumds the values are <v0>, <v1> and so on. <t> comes first, where it is given.
    return _xport(meta, [[cell.text for cell in row] for row in root.iterfind("data/row")], name, options)


def _escaped_legend(entry: re.Match[str]) -> str:
    """rrdtool writes a legend as it was given, without escaping it."""
    return _BARE_AMPERSAND.sub("&amp;", entry[0]).replace("<", "&lt;")


def as_json(text: str) -> str:
    """Before 1.5, `xport --json` wrote JavaScript, with bare keys and single quotes. No version escapes a legend."""
    if re.match(r"\s*\{\s*about:", text):
        return _OLD_STRING.sub(r'"\1"', _OLD_KEYS.sub(r'\1"\2":', text))
    if re.match(r'\s*\{ "about": "RRDtool', text):
        return _JSON_LEGEND.sub(lambda line: json.dumps(line[1]) + line[2], text)
    return text


def read_json(documents: list[Any], name: str, options: ReadOptions) -> Table | None:
    first = documents[0]
    if not (isinstance(first, dict) and isinstance(first.get("meta"), dict) and "legend" in first["meta"]):
        return None
    if len(documents) > 1:
        raise InputError(f"{name} holds several exports; name all the series in one `rrdtool xport`")
    return _xport(first["meta"], first.get("data"), name, options)


def _xport(meta: dict[str, Any], data: Any, name: str, options: ReadOptions) -> Table:
    try:
        names = [clean_text(entry).strip() or f"column {j}" for j, entry in enumerate(meta["legend"], 1)]
        cells = [["" if cell is None else str(cell).strip() for cell in row] for row in data]
        if cells and len(cells[0]) == len(names):
            start, end, step = (int(meta[key]) for key in ("start", "end", "step"))
            # A row is dated by the end of its interval. Some versions give the first one's beginning as the start.
            start += step * (end - start == len(cells) * step)
            cells = [[str(start + i * step), *row] for i, row in enumerate(cells)]
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(f"{name} lacks the start, end, step, legend or data of an export; export it again") from None
    return _table(Sheet(name, [Row(i, row) for i, row in enumerate(cells, 1)], ["rrdtool xport"]), names, options)


def _table(sheet: Sheet, names: Sequence[str], options: ReadOptions) -> Table:
    rows, notes = sheet.rows, sheet.notes
    if not rows or not names:
        raise InputError(f"{sheet.name} holds no values; check the range of time")
    for row in rows:
        if len(row.cells) != len(names) + 1:
            raise InputError(f"{sheet.at(row)} has {counted(len(row.cells) - 1, 'value')} for {len(names)} series")
        if not row.cells[0].isdecimal():
            raise InputError(f"{sheet.at(row)}: {quoted(row.cells[0])} is not a Unix time; correct or remove it")
    block = Block(sheet, None, rows, list(range(len(names) + 1)))
    values = block.values(block.columns[1:], CellReader(options))
    times = labels.read_labels(block.column(0), lambda i: sheet.at(rows[i]), options, notes, "time (s)")
    series = labels.Keys(tuple(names), False, lambda j: f"{sheet.name}, series {j + 1}")
    table = arrange(values, times, series, "time", sheet.name, notes, options)
    # rrdtool stores a counter as its rate, under the counter's name.
    return replace(table, declared_types=dict.fromkeys(names, UNKNOWN))
