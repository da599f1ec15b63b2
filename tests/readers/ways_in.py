"""What must hold of every text that the tests read as a table. The `read` fixture checks it each time."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from readers.errors import InputError
from readers.formats import read_table
from readers.live.lines import LineReader
from readers.text import read_text
from readers.times.dates import micros_of


def from_lines(text, options, refuse):
    reader = LineReader(options, (), refuse)
    return [reading for line in text.split("\n") for reading in reader.take(line)] + reader.finish()


def from_a_message(text, options, refuse):
    return LineReader(options, (), refuse).payload(text.encode("utf-8-sig"))


def assert_a_feed_reads_the_same(path, options, table):
    """Each series of a file that has a date on each line is a series of the feed, at the same times."""
    by_line = table.turned or "from a long table" in table.note
    is_text = "line protocol" in table.note or ("-separated" in table.note and by_line)
    if not is_text or "unpacked" in table.note or not re.match(r"\d{4}-\d\d-\d\d", (table.column_labels or [""])[0]):
        return
    # A feed keeps each reading's own time, where a file's may be moved.
    moved = re.search("grid|clocks|replaced", table.note)
    for way_in in (from_lines, from_a_message):
        series, refused = defaultdict(dict), []
        for key, micros, value in way_in(read_text(path, options.encoding), options, refused.append):
            if not np.isnan(value):
                series[key][len(series[key]) if moved else micros] = value
        for row in table.values:
            read = np.flatnonzero(~np.isnan(row))
            if moved:
                assert any(set(row[read]) <= set(one.values()) for one in series.values()), (
                    refused[:3],
                    list(series)[:3],
                )
            elif len(read):
                assert {micros_of(table.column_labels[j]): row[j] for j in read} in series.values(), (
                    refused[:3],
                    list(series)[:3],
                )


def assert_the_advice_helps(path, options, refusal):
    """No value that a refusal advises may bring the same refusal."""
    for key, values in re.findall(r"set data\.(\w+) to ((?:true|false|'\S+'| or |to |for ids, or to )+)", refusal):
        for spelled in re.findall(r"true|false|'\S+'", values) if hasattr(options, key) else ():
            setting = {"true": True, "false": False}.get(spelled, spelled.strip("'"))
            try:
                read_table(path, replace(options, **{key: setting}))
            except InputError as error:
                assert str(error) != refusal
