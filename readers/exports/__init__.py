"""What monitoring systems export. Each reader returns None for a text that is not in its format."""

import json
import re
from typing import Any

from readers.errors import InputError
from readers.exports import cloudwatch, graphite, influx_csv, line_protocol, prometheus, rrdtool, zabbix
from readers.table import ReadOptions, Table

_JSON = re.compile(r'\s*(\[\s*)?\{\s*("[^"\n]*"\s*:|about:)')
_COMMENTS = re.compile(r"(?:\s*+(?:#|//).*+\n)++")
_SPACE = re.compile(r"\s*")
_FENCED = re.compile(r"\s*```\w*[ \t]*\n(.*)```\s*", re.DOTALL)


def read_export(text: str, name: str, options: ReadOptions) -> Table | None:
    """None for a plain table. A file that the options describe as one is never taken for an export."""
    if options.layout or options.long_columns:
        return None
    if fenced := _FENCED.fullmatch(text):
        text = "\n" + fenced[1]
    comments = _COMMENTS.match(text)
    if comments and _JSON.match(text, comments.end()):
        text = "\n" * comments[0].count("\n") + text[comments.end() :]
    if not _JSON.match(text):
        readers = (rrdtool.read_xml, rrdtool.read_fetch, influx_csv.read, line_protocol.read)
        return next(filter(None, (read(text, name, options) for read in readers)), None)
    documents = _documents(rrdtool.as_json(text), name)
    for read in (prometheus.read, rrdtool.read_json, cloudwatch.read, graphite.read, zabbix.read):
        if table := read(documents, name, options):
            return table
    raise InputError(
        f"{name} is JSON, but not from Prometheus, CloudWatch, Graphite, rrdtool or Zabbix; export the table as CSV"
    )


def _documents(text: str, name: str) -> list[Any]:
    """One, or several in a row: a record a line, or replies appended to one file."""
    decoder, documents, position = json.JSONDecoder(), [], 0
    try:
        while (space := _SPACE.match(text, position)) and space.end() < len(text):
            document, position = decoder.raw_decode(text, space.end())
            documents.append(document)
    except json.JSONDecodeError as error:
        place = f"{name}, line {error.lineno}, column {error.colno}"
        raise InputError(f"{place}: the JSON is damaged or cut short ({error.msg}); export it again") from None
    except (RecursionError, ValueError):
        raise InputError(f"{name}: the JSON is nested too deeply, or has a number that is too long") from None
    return documents
