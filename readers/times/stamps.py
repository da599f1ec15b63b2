"""Many dates at once, as whole microseconds since 1970 on the clock that the file uses."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from readers.coded import Coded
from readers.table import Labels

Micros = NDArray[np.int64]
SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
EPOCH = datetime(1970, 1, 1)
DATED_FROM = 10**8 * SECOND
"""A smaller time is a count, and not one in 1970 to 1973."""
LATEST = 4_102_444_800 * SECOND
"""The year 2100. A later time is in another unit than its format says."""

_CLOCK = (
    r"(?:[T ](?P<hour>00?):(?P<minute>00)(?::(?P<second>00)(?:\.(?P<fraction>0{1,9}))?)?"
    r"(?: (?P<half>[AP])M|(?P<zone>Z| UTC|(?P<sign>[-+])(?P<zone_hour>00):?(?P<zone_minute>00)))?)?"
)
# These match a date's shape: its text with every digit turned into 0.
_YEAR_FIRST = re.compile(r"(?P<year>0000)([-/.])(?P<month>00?)\2(?P<day>00?)" + _CLOCK)
_YEAR_LAST = re.compile(r"(?P<month>00?)([-/.])(?P<day>00?)\2(?P<year>0000)" + _CLOCK)
_ZEROED = str.maketrans("123456789", "0" * 9)
_LENGTHS = {"D": 10, "m": 16, "s": 19, "us": 26}
"""Of an ISO 8601 label, by its last unit."""
_MAX_SHAPES = 64
"""Unpadded days, months and hours, AM and PM, and trimmed fractions give a few dozen at most."""


@dataclass(frozen=True)
class Stamps:
    micros: Micros
    utc: bool
    """If false, they are read off a local clock, which may have been put back or forward."""


def from_moments(moments: Sequence[datetime]) -> Stamps:
    plain = (moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment for moment in moments)
    micros = np.array([(moment - EPOCH) // timedelta(microseconds=1) for moment in plain], np.int64)
    return Stamps(micros, any(moment.tzinfo for moment in moments))


def from_unix(seconds: NDArray[np.float64]) -> Stamps:
    whole = np.floor(seconds)
    return Stamps(whole.astype(np.int64) * SECOND + np.rint((seconds - whole) * SECOND).astype(np.int64), True)


def unix_micros(stamp: int) -> int:
    """A file does not say its precision. It is the coarsest of s, ms, us and ns that gives a time before 2100."""
    ticks = next((ticks for ticks in (1, 10**3, 10**6) if abs(stamp) < LATEST // SECOND * ticks), 10**9)
    return stamp * SECOND // ticks


def sorted_distinct(micros: Micros) -> Micros:
    """As `np.unique`, which takes several times as long on whole numbers."""
    ordered = np.sort(micros)
    return np.compress(np.diff(ordered, prepend=ordered[:1] - 1) != 0, ordered)


def iso_labels(micros: Micros) -> Labels:
    """The shortest ISO 8601 form that loses nothing, the same for all."""
    form = next((form for form, size in (("D", DAY), ("m", MINUTE), ("s", SECOND)) if not (micros % size).any()), "us")
    return tuple(micros.astype("datetime64[us]").astype(f"datetime64[{form}]").astype(f"U{_LENGTHS[form]}").tolist())


def in_bulk(cells: Sequence[str], day_first: bool | None) -> tuple[Stamps, bool | None] | None:
    """Dates written in digits, read a shape at a time, and whether the day came first where the year came last.

    None if any cell is unusual, invalid or ambiguous: `dates` then reads each in turn, and names the one at fault.
    """
    joined = "\n".join(cells) + "\n"
    if not joined.isascii() or not cells[0][:1].isdigit() or joined.count("\n") != len(cells):
        return None
    zeroed, first = joined.translate(_ZEROED), cells[0].translate(_ZEROED)
    alike = zeroed == f"{first}\n" * len(cells)
    shapes = Coded([first], np.zeros(len(cells), np.intp)) if alike else Coded.of(zeroed.split("\n")[:-1])
    form = _YEAR_FIRST if _YEAR_FIRST.fullmatch(first) else _YEAR_LAST
    matches = [match for shape in shapes.distinct[:_MAX_SHAPES] if (match := form.fullmatch(shape))]
    if len(matches) < len(shapes.distinct) or len({match["zone"] is None for match in matches}) > 1:
        return None
    text = np.frombuffer(joined.encode(), np.uint8)
    lengths = np.array([len(shape) + 1 for shape in shapes.distinct])[shapes.codes]
    starts = np.cumsum(lengths) - lengths
    parts = np.empty((4, len(cells)), np.int64)
    for code, match in enumerate(matches):
        rows = np.flatnonzero(shapes.codes == code)
        if (found := _parts(text, starts[rows], match)) is None:
            return None
        parts[:, rows] = found
    year, month, day, clock = parts
    if form is _YEAR_FIRST:
        day_first = None
    elif day_first is None:
        if max(month.max(), day.max()) <= 12:
            return None
        day_first = bool(month.max() > 12)
    if day_first:
        month, day = day, month
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    first_day, next_month = (edge.astype("datetime64[D]").astype(np.int64) for edge in (months, months + 1))
    valid = (year >= 1900) & (year < 2100) & (month >= 1) & (month <= 12) & (day >= 1) & (first_day + day <= next_month)
    return (Stamps((first_day + day - 1) * DAY + clock, bool(matches[0]["zone"])), day_first) if valid.all() else None


def _parts(text: NDArray[np.uint8], starts: NDArray[np.intp], shape: re.Match[str]) -> list[Micros] | None:
    """The year, month, day and time of day of the dates that begin at `starts`."""

    def number(part: str, digits: int = 4) -> Micros:
        total = np.zeros(len(starts), np.int64)
        for place in range(*shape.span(part))[:digits]:
            total *= 10
            total += text[place:][starts] - ord("0")
        return total

    hour, minute, second, zone_hour = map(number, ("hour", "minute", "second", "zone_hour"))
    if hour.max() > (12 if shape["half"] else 23) or max(minute.max(), second.max()) > 59 or zone_hour.max() > 23:
        return None
    if shape["half"]:
        hour = hour % 12 + 12 * (shape["half"] == "P")
    fraction = number("fraction", 6) * 10 ** max(0, 6 - len(shape["fraction"] or ""))
    offset = (zone_hour * HOUR + number("zone_minute") * MINUTE) * (-1 if shape["sign"] == "-" else 1)
    clock = hour * HOUR + minute * MINUTE + second * SECOND + fraction - offset
    return [number("year"), number("month"), number("day"), clock]
