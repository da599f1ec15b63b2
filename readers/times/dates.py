"""Times in any usual spelling: a whole column at once, or one at a time as a feed brings them."""

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache
from numbers import Real
from typing import Any, Literal, Self

import numpy as np

from readers.coded import Coded
from readers.errors import InputError
from readers.table import Labels, ReadOptions
from readers.times import stamps
from readers.times.stamps import DAY, LATEST, SECOND, Stamps, unix_micros
from readers.wording import quoted

NumberForm = Literal["count", "digits", "serial"]
"""Seconds or their fractions since some start; 20240131; or a spreadsheet's day number."""

_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    r"|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_CLOCK = r"(?:\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?|\d\d? ?[ap]m)"
_ZONE = r"(?: ?(?:z|[-+]\d\d(?::?\d\d)?|(?-i:[A-Z]{3,4})))?"
_DOTTED_CLOCK = r"(?:[01]?\d|2[0-3])\.[0-5]\d(?:\.[0-5]\d)?"
_TAIL = rf"(?P<tail>(?:(?:t|_|,? +(?:at )?)(?:{_CLOCK}|(?P<dotted>{_DOTTED_CLOCK})){_ZONE})?)"
_YEAR_FIRST = re.compile(rf"(?P<y>[12]\d{{3}})([-/.])(?P<a>\d\d?)\2(?P<b>\d\d?){_TAIL}", re.I)
_YEAR_LAST = re.compile(rf"(?P<a>[0-3]?\d)(?P<mark>[-/.])(?P<b>[0-3]?\d)\2(?P<y>(?:19|20)?\d\d){_TAIL}", re.I)
_NAMED = re.compile(
    rf"{_WEEKDAY}(?:(?:{_DAY}[-/ ]?{_MONTH}|{_MONTH}[- ]+{_DAY}),?[-/ ]?(?:\d\d)?\d\d{_TAIL}"
    rf"|\d{{4}}[- ]{_MONTH}[- ]\d\d?(?: {_CLOCK})?|{_MONTH} +\d\d? {_CLOCK}{_ZONE} \d{{4}}|{_MONTH}[- ]\d{{4}})",
    re.I,
)
_OTHER_ISO = re.compile(r"(?:19|20)\d\d(?:-(?:0[1-9]|1[0-2])|\d{4}T\d{4}(?:\d\d)?Z?|-\d\d-\d\d[T ]\d\d)")
_ZEROED = str.maketrans("123456789", "0" * 9)
_ISO_SHAPE = re.compile(r"0000-00-00[T ]00:00(:00)?")
"""What numpy parses as we do, with each digit turned into 0."""
_CLOCK_ONLY = re.compile(_CLOCK, re.I)
_NUMBER = re.compile(r"[-+]?(\d++[.,]?\d*+|\.\d+)([eE][-+]?\d+)?")
_DIGIT_DATES = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
"""By their length."""
_SERIAL_ZERO = datetime(1899, 12, 30)
_SERIALS = (32874, 55153)
"""The day numbers of 1990 to 2050."""


def _spaced(cell: str) -> str:
    if cell.isascii():
        return cell
    return " ".join(re.sub(r"^(\d{4})\u5e74(\d+)\u6708(\d+)\u65e5", r"\1-\2-\3 ", cell).split())


def is_clock(cell: str) -> bool:
    return _CLOCK_ONLY.fullmatch(_spaced(cell)) is not None


def are_clocks(cells: Sequence[str]) -> bool:
    """Whether a column holds times of day. 10.05.20 may be a date, so with dots, one cell must be no date."""
    if all(cell.count(".") == 2 and re.fullmatch(_DOTTED_CLOCK, cell) for cell in cells if cell):
        return any(not 1 <= int(cell.split(".")[1]) <= 12 for cell in cells if cell)
    return 2 * sum(map(is_clock, cells)) > len(cells)


def on_day(day: str, clock: str) -> str:
    """A date and a time of day as one cell. A spreadsheet's date comes with a midnight of its own."""
    return f"{day.removesuffix('T00:00:00')} {clock}"


def looks_like_time(cell: str) -> bool:
    cell = _spaced(cell)
    return any(form.fullmatch(cell) for form in (_YEAR_FIRST, _YEAR_LAST, _NAMED, _OTHER_ISO, _CLOCK_ONLY))


