"""Cells as dashboards format them, such as "1.2 Gb/s", "640 KiB", "15 ms" or "93%", in one base unit a series."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from readers.coded import Coded
from readers.errors import InputError
from readers.table import Axis, Labels
from readers.wording import quoted

_SI = {prefix: 1000.0**power for power, prefix in enumerate("fpnµm kMGTPE", -5) if prefix != " "} | {
    "K": 1e3,
    "u": 1e-6,
}
_IEC = {f"{prefix}i": 1024.0**power for power, prefix in enumerate("KMGTPE", 1)}
_COUNTS = {"k": 1e3, "K": 1e3, "M": 1e6, "Mil": 1e6, "G": 1e9, "Bil": 1e9, "Tri": 1e12, "Quadr": 1e15, "Quint": 1e18}
_SHORT_COUNTS = _COUNTS | {"B": 1e9, "T": 1e12}
"""Before another unit, as in "1.2B req/s", or after a currency sign, B is a billion and not a byte."""
_SECONDS = {"sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": 86400}
_SECONDS |= {"day": 86400, "week": 604800, "year": 31536000}
_SCALED = {
    **{unit: unit for unit in ("b", "B", "b/s", "B/s", "p/s", "H/s", "FLOPS", "s", "Hz", "m", "g", "L", "Pa", "bar")},
    **{unit: unit for unit in ("W", "Wh", "VA", "VAr", "V", "A", "Ah", "J", "Ω", "N", "Nm")},
    **{"bit": "b", "bit/s": "b/s", "bps": "b/s", "Bps": "B/s", "pps": "p/s"},
}
"""The units that take a prefix, each with its usual spelling."""
_FIXED = ("%", "%H", "°", "°C", "°F", "dB", "dBm", "ppm", "ppb", "rpm", "mph", "lux", "psi")
_QUANTITY = re.compile(
    r"(?P<sign>[-+\u2212]?)(?P<currency>[$€£¥]?)(?P<number>-?\.?\d(?:[\d.,'\u2019\s]*\d)?(?:[eE][-+]?\d+)?)"
    r"(?P<unit>\s?[A-Za-zµ\u03bc\u03a9\u2126%°][A-Za-zµ\u03bc\u03a9\u2126%°²³/ ]*)?"
)


@lru_cache(maxsize=1024)
def _meaning(unit: str) -> tuple[float, str] | None:
    """The factor and the base unit. A unit that is not known stays as it is, if a space sets it off."""
    text = unit.strip().replace("\u03bc", "µ").replace("\u2126", "Ω")
    if text in _SCALED or text in _FIXED:
        return 1.0, _SCALED.get(text, text)
    if text in _COUNTS:
        return _COUNTS[text], ""
    if (word := text if text in _SECONDS else text.removesuffix("s")) in _SECONDS:
        return _SECONDS[word], "s"
    for prefix, factor in (_IEC | _SI | {"h": 100.0, "c": 0.01}).items():
        # "cm" and "hPa" are the only uses of those two prefixes; "cB" is nothing.
        if text.startswith(prefix) and text[len(prefix) :] in {"h": ("Pa",), "c": ("m",)}.get(prefix, _SCALED):
            return factor, _SCALED[text[len(prefix) :]]
    count, _, rest = text.partition(" ")
    if rest:
        return (_SHORT_COUNTS[count], _SCALED.get(rest, rest)) if count in _SHORT_COUNTS and " " not in rest else None
    return (1.0, text) if unit[0].isspace() else None


def split_quantity(cell: str) -> tuple[str, float, str] | None:
    """The number as written, its factor and its base unit, which is empty for a count such as "1.2 K"."""
    match = _QUANTITY.fullmatch(cell)
    if match is None or not (match["currency"] or match["unit"]):
        return None
    if match["currency"]:
        factor = _SHORT_COUNTS.get(match["unit"].strip()) if match["unit"] else 1.0
        meaning = None if factor is None else (factor, match["currency"])
    else:
        meaning = _meaning(match["unit"])
    return meaning and (match["sign"] + match["number"], *meaning)


@dataclass(frozen=True)
class Units:
    """The base units of a run of cells."""

    bases: Coded
    telling: NDArray[np.bool_]
    """False for gaps and zeros, which fit any unit."""
    where: Callable[[int], str]

    def within(self, width: int, shape: tuple[int, ...]) -> "Units":
        """Those of the top left corner of a table that was `width` cells wide."""
        cells = np.arange(len(self.telling)).reshape(-1, width)[: shape[0], : shape[1]].ravel()
        bases = Coded(self.bases.distinct, self.bases.codes[cells])
        return Units(bases, self.telling[cells], lambda i: self.where(int(cells[i])))

    def of_table(self, shape: tuple[int, ...], axis: Axis | None, rows: Labels | None, columns: Labels | None) -> str:
        """As `of_series`, for cells that were read row by row. `shape` is the table's once time runs across."""
        row, column = np.divmod(np.arange(len(self.telling)), shape[0 if axis == "rows" else 1])
        by_column = axis == "rows" or (axis is None and self._stray(column) is None)
        return self.of_series(column, columns) if by_column else self.of_series(row, rows)

    def of_series(self, series: NDArray[np.intp], names: Sequence[str] | None) -> str:
        """A note that names the units, given each cell's series. A series in two base units is refused."""
        if stray := self._stray(series):
            ours, theirs = (quoted(self.bases[i]) if self.bases[i] else "no unit" for i in stray)
            raise InputError(
                f"{self.where(stray[0])}: the value has {ours}, but its series began with {theirs} "
                f"({self.where(stray[1]).split(', ', 1)[-1]}); give a series one kind of unit"
            )
        cells = np.flatnonzero(self.telling)
        members: dict[str, list[str]] = {}
        for cell in cells[np.unique(series[cells], return_index=True)[1]].tolist():
            name = quoted(names[series[cell]]) if names else f"series {series[cell]}"
            members.setdefault(self.bases[cell] or "plain numbers", []).append(name)
        if len(members) < 2:
            return f"units converted to {next(iter(members), 'plain numbers')}"
        parts = [f"{base} ({its[0]}{f' and {len(its) - 1} more' * (len(its) > 1)})" for base, its in members.items()]
        return "units converted to " + " and ".join(parts)

    def _stray(self, series: NDArray[np.intp]) -> tuple[int, int] | None:
        """The first cell whose unit is not that of its series' first cell, and that one."""
        cells = np.flatnonzero(self.telling)
        _, firsts, owners = np.unique(series[cells], return_index=True, return_inverse=True)
        leaders = cells[firsts][owners]
        wrong = np.flatnonzero(self.bases.codes[cells] != self.bases.codes[leaders])
        return (int(cells[wrong[0]]), int(leaders[wrong[0]])) if len(wrong) else None
