"""What a cell holds, and cells as numbers."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from enum import Enum

import numpy as np
from numpy.typing import NDArray

from readers.coded import Coded
from readers.errors import InputError
from readers.table import ReadOptions, Table
from readers.times.dates import looks_like_time
from readers.units import Units, split_quantity
from readers.wording import quoted

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "null", "none", "\\n"}
    | {"-", "--", "\u2013", "\u2014", "?"}
)
_COMMON_GAPS = ("", "NA")
_BATCH = 256
_WHOLE_NUMBER = re.compile(r"-?[0-9]+")
_PLAIN_NUMBER = re.compile(r"-?[0-9]++(\.[0-9]+)?")
_INFINITY = re.compile(r"[-+]?(inf(inity)?|\u221e)", re.IGNORECASE)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '\u2019"), ",": str.maketrans(",dD", ".ee", ". '\u2019")}


class Kind(Enum):
    MISSING = "missing"
    NUMBER = "number"
    TIME = "time"
    TEXT = "text"


def _plain(cell: str) -> str:
    """ASCII for full-width digits, no-break spaces and the typographic minus, but not for superscripts."""
    if cell.isascii() or any(unicodedata.category(char) == "No" for char in cell):
        return cell
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-")


def to_number(cell: str, decimal: str = ".") -> float | None:
    cell = _plain(cell)
    return float(cell.translate(_TO_PYTHON[decimal])) if _NUMBER[decimal].fullmatch(cell) else None


def any_number(cell: str) -> float | None:
    """The number under either decimal mark, for cells that are only being told from text."""
    number = to_number(cell)
    return to_number(cell, ",") if number is None else number


def with_or_without_units(
    read: Callable[["CellReader"], Table], sample: Callable[[], Iterable[str]], options: ReadOptions
) -> Table:
    """Labels such as "5 GHz" look like quantities too. So units are tried only if the table is unreadable without."""
    try:
        return read(CellReader(options))
    except InputError:
        if options.format_1 or not options.units or not any(map(split_quantity, sample())):
            raise
    return read(CellReader(options, quantities=True))


class CellReader:
    """Reads cells by one table's options."""

    def __init__(self, options: ReadOptions, *, quantities: bool = False) -> None:
        self.options = options
        self.quantities = quantities
        """Whether a number may have a unit."""
        self.units: Units | None = None
        """Those of the cells that were parsed last, if any had one."""
        markers = [str(marker).strip() for marker in options.missing or ()]
        numbers = {marker: any_number(marker) for marker in markers}
        self.words = MISSING | {marker.casefold() for marker in markers if numbers[marker] is None}
        self.numbers = [number for number in numbers.values() if number is not None]
        self.numbers += [-np.inf if word[0] == "-" else np.inf for word in markers if _INFINITY.fullmatch(word)]

    def kind(self, cell: str) -> Kind:
        if cell.casefold() in self.words:
            return Kind.MISSING
        if any_number(cell) is not None or _INFINITY.fullmatch(cell):
            return Kind.NUMBER
        if looks_like_time(cell):
            return Kind.TIME
        return Kind.NUMBER if self.quantities and split_quantity(cell) else Kind.TEXT

    def parse(
        self, cells: Sequence[str], where: Callable[[int], str], notes: list[str], delimiter: str | None = None
    ) -> NDArray[np.float64]:
        """The cells' values, NaN for missing. `where` names the place of the cell at an index."""
        if not self.quantities:
            return self._plain_numbers(cells, where, notes, delimiter)
        coded = Coded.of(cells)
        split = [self.split(cell) for cell in coded.distinct]
        numerals, factors, bases = zip(*split, strict=True)
        values = self._plain_numbers(numerals, lambda i: where(coded.first_row(i)), notes, delimiter)
        values *= factors
        values = values[coded.codes]
        if list(numerals) != coded.distinct:
            kinds = Coded.of(bases)
            self.units = Units(Coded(kinds.distinct, kinds.codes[coded.codes]), np.abs(values) > 0, where)
        return values

    def split(self, cell: str) -> tuple[str, float, str]:
        """As `split_quantity`, but any other cell is returned whole, with no unit."""
        return (self.quantities and cell.casefold() not in self.words and split_quantity(cell)) or (cell, 1.0, "")

    def _plain_numbers(
        self, cells: Sequence[str], where: Callable[[int], str], notes: list[str], delimiter: str | None
    ) -> NDArray[np.float64]:
        joined = "".join(cells)
        decimal = self.decimal(cells, joined, where, delimiter)
        if decimal == ",":
            notes.append("decimal comma")
        # float() is the fast path, but it takes "1_0", and knows nothing of thousands points.
        direct = "_" not in joined and (decimal == "." or "." not in joined)
        values = np.empty(len(cells))
        for start in range(0, len(cells), _BATCH):
            batch = cells[start : start + _BATCH]
            if direct:
                with suppress(ValueError):
                    plain = batch if decimal == "." else [cell.replace(",", ".") for cell in batch]
                    values[start : start + _BATCH] = [float(c) if c not in _COMMON_GAPS else np.nan for c in plain]
                    continue
            values[start : start + _BATCH] = [self.value(c, decimal, where, i) for i, c in enumerate(batch, start)]
        self.screen(values, where, notes)
        return values

    def screen(self, values: NDArray[np.float64], where: Callable[[int], str], notes: list[str]) -> None:
        """Replace numeric markers by NaN, in place, and refuse infinities."""
        for marker in self.numbers:
            hits = values == marker
            values[hits] = np.nan
            notes.append(f"{marker:g} means missing" + ("" if hits.any() else " (not found)"))
        infinite = np.isinf(values)
        if infinite.any():
            index = int(infinite.argmax())
            hint = self.options.missing_hint(f"'{values.flat[index]}'")
            raise InputError(f"{where(index)}: the value is infinite; correct it{hint}")

    def value(self, cell: str, decimal: str, where: Callable[[int], str], index: int) -> float:
        if cell.casefold() in self.words:
            return np.nan
        if (number := to_number(cell, decimal)) is not None:
            return number
        if _INFINITY.fullmatch(cell):
            return -np.inf if cell[0] == "-" else np.inf
        if any_number(cell) is not None:
            raise InputError(
                f"{where(index)}: {quoted(cell)} does not fit the decimal mark {decimal!r} of this table; "
                f"correct it, or set {self.options.key('decimal')}"
            )
        raise InputError(f"{where(index)}: {quoted(cell)} is not a number; correct it{self.options.missing_hint('it')}")

    def decimal(self, cells: Sequence[str], joined: str, where: Callable[[int], str], delimiter: str | None) -> str:
        """The mark that the first unambiguous number uses. Semicolons come from places where 1.234 is a thousand."""
        if self.options.decimal:
            return self.options.decimal
        if "," not in joined and (delimiter != ";" or "." not in joined):
            return "."
        doubtful = None
        for i, cell in enumerate(cells):
            if "," in cell or "." in cell:
                fits = [mark for mark in ".," if to_number(cell, mark) is not None]
                if len(fits) == 1:
                    return fits[0]
                if fits and doubtful is None and ("," in cell or delimiter == ";"):
                    doubtful = i
        if doubtful is None:
            return "."
        cell = cells[doubtful]
        raise InputError(
            f"{where(doubtful)}: {quoted(cell)} may be {to_number(cell, '.'):g} or {to_number(cell, ','):g}; "
            f"set {self.options.key('decimal')} to '.' or ','"
        )


