"""The rectangle of cells that holds a table, and what its columns hold."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from readers.cells import CellReader, Kind
from readers.coded import Coded
from readers.tables.sheet import Row, Sheet
from readers.times import dates

SAMPLE_ROWS = 40
"""Enough for a clear majority on what a column holds."""


@dataclass
class Block:
    """A rectangle of cells."""

    sheet: Sheet
    header: Row | None
    body: Sequence[Row]
    columns: list[int]
    """The positions in each row that belong to the table."""
    texts: dict[int, Coded] = field(default_factory=dict)
    """The columns that were needed as text so far."""

    def heading(self, column: int) -> str:
        return self.header.cells[column] if self.header else ""

    def column(self, column: int) -> list[str]:
        return self.coded(column).cells()

    def coded(self, column: int) -> Coded:
        if column not in self.texts:
            self.texts[column] = Coded.of(row.cells[column] for row in self.body)
        return self.texts[column].head(len(self.body))

    def values(self, columns: Sequence[int], reader: CellReader) -> NDArray[np.float64]:
        cells = [row.cells[j] for row in self.body for j in columns]
        values = reader.parse(cells, lambda i: self.at(i, columns), self.sheet.notes, self.sheet.delimiter)
        return values.reshape(-1, len(columns))

    def at(self, cell: int, columns: Sequence[int]) -> str:
        """The place of a cell, counted row by row through these columns."""
        return self.sheet.at(self.body[cell // len(columns)], columns[cell % len(columns)])

    def join_date_and_clock(self, reader: CellReader) -> list[int]:
        """Loggers often write the date and the time of day in two columns. Returns them, if this one does."""
        timed = [j for j in self.columns[:4] if column_kind(self.body, j, reader) is Kind.TIME]
        samples = {j: [row.cells[j] for row in sample_of(self.body)] for j in self.columns[:4]}
        clocks = [j for j, cells in samples.items() if dates.are_clocks(cells)]
        days = [j for j in timed if j not in clocks]
        if len(days) != 1 or len(clocks) != 1 or clocks < days:
            return []
        self.texts[days[0]] = self.coded(days[0]).joined(self.coded(clocks[0]), dates.on_day)
        self.columns.remove(clocks[0])
        return days + clocks


def sample_of(rows: Sequence[Row]) -> Sequence[Row]:
    return rows[:: max(1, len(rows) // SAMPLE_ROWS)]


def column_kind(rows: Sequence[Row], column: int, reader: CellReader) -> Kind:
    """What most filled cells of a column hold, judged on a sample."""
    sample = sample_of(rows)
    counts = Counter(reader.kind(row.cells[column]) for row in sample if column < len(row.cells))
    counts.pop(Kind.MISSING, None)
    return max((Kind.NUMBER, Kind.TIME, Kind.TEXT), key=counts.__getitem__) if counts else Kind.MISSING