def plain_dates(cells: Sequence[str], options: ReadOptions, notes: list[str]) -> Stamps | None:
    """As `read_times` for dates in digits, but many times faster. None if any cell is odd: `read_times` says which."""
    if (first := _YEAR_FIRST.fullmatch(cells[0]) or _YEAR_LAST.fullmatch(cells[0])) is None:
        return None
    shape = cells[0].translate(_ZEROED)
    if _ISO_SHAPE.fullmatch(shape) and "\n".join([*cells, ""]).translate(_ZEROED) == f"{shape}\n" * len(cells):
        with suppress(ValueError):
            micros = np.array(cells, "datetime64[us]").astype(np.int64)
            return Stamps(micros, utc=False) if np.abs(micros).max() < LATEST else None
    # A column has few distinct days and few distinct times of day, so each of those is parsed once.
    mark, noted = first["tail"][:1] or " ", list[str]()
    days = Coded.of([cell.partition(mark)[0] for cell in cells])
    clocks = Coded.of([cell.partition(mark)[2] for cell in cells])
    try:
        on_day_0 = [f"1970-01-01{mark}{clock}" if clock else "1970-01-01" for clock in clocks.distinct]
        midnights, times = (read_times(texts, str, options, noted) for texts in (days.distinct, on_day_0))
    except InputError:
        return None
    if not isinstance(midnights, Stamps) or not isinstance(times, Stamps) or (midnights.micros % DAY).any():
        return None
    notes += noted
    return Stamps(midnights.micros[days.codes] + times.micros[clocks.codes], times.utc)


def read_times(
    cells: Sequence[str], where: Callable[[int], str], options: ReadOptions, notes: list[str]
) -> Stamps | Labels:
    """The times of cells that spell dates, or ISO labels for cells that spell times of day."""
    texts = [_spaced(cell) for cell in cells]
    if (day_first := _day_first(texts, where, options)) is not None:
        notes.append("dates with the day first" if day_first else "dates with the month first")
    clocks = is_clock(texts[0])
    moments = []
    for i, text in enumerate(texts):
        if not looks_like_time(text) or is_clock(text) != clocks:
            raise InputError(f"{where(i)}: {quoted(text)} stands among times but is not one; correct or remove it")
        try:
            moments.append(_parse(text, day_first))
        except (ValueError, OverflowError):
            if clocks:  # elapsed time, such as 25:00
                return tuple(texts)
            hint = f", or check {options.key('day_first')}" if _YEAR_LAST.fullmatch(text) else ""
            raise InputError(f"{where(i)}: {quoted(text)} is not a valid date; correct it{hint}") from None
        if (moments[i].tzinfo is None) != (moments[0].tzinfo is None):
            raise InputError(f"{where(i)}: only one of {quoted(text)} and {quoted(texts[0])} has a time zone")
    times = stamps.from_moments(moments)
    if times.utc:
        notes.append("times in UTC")
    return tuple(label[11:] or "00:00" for label in stamps.iso_labels(times.micros)) if clocks else times


def epoch_unit(numbers: Sequence[float]) -> float | None:
    """Ticks per second, if all the numbers are Unix times between 1995 and 2039."""
    low, high = min(numbers), max(numbers)
    return next((unit for unit in (1, 1e3, 1e6, 1e9) if 8e8 * unit <= low and high <= 2.2e9 * unit), None)


def steps_through_days(numbers: Sequence[float]) -> bool:
    """Whether these are a spreadsheet's day numbers: rising, each on a whole minute, and some with endless decimals."""
    if len(numbers) < 3 or not _SERIALS[0] <= numbers[0] < numbers[-1] <= _SERIALS[1]:
        return False
    on_minutes = all(abs(number * 1440 - round(number * 1440)) < 0.01 for number in numbers)
    return on_minutes and list(numbers) == sorted(numbers) and any(round(n, 3) != n for n in numbers)


def _number_form(numbers: Sequence[float], heading: str) -> NumberForm:
    """How numbers that are known to be times spell them. Unix times are counts too."""
    whole, low, high = all(number.is_integer() for number in numbers), min(numbers), max(numbers)
    if whole and len(f"{low:.0f}") in _DIGIT_DATES and f"{low:.0f}"[:2] in ("19", "20"):
        with suppress(ValueError):
            for number in numbers:
                _dated(number, "digits")
            return "digits"
    # Whole numbers of this size may just as well count seconds, unless they are called dates.
    if low >= _SERIALS[0] and high <= _SERIALS[1] and (not whole or re.search("dat|day", heading, re.I)):
        return "serial"
    return "count"


def _dated(number: float, form: NumberForm) -> datetime:
    if form == "serial":
        return _SERIAL_ZERO + timedelta(seconds=round(number * 86400))
    return datetime.strptime(digits := f"{number:.0f}", _DIGIT_DATES.get(len(digits), ""))


def numeric_times(numbers: Sequence[float], heading: str, notes: list[str]) -> Stamps | None:
    """The dates of numbers known to be times, if they are Unix times, yyyymmdd or a spreadsheet's day numbers."""
    if unit := epoch_unit(numbers):
        notes.append("Unix times as UTC")
        return stamps.from_unix(np.array(numbers) / unit)
    form = _number_form(numbers, heading)
    if form == "serial":
        notes.append("times from spreadsheet day numbers")
    return None if form == "count" else stamps.from_moments([_dated(number, form) for number in numbers])


