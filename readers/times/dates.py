"""Times in any usual spelling."""

import re
import warnings
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime, timedelta
from numbers import Real
from typing import Any

import numpy as np

from readers.errors import InputError
from readers.table import Labels, ReadOptions
from readers.times import stamps
from readers.times.stamps import LATEST, SECOND, Stamps, unix_micros
from readers.wording import quoted

_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    r"|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_CLOCK = r"(?:\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?|\d\d? ?[ap]m)"
_ZONE = r"(?: ?(?:z|[-+]\d\d(?::?\d\d)?|(?-i:[A-Z]{3,4})))?"
_TAIL = rf"(?P<tail>(?:(?:t|_|,? +(?:at )?){_CLOCK}{_ZONE})?)"
_YEAR_FIRST = re.compile(rf"(?P<y>[12]\d{{3}})([-/.])(?P<a>\d\d?)\2(?P<b>\d\d?){_TAIL}", re.I)
_YEAR_LAST = re.compile(rf"(?P<a>[0-3]?\d)(?P<mark>[-/.])(?P<b>[0-3]?\d)\2(?P<y>(?:19|20)?\d\d){_TAIL}", re.I)
_NAMED = re.compile(
    rf"{_WEEKDAY}(?:(?:{_DAY}[-/ ]?{_MONTH}|{_MONTH}[- ]+{_DAY}),?[-/ ]?(?:\d\d)?\d\d{_TAIL}"
    rf"|\d{{4}}[- ]{_MONTH}[- ]\d\d?(?: {_CLOCK})?|{_MONTH} +\d\d? {_CLOCK}{_ZONE} \d{{4}}|{_MONTH}[- ]\d{{4}})",
    re.I,
)
_OTHER_ISO = re.compile(r"(?:19|20)\d\d(?:-(?:0[1-9]|1[0-2])|\d{4}T\d{4}(?:\d\d)?Z?|-\d\d-\d\d[T ]\d\d)")
_CLOCK_ONLY = re.compile(_CLOCK, re.I)
_NUMBER = re.compile(r"[-+]?(\d++\.?\d*+|\.\d+)([eE][-+]?\d+)?")
_SERIAL_ZERO = datetime(1899, 12, 30)
_SERIALS = (32874, 55153)
"""The day numbers of 1990 to 2050."""


def _spaced(cell: str) -> str:
    if cell.isascii():
        return cell
    return " ".join(re.sub(r"^(\d{4})\u5e74(\d+)\u6708(\d+)\u65e5", r"\1-\2-\3 ", cell).split())


def is_clock(cell: str) -> bool:
    return _CLOCK_ONLY.fullmatch(_spaced(cell)) is not None


def looks_like_time(cell: str) -> bool:
    cell = _spaced(cell)
    return any(form.fullmatch(cell) for form in (_YEAR_FIRST, _YEAR_LAST, _NAMED, _OTHER_ISO, _CLOCK_ONLY))


def plain_dates(cells: Sequence[str], options: ReadOptions, notes: list[str]) -> Stamps | None:
    """The cells' times, if all are valid dates in digits. It is many times faster than `read_times`."""
    if (read := stamps.in_bulk(cells, options.day_first)) is None:
        return None
    if read[1] is not None:
        notes.append(_order_note(read[1]))
    return _noted(read[0], notes)


def _noted(times: Stamps, notes: list[str]) -> Stamps:
    if times.utc:
        notes.append("times in UTC")
    return times


def _order_note(day_first: bool) -> str:
    return "dates with the day first" if day_first else "dates with the month first"


def read_times(
    cells: Sequence[str], where: Callable[[int], str], options: ReadOptions, notes: list[str]
) -> Stamps | Labels:
    """The times of cells that spell dates, or ISO labels for cells that spell times of day."""
    texts = [_spaced(cell) for cell in cells]
    day_first = _day_first(texts, where, options, notes)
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
    times = _noted(stamps.from_moments(moments), notes)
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


