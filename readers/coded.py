"""A column of text that repeats itself, so that each distinct cell is looked at once."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Coded:
    distinct: list[str]
    """In order of first appearance."""
    codes: NDArray[np.intp]
    """For each cell, its position in `distinct`."""

    @classmethod
    def of(cls, cells: Iterable[str]) -> "Coded":
        cells = list(cells)
        places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
        return cls(list(places), np.fromiter(map(places.__getitem__, cells), np.intp, len(cells)))

    def __getitem__(self, row: int) -> str:
        return self.distinct[int(self.codes[row])]

    @property
    def repeats(self) -> bool:
        return len(self.distinct) < len(self.codes)

    def cells(self) -> list[str]:
        return [self.distinct[code] for code in self.codes.tolist()] if self.repeats else self.distinct

    def first_row(self, code: int) -> int:
        return int((self.codes == code).argmax())

    def head(self, rows: int) -> "Coded":
        return (
            self if rows >= len(self.codes) else Coded(self.distinct[: self.codes[:rows].max() + 1], self.codes[:rows])
        )

    def respelled(self, spell: Callable[[str], str]) -> "Coded":
        """Cells that come out the same are merged."""
        spelled = list(map(spell, self.distinct))
        if spelled == self.distinct:
            return self
        merged = Coded.of(spelled)
        return Coded(merged.distinct, merged.codes[self.codes])

    def joined(self, other: "Coded", join: Callable[[str, str], str]) -> "Coded":
        """Each cell joined with the other column's cell."""
        _, rows, codes = np.unique(self.codes * len(other.distinct) + other.codes, True, True)
        order = np.argsort(rows)
        pairs = zip(self.codes[rows[order]].tolist(), other.codes[rows[order]].tolist(), strict=True)
        spelled = [join(self.distinct[a], other.distinct[b]) for a, b in pairs]
        return Coded(spelled, np.argsort(order)[codes]).respelled(str.strip)
