"""Tables with one measurement a row: time, label, value."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from scenarios.errors import InputError
from scenarios.files import dates, labels, limits
from scenarios.files.cells import CellReader, Kind
from scenarios.files.layout import Block, column_kind
from scenarios.files.table import Labels, ReadOptions, Table, finish, first_repeat, listed, quoted

Roles = tuple[int, int, int]
"""The positions of the time, label and value columns."""
_MAX_COLUMNS = 30
"""A table that is wider is taken for long only when an option says so."""


def long_roles(
    headings: Sequence[str],
    kind: Callable[[int], Kind],
    repeats: Callable[[int], bool],
    name: str,
    options: ReadOptions,
) -> Roles | None:
    """Which columns make this a long table, or None if it is wide."""
    if options.long_columns:
        time, label, value = (_find(wanted, headings, name, options) for wanted in options.long_columns)
        return time, label, value
    forced = options.layout == "long"
    if options.layout == "wide" or (not forced and not 3 <= len(headings) <= _MAX_COLUMNS):
        return None
    every = range(len(headings))
    kinds = [kind(j) for j in every]
    times = [j for j in every if kinds[j] is Kind.TIME] or [j for j in every if labels.names_time(headings[j])]
    rest = [j for j in every if j not in times]
    named = [j for j in rest if headings[j] and labels.names_labels(headings[j])]
    texts = [j for j in rest if kinds[j] is Kind.TEXT]
    names = [j for j in named if j in texts] or named or texts
    numbers = [j for j in rest if j not in names and kinds[j] in (Kind.NUMBER, Kind.MISSING)]
    numbers = [j for j in numbers if headings[j] or not any(headings)]
    values = [j for j in numbers if labels.names_values(headings[j])] or numbers
    if len(times) == len(names) == len(values) == 1:
        spelled_out = bool(named) and labels.names_values(headings[values[0]]) and names[0] in texts
        if forced or repeats(times[0]) or spelled_out or (len(headings) == 3 and named and texts):
            return times[0], names[0], values[0]
    if forced and len(headings) == 3 and not any(headings):
        return 0, 1, 2
    if forced or (times and names and repeats(times[0]) and repeats(names[0])):
        raise InputError(
            f"{name} has one measurement a row, but it is unclear in which columns; set {options.key('long_columns')} "
            f"to the names of the time, label and value columns, out of {listed(headings)}"
        )
    return None


def _find(wanted: str, headings: Sequence[str], name: str, options: ReadOptions) -> int:
    found = [j for j, heading in enumerate(headings) if heading == wanted]
    found = found or [j for j, heading in enumerate(headings) if heading.casefold() == wanted.strip().casefold()]
    if len(found) != 1:
        raise InputError(
            f"{name} has {'several columns' if found else 'no column'} named {quoted(wanted)}; "
            f"set {options.key('long_columns')} to three of {listed(headings)}"
        )
    return found[0]


def _kind(block: Block, column: int, reader: CellReader) -> Kind:
    kind = column_kind(block.body, column, reader)
    return Kind.TEXT if kind is Kind.TIME and labels.are_ports(block.heading(column), block.column(column)) else kind


def read_long(block: Block, reader: CellReader) -> Table | None:
    """The block as a table, or None if it is not long."""
    sheet, columns, body = block.sheet, block.columns, block.body
    roles = long_roles(
        [block.heading(j) for j in columns],
        lambda j: _kind(block, columns[j], reader),
        lambda j: first_repeat(block.column(columns[j])) is not None,
        sheet.name,
        reader.options,
    )
    if roles is None:
        return None
    time, label, value = (columns[j] for j in roles)
    if labels.word(body[-1].cells[columns[0]]) == "total" and not (body[-1].cells[time] and body[-1].cells[label]):
        body.pop()
        sheet.notes.append("row of totals skipped")
    values = reader.parse(block.column(value), lambda i: sheet.at(body[i], value), sheet.notes, sheet.delimiter)
    headings = [block.heading(j) or f"column {j + 1}" for j in (time, label, value)]
    keys = block.column(time), block.column(label)
    return pivot(*keys, values, headings, lambda i: sheet.at(body[i]), sheet.name, sheet.notes, reader.options)


def pivot(
    times: Sequence[str],
    names: Sequence[str],
    values: NDArray[np.float64],
    headings: Sequence[str],
    where: Callable[[int], str],
    name: str,
    notes: list[str],
    options: ReadOptions,
) -> Table:
    """One row per label, in order of first appearance, and one column per time, in order of time."""
    if "" in names:
        raise InputError(f"{where(names.index(''))}: the label is empty; fill it in, or remove the row")
    spellings = list(dict.fromkeys(times))
    read, _ = labels.read_labels(spellings, lambda i: where(times.index(spellings[i])), options, notes, headings[0])
    row_labels, column_labels = tuple(dict.fromkeys(names)), _in_order(read)
    limits.check_shape((len(row_labels), len(column_labels)), f"{name}, as one row per label and one column per time,")

    row_of = {label: i for i, label in enumerate(row_labels)}
    position = {label: j for j, label in enumerate(column_labels)}
    column_of = {spelling: position[label] for spelling, label in zip(spellings, read, strict=True)}
    places = [row_of[label] * len(column_labels) + column_of[time] for time, label in zip(times, names, strict=True)]
    if repeat := first_repeat(places):
        first, second = repeat
        raise InputError(
            f"{where(second)}: {quoted(names[second])} at {quoted(times[second])} already has a value "
            f"({where(first).split(', ')[-1]}); remove one, or add them up"
        )
    wide = np.full((len(row_labels), len(column_labels)), np.nan)
    wide.flat[places] = values
    notes.append("from a long table (time {}, label {}, value {})".format(*map(quoted, headings)))
    # The layout fixes the time axis, whatever the option says.
    return finish(Table(wide, row_labels, column_labels), name, notes, "columns", ReadOptions(prefix=options.prefix))


def _in_order(times: Labels) -> Labels:
    distinct = list(dict.fromkeys(times))
    if numbers := labels.numbers_of(distinct):
        return tuple(label for _, label in sorted(zip(numbers, distinct, strict=True)))
    if all(map(dates.looks_like_time, distinct)):
        distinct.sort(key=lambda label: (len(label), label))
    return tuple(distinct)
