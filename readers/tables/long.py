"""Tables with one measurement a row: time, label, value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from readers import labels
from readers.cells import CellReader, Kind, any_number
from readers.coded import Coded
from readers.errors import InputError
from readers.labels import ENDS
from readers.metric_types import name_type
from readers.table import Labels, ReadOptions, Table, finish
from readers.tables import polls
from readers.tables.block import Block, column_kind, sample_of
from readers.tables.triples import Columns, Roles, clock_repeats, keyed_roles, repeated_pairs, unclear
from readers.times import dates
from readers.wording import listed, quoted

_MAX_COLUMNS = 30
"""A table that is wider is taken for long only when an option says so."""
_MOST_DENSE_PAIRS = 25_000_000
"""Cells. Triples that would fill a larger table stay sparse."""


@dataclass(frozen=True)
class Source:
    """A table that may be long, from a file, a frame or an array."""

    name: str
    columns: Columns
    values: Callable[[int], NDArray[np.float64]]
    where: Callable[[int], str]
    """The place of a row."""

    @classmethod
    def of(cls, block: Block, reader: CellReader) -> "Source":
        def kind(j: int) -> Kind:
            found = column_kind(block.body, at[j], reader)
            ports = found is Kind.TIME and labels.are_ports(block.heading(at[j]), block.coded(at[j]).distinct)
            return Kind.TEXT if ports else found

        def sample(j: int) -> list[str]:
            return [row.cells[at[j]] for row in sample_of(block.body)]

        at, sheet = block.columns, block.sheet
        columns = Columns([block.heading(j) for j in at], kind, lambda j: block.coded(at[j]), sample)
        return cls(
            sheet.name, columns, lambda j: block.values([at[j]], reader)[:, 0], lambda i: sheet.at(block.body[i])
        )


def long_roles(table: Columns, name: str, options: ReadOptions) -> Roles | None:
    """Which columns make this a long table, or None if it is wide."""
    headings = table.headings
    if options.long_columns:
        time, label, value = (_find(wanted, headings, name, options) for wanted in options.long_columns)
        return Roles(time, label, value)
    forced = options.layout == "long"
    if options.layout == "wide" or (not forced and not 3 <= len(headings) <= _MAX_COLUMNS):
        return None

    def repeats(column: int) -> bool:
        coded = table.coded(column)
        return coded.repeats if options.format_1 else clock_repeats(coded)

    every = range(len(headings))
    kinds = [table.kind(j) for j in every]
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
            return Roles(times[0], names[0], values[0])
    several = len(times) == len(values) == 1 and len(names) > 1 and names == texts and not options.format_1
    if several and repeats(times[0]) and all(table.coded(j).repeats for j in names):
        return Roles(times[0], names[0], values[0], also=tuple(names[1:]))
    bare = forced and len(headings) == 3 and not any(headings)
    roles = None if options.format_1 else keyed_roles(table, name, options)
    if bare and (roles is None or roles.kind != "times"):
        return Roles(0, 1, 2)
    if roles is None and (forced or (times and names and repeats(times[0]) and repeats(names[0]))):
        raise unclear(name, headings, options)
    return roles


def _find(wanted: str, headings: Sequence[str], name: str, options: ReadOptions) -> int:
    found = [j for j, heading in enumerate(headings) if heading == wanted]
    found = found or [j for j, heading in enumerate(headings) if heading.casefold() == wanted.strip().casefold()]
    if len(found) != 1:
        raise InputError(
            f"{name} has {'several columns' if found else 'no column'} named {quoted(wanted)}; "
            f"set {options.key('long_columns')} to three of {listed(headings)}"
        )
    return found[0]


def read_long(block: Block, reader: CellReader) -> Table | None:
    """The block as a table, or None if it is not long."""
    source = Source.of(block, reader)
    roles = long_roles(source.columns, source.name, reader.options)
    if roles is None:
        return None
    last = [block.body[-1].cells[j] for j in block.columns]
    if labels.word(last[0]) == "total" and not (last[roles.across] and last[roles.down]):
        block.body = block.body[:-1]
        block.sheet.notes.append("row of totals skipped")
    return pivot(source, roles, reader, block.sheet.notes)


def pivot(source: Source, roles: Roles, reader: CellReader, notes: list[str]) -> Table:
    """One row per label, in order of first appearance, and one column per time, in order of time."""
    options, where, name, given = reader.options, source.where, source.name, source.columns.headings
    values = source.values(roles.value)
    if not len(values):
        raise InputError(f"{name} holds no values")
    across, names = source.columns.coded(roles.across), _names(source.columns, roles)
    headings = [given[j] or f"column {j + 1}" for j in (roles.across, roles.down, roles.value)]
    for column in (names, across):
        if "" in column.distinct:
            row = column.first_row(column.distinct.index(""))
            raise InputError(f"{where(row)}: the label is empty; fill it in, or remove the row")
    if reader.units:
        notes.append(reader.units.of_series(names.codes, names.distinct))
    if roles.kind != "times":
        notes.append("from triples (column {}, row {}, value {})".format(*map(quoted, headings)))
        table = replace(_of_pairs(names, across, values, roles, source), corner=given[roles.down] or None)
        return finish(table, name, notes, None, options)

    # Without a heading, a column that was chosen for its Unix times is still read as such.
    unheaded = not options.format_1 and not given[roles.across] and source.columns.are_times(roles.across)
    heading = "time" if unheaded else headings[0]
    keys = labels.read_labels(across.distinct, lambda i: where(across.first_row(i)), options, notes, heading)
    if keys.stamps:
        stamps, codes = keys.stamps, across.codes
        if roles.nanoseconds is not None:
            fractions = np.nan_to_num(source.values(roles.nanoseconds)).clip(0, 1e9).astype(np.int64) // 1000
            stamps, codes = replace(stamps, micros=stamps.micros[codes] + fractions), np.arange(len(codes))
        table = polls.from_readings(stamps, codes, names, values, where, name, notes, options, across)
    else:
        if not options.format_1:
            _refuse_words_among_unix_times(keys)
        ordered = _in_order(keys.labels)
        table = _of_codes(names, _recoded(keys.labels, across.codes, ordered), across, values, source)
        table = replace(table, seconds=keys.seconds(ordered))
    notes.append("from a long table (time {}, label {}, value {})".format(*map(quoted, headings)))
    # The layout fixes the time axis, whatever the option says.
    table = replace(table, corner=given[roles.down] or None, declared_types=_types(source.columns, roles, names))
    return finish(table, name, notes, "columns", replace(options, time_axis=None))


def _names(table: Columns, roles: Roles) -> Coded:
    """Each row's label. Other columns of words join it if that is what tells readings at one time apart."""
    names, also, across = table.coded(roles.down), roles.also, table.coded(roles.across)
    others = [j for j in range(len(table.headings)) if j not in (roles.across, roles.down, roles.value)]
    words = [j for j in others if table.kind(j) is Kind.TEXT] if roles.kind == "times" else []
    if not also and words and repeated_pairs(names, across) > len(names.codes) // 4:
        also = tuple(j for j in words if len(table.coded(j).distinct) > 1)
    if not also:
        return names
    columns = sorted((roles.down, *also))
    ends = tuple(labels.word(table.headings[j]) for j in columns)
    parts = [table.coded(j) for j in columns]
    _, first, codes = np.unique([part.codes for part in parts], True, True, axis=1)
    joined = [("-" if ends in ENDS else " ").join(part[row] for part in parts).strip() for row in first.tolist()]
    return _recoded(joined, codes.ravel(), list(dict.fromkeys(joined[k] for k in np.argsort(first))))


