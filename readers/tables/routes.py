"""A routing matrix given as lines of link, flow and fraction."""

import re

import numpy as np

from readers import labels
from readers.cells import CellReader, Kind
from readers.coded import Coded
from readers.errors import InputError
from readers.table import ReadOptions, Table, finish
from readers.tables import polls
from readers.tables.long import Source, in_numeric_order
from readers.tables.triples import Columns, are_pairs, ids_or_values

_MAX_COLUMNS = 5
"""Published routing files also give the link's and the flow's number."""
_LINK = re.compile(r"(link|edge|interface)( ?(id|name|str|label))?")
_FLOW = re.compile(r"(flow|od|od ?pair|demand|dmd|path|route)( ?(id|name|str|label))?")
_FRACTION = re.compile(r"frac(tion)?|share|weight|value|ratio|split")


def read_routes(source: Source, reader: CellReader, notes: list[str]) -> Table | None:
    """The matrix, with a zero for each pair that has no line. None if the table is a matrix already."""
    from scipy import sparse

    roles = _roles(source.columns, source.name, reader.options)
    if roles is None:
        return None
    link, flow, fraction = roles
    links, flows = (_keys(source, j, what) for j, what in ((link, "link"), (flow, "flow")))
    values = np.ones(len(links.codes)) if fraction is None else source.values(fraction)
    if np.isnan(values).any():
        raise InputError(f"{source.where(int(np.isnan(values).argmax()))}: the fraction is missing; fill it in")
    polls.sorted_cells(links, flows.codes, flows.__getitem__, source.where)
    matrix = sparse.csr_array((values, (links.codes, flows.codes)), shape=(len(links.distinct), len(flows.distinct)))
    notes.append(f"from {len(values):,} lines of link, flow and fraction")
    table = Table(matrix, tuple(links.distinct), tuple(flows.distinct), corner=source.columns.headings[link] or None)
    return finish(table, source.name, notes, None, reader.options)


def _keys(source: Source, column: int, what: str) -> Coded:
    keys = source.columns.coded(column)
    if "" in keys.distinct:
        raise InputError(f"{source.where(keys.first_row(keys.distinct.index('')))}: the {what} is empty; fill it in")
    return in_numeric_order(keys)


def _roles(table: Columns, name: str, options: ReadOptions) -> tuple[int, int, int | None] | None:
    words, forced = [labels.word(heading) for heading in table.headings], options.layout == "long"
    if options.layout == "wide" or (len(words) > _MAX_COLUMNS and not forced):
        return None
    link, flow, fraction = (
        next((j for j, word in enumerate(words) if form.fullmatch(word)), None) for form in (_LINK, _FLOW, _FRACTION)
    )
    if link is not None and flow is not None:
        if not (forced or fraction is not None or table.kind(flow) is Kind.TEXT or table.coded(link).repeats):
            return None
    elif len(words) < 3:
        if forced:
            raise InputError(f"{name} needs three columns (link, flow and fraction), or a header that names two")
        return None
    else:
        link, flow = 0, 1
        wordy = table.kind(0) is table.kind(1) is Kind.TEXT
        if not forced and not (wordy and table.coded(0).repeats):
            if table.are_keys(0) and table.are_keys(1) and are_pairs(table.coded(0), table.coded(1)):
                raise ids_or_values(name, options)
            return None
    numbers = [j for j in range(len(words)) if j not in (link, flow) and table.kind(j) is not Kind.TEXT]
    numbers = [j for j in numbers if not re.search("index|id$", words[j]) and (words[j] or not any(words))]
    return link, flow, fraction if fraction is not None else numbers[-1] if numbers else None
