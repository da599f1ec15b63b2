"""What a reader is told, what it returns, and the checks that every table passes."""

import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from readers.errors import InputError
from readers.metric_types import UNKNOWN, name_type
from readers.wording import quoted

Labels = tuple[str, ...]
Axis = Literal["rows", "columns"]


@dataclass(frozen=True)
class ReadOptions:
    """How to read one table. None means: detect it."""

    variable: str | None = None
    sheet: str | int | None = None
    """A name, or a position counted from 0."""
    layout: Literal["wide", "long"] | None = None
    time_axis: Axis | None = None
    """ "rows" if each row of the file is one time."""
    missing: tuple[float | str, ...] | None = None
    """Markers of a missing value, besides the usual ones."""
    header: bool | None = None
    row_labels: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    day_first: bool | None = None
    long_columns: tuple[str, ...] | None = None
    """The names of the time, label and value columns."""
    prefix: str = "data."
    """Put before an option's name, it gives the scenario key that messages mention."""
    grid: bool | None = None
    """Whether polls that come seconds apart are put on a common grid."""
    sort_times: bool | None = None
    clock_change: bool | None = None
    """Whether a local clock may go back or forward an hour. If true, any hour that comes twice is kept."""
    skip_clocks: bool | None = None
    """Whether a second clock, or a record number, is left out of the series."""
    units: bool = True
    """Whether cells such as "1.2 Gb/s" are converted."""
    format_1: bool = False
    """Detect only what scenarios of format 1 did: no monitoring exports, triples, units or headings such as "clock"."""

    def __post_init__(self) -> None:
        for option, allowed in (
            ("layout", ("wide", "long")),
            ("time_axis", ("rows", "columns")),
            ("decimal", (".", ",")),
        ):
            value = getattr(self, option)
            if value is not None and value not in allowed:
                raise InputError(f"{self.key(option)} must be {allowed[0]!r} or {allowed[1]!r}, not {value!r}")
        if self.long_columns is not None and (len(self.long_columns) != 3 or len(set(self.long_columns)) != 3):
            raise InputError(f"{self.key('long_columns')} must name three columns: the time, the label and the value")
        if self.long_columns is not None and self.layout == "wide":
            raise InputError(f"{self.key('long_columns')} is for long tables, but {self.key('layout')} is 'wide'")
        if isinstance(self.missing, str | int | float):
            object.__setattr__(self, "missing", (self.missing,))

    @property
    def is_routing(self) -> bool:
        return self.prefix != "data."

    def key(self, option: str) -> str:
        # Labels are matched across files, so one order of day and month serves them all.
        return ("data." if option == "day_first" else self.prefix) + option

    def missing_hint(self, what: str) -> str:
        """The end of a message about a cell that is no number. Only the observations can have gaps."""
        return "" if self.is_routing else f", or add {what} to {self.key('missing')} to mark a gap"


DETECT = ReadOptions()


@dataclass(frozen=True, eq=False)
class Table:
    values: Any
    """2-D float64 with NaN for missing, or a scipy `csr_array` where the source is sparse."""
    row_labels: Labels | None = None
    column_labels: Labels | None = None
    time_axis_known: bool = False
    """If true, columns are time. If false, the table lies as in its source."""
    note: str = ""
    """One line on how it was read."""
    turned: bool = False
    """Whether its rows are the source's columns."""
    corner: str | None = None
    """The heading of the source's column of labels, whichever way the table is turned."""
    seconds: Any = None
    """(T,) float64, if the columns are dated: the real time of each, in seconds after the first."""
    late: Any = None
    """Shaped like `values`, if polls were put on a grid: the seconds by which each came after its column's time.
    It is 0 where a value is missing."""
    warnings: tuple[str, ...] = ()
    row_seconds: Any = None
    """As `seconds`, if the rows are dated."""
    absent_is_missing: bool = False
    """Whether an entry that sparse `values` do not store is known to be missing. Otherwise the problem decides."""
    declared_types: Mapping[str, int] = field(default_factory=dict)
    """By label, the types of the series of which the source says more than their labels do."""
    tags: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """By label, all the tags of each series that has some."""

    @property
    def metric_types(self) -> NDArray[np.int64]:
        """For each row, `COUNTER`, `GAUGE` or `UNKNOWN`. They go by label, so they follow rows that are moved."""
        if self.row_labels is None:
            return np.full(self.values.shape[0], UNKNOWN, np.int64)
        return np.array([self.declared_types.get(label, name_type(label)) for label in self.row_labels], np.int64)

    def transposed(self) -> "Table":
        turned = self.values.T
        return replace(
            self,
            values=np.ascontiguousarray(turned) if isinstance(turned, np.ndarray) else turned.tocsr(),
            row_labels=self.column_labels,
            column_labels=self.row_labels,
            turned=not self.turned,
            seconds=self.row_seconds,
            row_seconds=self.seconds,
            late=None if self.late is None else np.ascontiguousarray(self.late.T),
        )


def first_repeat(items: Sequence[object]) -> tuple[int, int] | None:
    """The positions of the first two equal items."""
    if len(set(items)) == len(items):
        return None
    counts = Counter(items)
    first = next(i for i, item in enumerate(items) if counts[item] > 1)
    return first, items.index(items[first], first + 1)


def _look_alikes(labels: Labels | None, name: str) -> list[str]:
    """A warning if labels are so alike that they probably name one thing, as a host's name does with its final dot."""
    groups: dict[str, list[str]] = {}
    for label in labels or ():
        groups.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip(".\u3002"), []).append(label)
    alike = [" and ".join(map(quoted, group[:3])) for group in groups.values() if len(group) > 1]
    if not alike:
        return []
    more = f"; and {len(alike) - 3} more" if len(alike) > 3 else ""
    return [
        f"{name} has labels that differ only in letter case, width or a trailing full stop, and keeps them apart: "
        f"{'; '.join(alike[:3])}{more}. If they name the same thing, spell them alike"
    ]


def finish(table: Table, name: str, notes: Sequence[str], time_axis: Axis | None, options: ReadOptions) -> Table:
    """Turn the table so that columns are time, if the option or its labels (`time_axis`) say which axis that is."""
    rows, columns = table.values.shape
    if not rows or not columns:
        raise InputError(f"{name} holds no values: its shape is {rows} x {columns}")
    parts = list(notes)
    dense = isinstance(table.values, np.ndarray)
    gaps = int(np.isnan(table.values if dense else table.values.data).sum())
    if table.absent_is_missing:
        gaps += rows * columns - table.values.nnz
    if gaps == rows * columns:
        raise InputError(f"{name} holds no values: every cell is empty or marked as missing")
    if gaps:
        parts.append(f"{gaps:,} missing")
    axis = options.time_axis or time_axis
    if axis:
        parts.append("one row per time" if axis == "rows" else "one column per time")
    note = f"{name}: {rows} x {columns}, " + ", ".join(dict.fromkeys(parts))
    named = ((table.row_labels, table.row_seconds), (table.column_labels, table.seconds))
    alike = [line for labels, seconds in named if seconds is None for line in _look_alikes(labels, name)]
    table = replace(table, time_axis_known=axis is not None, note=note, warnings=(*table.warnings, *alike[:1]))
    return table.transposed() if axis == "rows" else table