def _types(table: Columns, roles: Roles, names: Coded) -> dict[str, int]:
    """A metric's name that all series share is not in their labels. It heads the values, or fills a column."""
    others = [j for j in range(len(table.headings)) if j not in (roles.across, roles.down, roles.value, *roles.also)]
    words = [table.coded(j).distinct for j in others if table.kind(j) is Kind.TEXT]
    shared = [table.headings[roles.value], *(cells[0] for cells in words if len(cells) == 1)]
    return {label: name_type(" ".join([label, *shared])) for label in names.distinct}


def _refuse_words_among_unix_times(keys: labels.Keys) -> None:
    words = [i for i, cell in enumerate(keys.labels) if any_number(cell) is None]
    if 0 < 2 * len(words) < len(keys.labels) and labels.are_unix_times(np.delete(keys.labels, words).tolist()):
        cell = quoted(keys.labels[words[0]])
        raise InputError(f"{keys.where(words[0])}: {cell} stands among times but is not one; correct or remove it")


def _of_pairs(rows: Coded, columns: Coded, values: NDArray[np.float64], roles: Roles, source: Source) -> Table:
    rows, columns = in_numeric_order(rows), in_numeric_order(columns)
    if roles.kind == "square":
        both = in_numeric_order(Coded.of([*rows.distinct, *columns.distinct])).distinct
        rows, columns = (_recoded(keys.distinct, keys.codes, both) for keys in (rows, columns))
    shape = len(rows.distinct), len(columns.distinct)
    if shape[0] * shape[1] <= _MOST_DENSE_PAIRS:
        return _of_codes(rows, columns, columns, values, source)
    from scipy import sparse

    polls.sorted_cells(rows, columns.codes, columns.__getitem__, source.where)
    matrix = sparse.csr_array((values, (rows.codes, columns.codes)), shape=shape)
    return Table(matrix, tuple(rows.distinct), tuple(columns.distinct), absent_is_missing=True)


def _of_codes(rows: Coded, columns: Coded, written: Coded, values: NDArray[np.float64], source: Source) -> Table:
    polls.sorted_cells(rows, columns.codes, written.__getitem__, source.where)
    wide = polls.spread(rows.codes, columns.codes, values, (len(rows.distinct), len(columns.distinct)), source.name)
    return Table(wide, tuple(rows.distinct), tuple(columns.distinct))


def in_numeric_order(keys: Coded) -> Coded:
    """Ids that are all numbers are sorted. Others keep their order."""
    plain = labels.plain_ids(keys.distinct)
    return _recoded(plain, keys.codes, _in_order(tuple(plain))) if labels.numbers_of(plain) else keys


def _recoded(spellings: Sequence[str], codes: NDArray[np.intp], order: Sequence[str]) -> Coded:
    position = {label: j for j, label in enumerate(order)}
    return Coded(list(order), np.array([position[label] for label in spellings], np.intp)[codes])


def _in_order(times: Labels) -> Labels:
    distinct = list(dict.fromkeys(times))
    if numbers := labels.numbers_of(distinct):
        return tuple(label for _, label in sorted(zip(numbers, distinct, strict=True)))
    if all(map(dates.looks_like_time, distinct)):
        distinct.sort(key=lambda label: (len(label), label))
    return tuple(distinct)
