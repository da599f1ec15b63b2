"""Tables with one row per series, or one row per time."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from readers import labels
from readers.cells import CellReader, Kind
from readers.errors import InputError
from readers.table import Table
from readers.tables.block import Block, column_kind
from readers.tables.timeline import arrange
from readers.wording import counted, listed

_TOTAL = re.compile(r"(grand )?totals?|sum|summe|gesamt")


def read_wide(block: Block, reader: CellReader) -> Table:
    sheet, options, header = block.sheet, reader.options, block.header
    notes = sheet.notes
    label_column, columns = _divide_columns(block, reader)
    if not columns:
        advice = "check" if options.delimiter else "if it should, set"
        raise InputError(f"{sheet.name} has no column of numbers; {advice} {options.key('delimiter')}")
    if label_column is None:
        _keep_empty_rows(block)
    body, values = block.body, block.values(columns, reader)
    units, width = reader.units, len(columns)

    across = down = None
    if header:
        notes.append("header")
        if _is_total(header.cells[columns[-1]], values.T, "column", notes):
            columns, values = columns[:-1], values[:, :-1].copy()

        def column_at(i: int) -> str:
            return sheet.at(header, columns[i])

        # "time" in the corner speaks of the header when the rows have names.
        named_rows = label_column is not None and column_kind(body, label_column, reader) is Kind.TEXT
        corner = block.heading(label_column) if label_column is not None and named_rows else ""
        corner = corner if labels.names_time(corner) else ""
        across = labels.read_labels([header.cells[j] for j in columns], column_at, options, notes, corner)
    if label_column is not None:
        notes.append("row labels")
        cells = block.column(label_column)
        if _is_total(cells[-1], values, "row", notes):
            cells, values = cells[:-1], values[:-1]
        heading = block.heading(label_column)
        heading = "" if across and across.timed and labels.names_time(heading) else heading
        down = labels.read_labels(cells, lambda i: sheet.at(body[i]), options, notes, heading)
        if not options.layout:
            hint = f"{options.key('layout')} to 'long'" if options.is_routing else options.key("long_columns")
            down = replace(down, hint=f", or set {hint} if each row is one measurement")
    units = units and units.within(width, values.shape)
    title = None if label_column is None else block.heading(label_column)
    return arrange(values, down, across, title, sheet.name, notes, options, units)


def _divide_columns(block: Block, reader: CellReader) -> tuple[int | None, list[int]]:
    """The column of row labels, if any, and the columns of values."""
    options, first = reader.options, block.columns[0]
    if options.row_labels is False:
        return None, block.columns
    # A column with a number on top is one of numbers, so most need no closer look.
    unsure = [j for j in block.columns if j == first or reader.kind(block.body[0].cells[j]) is not Kind.NUMBER]
    kinds = {j: column_kind(block.body, j, reader) for j in unsure}
    wordy = [j for j in unsure if kinds[j] is Kind.TIME or (kinds[j] is Kind.TEXT and _only_words(block, j, reader))]
    # Words under a date, or in a table's only row, stand where measurements should.
    wordy = [
        j
        for j in wordy
        if j == first or (len(block.body) > 1 and reader.kind(block.heading(j)) not in (Kind.TIME, Kind.NUMBER))
    ]
    label: int | None
    if options.row_labels or first in wordy or (kinds[first] is Kind.TEXT and not _only_quantities(block, first)):
        label = first
    elif wordy and block.header and (found := _label_elsewhere(block, wordy, kinds)) is not None:
        label = found
    elif _numbers_are_labels(block, reader):
        label = first
    else:
        label = next((j for j in block.columns if labels.word(block.heading(j)) in labels.CLEARLY_TIME), None)

    aside = [j for j in wordy if j != label and block.header]
    if label not in (None, first) and (_headed_as_ids(block, first) or labels.looks_like_index(block.column(first))):
        aside.append(first)
    if label is not None and kinds.get(label) is Kind.TEXT and not options.row_labels:
        label, aside = _prefer_named(block, label, aside, kinds)
    if aside:
        block.sheet.notes.append(f"columns without measurements skipped ({listed([block.heading(j) for j in aside])})")
    return label, [j for j in block.columns if j != label and j not in aside]


def _headed_as_ids(block: Block, column: int) -> bool:
    heading = block.heading(column)
    return labels.names_labels(heading) and (not heading or labels.could_be_ids(block.column(column)))


def _label_elsewhere(block: Block, wordy: list[int], kinds: dict[int, Kind]) -> int | None:
    ranked = sorted(wordy, key=lambda j: (kinds[j] is not Kind.TIME, not labels.names_labels(block.heading(j))))
    best = ranked[0]
    if kinds[best] is Kind.TIME or labels.names_labels(block.heading(best)):
        return best
    corner = block.heading(block.columns[0])
    cells = block.column(best)
    return best if all(cells) and len(set(cells)) == len(cells) and not labels.names_time(corner) else None


def _prefer_named(block: Block, label: int, aside: list[int], kinds: dict[int, Kind]) -> tuple[int, list[int]]:
    """A first column of remarks gives way to a later one of times, or one that is headed as the labels."""
    if not labels.names_labels(block.heading(label)):
        for j in aside:
            if kinds.get(j) is Kind.TIME or (block.heading(j) and labels.names_labels(block.heading(j))):
                return j, [label, *(other for other in aside if other != j)]
    return label, aside


def _only_words(block: Block, column: int, reader: CellReader) -> bool:
    """No cell is a number, a number with a unit, or a spreadsheet's error: nothing measured is lost without it."""
    cells = [cell for cell in block.coded(column).distinct if reader.kind(cell) is not Kind.MISSING]
    return not any(reader.kind(cell) is Kind.NUMBER or re.match(r"[-+<>~$\u20ac\xa3]?[\d.]|#", cell) for cell in cells)