def numeric_times(numbers: Sequence[float], heading: str, notes: list[str]) -> Stamps | None:
    """The dates of numbers known to be times, if they are Unix times, yyyymmdd or a spreadsheet's day numbers."""
    if unit := epoch_unit(numbers):
        notes.append("Unix times as UTC")
        return stamps.from_unix(np.array(numbers) / unit)
    whole = all(number.is_integer() for number in numbers)
    low, high = min(numbers), max(numbers)
    form = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}.get(len(f"{low:.0f}"))
    if whole and form and f"{low:.0f}"[:2] in ("19", "20"):
        try:
            return stamps.from_moments([datetime.strptime(f"{number:.0f}", form) for number in numbers])
        except ValueError:
            return None
    # Whole numbers of this size may just as well count seconds, unless they are called dates.
    if low >= _SERIALS[0] and high <= _SERIALS[1] and (not whole or re.search("dat|day", heading, re.I)):
        notes.append("times from spreadsheet day numbers")
        return stamps.from_moments([_SERIAL_ZERO + timedelta(seconds=round(number * 86400)) for number in numbers])
    return None


def _day_first(texts: Sequence[str], where: Callable[[int], str], options: ReadOptions, notes: list[str]) -> bool:
    found = [(i, match) for i, text in enumerate(texts) if (match := _YEAR_LAST.fullmatch(text))]
    if not found:
        return False
    if options.day_first is not None:
        day_first = options.day_first
    elif any(int(match["a"]) > 12 for _, match in found):
        day_first = True
    elif any(int(match["b"]) > 12 for _, match in found):
        day_first = False
    else:
        # Nobody puts the month first between dots.
        doubtful = [i for i, match in found if match["mark"] != "." and int(match["a"]) != int(match["b"])]
        if doubtful:
            raise InputError(
                f"{where(doubtful[0])}: {quoted(texts[doubtful[0]])} may have the day or the month first; "
                f"set {options.key('day_first')} to true or false"
            )
        day_first = True
    notes.append(_order_note(day_first))
    return day_first


def _parse(text: str, day_first: bool) -> datetime:
    # dateutil swaps day and month when one order fails, so it is given numeric dates in ISO order only.
    if match := _YEAR_FIRST.fullmatch(text) or _YEAR_LAST.fullmatch(text):
        year, month, day = int(match["y"]), int(match["a"]), int(match["b"])
        if day_first and match.re is _YEAR_LAST:
            month, day = day, month
        if year < 100:
            year += 2000 if year < 70 else 1900
        text = datetime(year, month, day).date().isoformat() + match["tail"].replace("_", " ")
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


def micros_of(moment: object, day_first: bool | None = None) -> int:
    """Unix time, from a date or a number of s, ms, us or ns. A date with no zone is taken to be in UTC."""
    try:
        if isinstance(moment, str):
            moment = _parsed(moment.strip(), day_first)
        if isinstance(moment, np.datetime64):
            moment = moment.astype("datetime64[us]").item()
        if isinstance(moment, date):
            full = moment if isinstance(moment, datetime) else datetime(moment.year, moment.month, moment.day)
            micros = (full.replace(tzinfo=full.tzinfo or UTC) - stamps.EPOCH.replace(tzinfo=UTC)) // timedelta(
                microseconds=1
            )
        elif isinstance(moment, Real) and not isinstance(moment, bool):
            number: Any = moment
            micros = round(float(number) * SECOND) if number < LATEST / SECOND else unix_micros(int(number))
        else:
            micros = -1
    except (ValueError, OverflowError, TypeError):
        micros = -1
    if not 0 <= micros < LATEST:
        hint = "" if day_first is not None else "; a date such as 01/02/2024 needs --day-first or --month-first"
        raise InputError(f"{quoted(str(moment))} is not a time from 1970 to 2100{hint}")
    return micros


def _parsed(text: str, day_first: bool | None) -> object:
    if _NUMBER.fullmatch(text):
        return int(text) if text.isdecimal() else float(text)
    if day_first is None or text[:4].isdecimal():
        return datetime.fromisoformat(text.replace("/", "-").replace(" UTC", "Z"))
    from dateutil.parser import parse

    return parse(text, dayfirst=day_first)
