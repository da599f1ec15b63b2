"""A table of neighbours: where each device's interfaces lead."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from readers.cells import any_number
from readers.errors import InputError
from readers.labels import plain_ids, word
from readers.tables.records import check_width, find_column, load_small, split_header
from readers.wording import listed, quoted

_DEVICE = r"(device|router|switch|host|node|instance|sys(tem)?)"
_NAME = r"( ?(id|name))?"
_COLUMNS = (
    re.compile(rf"(local ?)?{_DEVICE}{_NAME}"),
    re.compile(rf"(local ?)?(interface|iface|port|if ?(descr|index)?){_NAME}"),
    re.compile(rf"((neighbou?r|peer|remote)( ?{_DEVICE})?){_NAME}"),
    re.compile(r"((igp|ospf|isis|is is) )?(metric|cost|weight)"),
)


class Interface(NamedTuple):
    device: str
    name: str
    neighbour: str
    """It may be empty."""
    metric: float | None
    place: str
    """Of its line, for messages."""


def read_neighbours(path: Path) -> list[Interface]:
    sheet = load_small(path)
    header, rows = split_header(sheet, lambda words: sum(find_column(words, one) is not None for one in _COLUMNS) > 1)
    for row in rows:
        check_width(sheet, row, len(header or _COLUMNS))
    return interfaces_in(header, [(sheet.at(row), row.cells) for row in rows], sheet.name)


def interfaces_in(
    header: Sequence[str] | None, rows: Iterable[tuple[str, Sequence[str]]], name: str
) -> list[Interface]:
    """Each row is its place and its cells. With no header, these are device, interface, neighbour and metric."""
    columns: Sequence[int | None] = range(len(_COLUMNS))
    if header is not None:
        columns = [find_column([word(cell) for cell in header], pattern) for pattern in _COLUMNS]
        if None in columns[:3]:
            raise InputError(f"{name} needs the columns device, interface and neighbour, but has {listed(header)}")
    lines = [(place, *("" if j is None or j >= len(cells) else cells[j] for j in columns)) for place, cells in rows]
    if not lines:
        raise InputError(f"{name} has no rows; list each interface as device,interface,neighbour")
    places, devices, names, neighbours, metrics = zip(*lines, strict=True)
    for cells, what in ((devices, "device"), (names, "interface")):
        if "" in cells:
            raise InputError(f"{places[cells.index('')]}: the {what} is missing; fill it in")
    numbers = map(_metric, metrics, places)
    return list(map(Interface, plain_ids(devices), plain_ids(names), plain_ids(neighbours), numbers, places))


def _metric(cell: str, place: str) -> float | None:
    if not cell:
        return None
    if "," in cell or (metric := any_number(cell)) is None or not 0 < metric < math.inf:
        raise InputError(f"{place}: the metric is {quoted(cell)}; write a positive number, with no comma")
    return metric