def _day_first(texts: Sequence[str], where: Callable[[int], str], options: ReadOptions) -> bool | None:
    """Whether the day comes before the month, or None if no date ends in its year."""
    found = [(i, match) for i, text in enumerate(texts) if (match := _YEAR_LAST.fullmatch(text))]
    if not found:
        return None
    if options.day_first is not None:
        return options.day_first
    if any(int(match["a"]) > 12 for _, match in found):
        return True
    if any(int(match["b"]) > 12 for _, match in found):
        return False
    # Nobody puts the month first between dots.
    if doubtful := [i for i, match in found if match["mark"] != "." and int(match["a"]) != int(match["b"])]:
        raise InputError(
            f"{where(doubtful[0])}: {quoted(texts[doubtful[0]])} may have the day or the month first; "
            f"set {options.key('day_first')} to true or false (--day-first or --month-first)"
        )
    return True


def _parse(text: str, day_first: bool | None) -> datetime:
    # dateutil swaps day and month when one order fails, so it is given numeric dates in ISO order only.
    if match := _YEAR_FIRST.fullmatch(text) or _YEAR_LAST.fullmatch(text):
        year, month, day = int(match["y"]), int(match["a"]), int(match["b"])
        if day_first and match.re is _YEAR_LAST:
            month, day = day, month
        if year < 100:
            year += 2000 if year < 70 else 1900
        tail = match["tail"].replace(".", ":") if match["dotted"] else match["tail"]
        text = datetime(year, month, day).date().isoformat() + tail.replace("_", " ")
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        from dateutil import parser

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return parser.parse(text, default=datetime(2000, 1, 1), tzinfos=_zone)  # type: ignore[no-any-return]


def _zone(name: str | None, offset: int | None) -> int | None:
    """Abbreviations such as CST name several zones, so they stay local time, whatever this machine's zone is."""
    return 0 if name in ("UTC", "GMT", "Z") else offset


@dataclass(frozen=True)
class TimeFormat:
    """For times that come one at a time: what cannot be told from a single one."""

    day_first: bool | None
    numbers: NumberForm

    @classmethod
    def of(cls, cells: Sequence[str], heading: str, options: ReadOptions, name: str) -> Self:
        """From the first cells of a column. Raises InputError if they leave the order of day and month in doubt."""
        numbers = [float(cell.replace(",", ".")) for cell in cells if _NUMBER.fullmatch(cell)]
        texts = [_spaced(cell) for cell in cells]
        # 01/01/2024 shows no order, so it settles none for the days after it.
        telling = [
            text for text in texts if (match := _YEAR_LAST.fullmatch(text)) and int(match["a"]) != int(match["b"])
        ]
        day_first = _day_first(telling, lambda _: name, options) if telling else options.day_first
        return cls(day_first, _number_form(numbers, heading) if numbers else "count")

    def micros(self, cell: str, clock: str = "") -> int:
        """Unix time, with `clock` if the time of day has a cell of its own. A time with no zone is in UTC."""
        return _micros(on_day(cell, clock) if clock else cell, self.day_first, self.numbers)


@lru_cache(maxsize=256)
def _micros(cell: str, day_first: bool | None, form: NumberForm) -> int:
    text, micros = _spaced(cell), -1
    order = _day_first([text], lambda _: "a time", ReadOptions(day_first=day_first))
    with suppress(ValueError, OverflowError):
        if _NUMBER.fullmatch(text):
            number = int(text) if text.isdecimal() else float(text.replace(",", "."))
            micros = _counted(number) if form == "count" else stamps.since_1970(_dated(number, form))
        elif not is_clock(text):
            micros = stamps.since_1970(_parse(text, order) if looks_like_time(text) else datetime.fromisoformat(text))
    return _in_range(micros, cell)


def _counted(number: Any) -> int:
    """From a number of s, ms, us or ns. Negative if it is none of them."""
    if not 0 <= number < LATEST * 1000:
        return -1
    return round(float(number) * SECOND) if number < LATEST / SECOND else unix_micros(int(number))


def _in_range(micros: int, moment: object) -> int:
    if not 0 <= micros < LATEST:
        raise InputError(f"{quoted(moment)} is not a time from 1970 to 2100")
    return micros


def micros_of(moment: object, day_first: bool | None = None) -> int:
    """Unix time, from a date, its spelling, or a number of s, ms, us or ns. A date with no zone is in UTC."""
    if isinstance(moment, Real) and not isinstance(moment, bool):
        return _in_range(_counted(moment), moment)
    text = str(moment.astype("datetime64[us]") if isinstance(moment, np.datetime64) else moment).strip()
    return _micros(text, day_first, _number_form([float(text)], "") if text.isdecimal() else "count")