_MOST_UNITS = 100_000


class RunningCells:
    """Cells that come one at a time. The first to show the decimal mark, or a series' unit, settles it for the rest."""

    def __init__(self, options: ReadOptions, refuse: Callable[[str], None]) -> None:
        self._reader = CellReader(options, quantities=options.units)
        self._refuse = refuse
        self._delimiter: str | None = None
        self._units: dict[Hashable, str] = {}
        self.decimal = options.decimal

    def settle(self, cells: Sequence[str], delimiter: str | None) -> None:
        """Raises InputError if the cells have a mark that could be either."""
        self._delimiter = delimiter
        if self.decimal is None:
            numerals = [numeral for cell in cells if any_number(numeral := self._reader.split(cell)[0]) is not None]
            joined = "".join(numerals)
            if "." in joined or "," in joined:
                self.decimal = self._reader.decimal(numerals, joined, _in_a_feed, delimiter)

    def value(self, cell: str, series: Hashable) -> float:
        """NaN for a gap. A bad cell is handed to `refuse`, and is a gap too."""
        try:
            if (_PLAIN_NUMBER if self.decimal == "." else _WHOLE_NUMBER).fullmatch(cell):
                value, factor, unit = float(cell), 1.0, ""
            else:
                if self.decimal is None:
                    self.settle([cell], self._delimiter)
                numeral, factor, unit = self._reader.split(cell)
                value = self._reader.value(numeral, self.decimal or ".", _in_a_feed, 0)
            if value in self._reader.numbers:
                return np.nan
            if abs(value) == np.inf:
                raise InputError(f"{_in_a_feed(0)}: {quoted(cell)} is infinite")
            if len(self._units) > _MOST_UNITS:  # A feed's series may come and go for ever.
                self._units.clear()
            # Gaps and zeros fit any unit.
            if abs(value) > 0 and (first := self._units.setdefault(series, unit)) != unit:
                raise InputError(
                    f"{_in_a_feed(0)}: {quoted(cell)} is not in its series' unit, {quoted(first or 'none')}"
                )
        except InputError as error:
            self._refuse(str(error))
            return np.nan
        return value * factor


def _in_a_feed(_: int) -> str:
    return "a cell"