def _only_quantities(block: Block, column: int) -> bool:
    """Cells such as "12.5%" or "3.1 ms" are spoilt measurements rather than names."""
    return all(re.fullmatch(r"-?\d+([.,]\d+)?( ?%| \w+)|\$[\d.,]+|", cell) for cell in block.coded(column).distinct)


def _numbers_are_labels(block: Block, reader: CellReader) -> bool:
    if len(block.columns) < 2:
        return False
    first, second = block.columns[:2]
    if block.header:
        corner = block.heading(first)
        if _headed_as_ids(block, first) or labels.names_time(corner):
            return True
        if labels.names_clock(corner) and not reader.options.format_1 and labels.are_unix_times(block.column(first)):
            return True
        if reader.kind(corner) is Kind.TEXT and reader.kind(block.heading(second)) in (Kind.TIME, Kind.NUMBER):
            return True
    if labels.looks_like_index(block.column(first)):
        raise InputError(
            f"{block.sheet.name}: the first column ({listed(block.column(first)[:3])}, ...) counts upwards, so it may "
            f"hold labels or values; set {reader.options.key('row_labels')} to true or false"
        )
    return False


def _keep_empty_rows(block: Block) -> None:
    """Without labels, rows are matched by position, so an empty row that stands for gaps must keep its place."""
    body, sheet = block.body, block.sheet
    first, last = body[0].line, body[-1].line
    inside = [row for row in sheet.empty_rows if first < row.line < last]
    if len(block.columns) == 1 and (blank := next((row for row in inside if row.cells != [""]), None)):
        raise InputError(f"{sheet.at(blank)} is empty; write NaN there if a value is missing, or remove the line")
    width = len(body[0].cells)
    bare = [row for row in inside if len(row.cells) >= width]
    if bare:
        block.body = sorted([*body, *bare], key=lambda row: row.line)
        sheet.notes.append(f"line {bare[0].line} has only separators and counts as a row of gaps")
    below = [row for row in sheet.empty_rows if row.line > last and len(row.cells) >= width]
    if skipped := len(inside) - len(bare) + len(below):
        sheet.notes.append(f"{counted(skipped, 'empty row')} skipped")


def _is_total(label: str, values: NDArray[np.float64], what: str, notes: list[str]) -> bool:
    """Whether the last row is called a total and adds up the others."""
    if len(values) < 2 or not _TOTAL.fullmatch(labels.word(label)):
        return False
    slack = 1e-3 * np.nansum(np.abs(values[:-1]), axis=0)
    adds_up = not np.any(np.abs(np.nansum(values[:-1], axis=0) - values[-1]) > slack)
    notes.append(f"{what} of totals skipped" if adds_up else f"{what} {label!r} kept, since it is not the others' sum")
    return adds_up
