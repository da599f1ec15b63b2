"""The labels along one axis, and the headings that say what a column is."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from readers.cells import any_number
from readers.errors import InputError
from readers.table import Labels, ReadOptions, first_repeat
from readers.times import clock_changes, dates
from readers.times.stamps import Stamps, iso_labels
from readers.wording import quoted

_TIME = re.compile(
    r"(unix ?|epoch ?|start |local )?(time|time ?stamp|date|date ?time)( (utc|gmt|s|ms|ns|sec|min|step|slot|index))?"
    r"|t|ts|epoch|day|hour|minute|second|week|month|year|period|slot|step|interval|elapsed( time)?|datum|zeit|fecha"
)
_CLOCK = re.compile(
    r"clock|time ?code|(sys ?)?up ?time|unix|posix|utc|mjd|julian( day)?|(milli)?seconds|millis|ticks|minutes|hours"
    r"|(unix|epoch|gps|posix|utc|elapsed|time ?stamp|ts) ?(time|s|ms|us|ns|sec|seconds|unix|epoch)|time (unix|epoch)"
)
_UNIT_SECONDS = {
    **{"ns": 1e-9, "us": 1e-6, "\u03bcs": 1e-6, "ms": 1e-3, "millis": 1e-3, "millisecond": 1e-3, "s": 1, "sec": 1},
    **{"second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600, "day": 86400, "week": 604800},
}
_DIGITS = dict.fromkeys(map(ord, "0123456789."))
_NAME = re.compile(
    r"(link|flow|sensor|node|row|path|series|host|interface|port|router|receiver|mote|device|station|agent|od|source)"
    r"s? ?(id|name|label)?|name|label|id|index|key|variable|unnamed 0|"
)
CLEARLY_TIME = ("time", "timestamp", "date", "datetime", "epoch")
"""Headings that mean a time wherever their column stands."""
ENDS = (("src", "dst"), ("source", "target"), ("source", "destination"), ("from", "to"))
"""Headings and tags that name the two ends of a link or a flow."""
NEAR_ENDS = (
    *(pair[0] for pair in ENDS),
    *("router", "host", "hostname", "agent_host", "instance", "device", "node", "sysname"),
)
"""Tags that name where a link begins, which is where it is measured."""
_PORT = re.compile(r"\d\d?(([-/.:]\d\d?){2}|:\d\d)")
_VALUE = re.compile(r"val|values?|loads?|bytes|octets|packets|traffic|count|reading|measurement|rate|volume|latency|y")


def word(heading: str) -> str:
    """A heading without its case, punctuation and bracketed unit."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=.)[(\[].*[)\]]", "", heading.casefold())))


def names_time(heading: str) -> bool:
    return _TIME.fullmatch(word(heading)) is not None


def names_clock(heading: str) -> bool:
    """Wider than `names_time`: these head a time only if what stands under them looks like one."""
    return names_time(heading) or _CLOCK.fullmatch(word(heading)) is not None


def names_labels(heading: str) -> bool:
    """True also for an empty heading, which is how pandas and R head their index."""
    return _NAME.fullmatch(word(heading)) is not None and "(" not in heading and "[" not in heading


def are_ports(heading: str, cells: Sequence[str]) -> bool:
    """Under a heading such as "port" or "link", 1/1/12 is a name and not a date."""
    return bool(heading) and names_labels(heading) and all(map(_PORT.fullmatch, cells))


def names_values(heading: str) -> bool:
    return _VALUE.fullmatch(word(heading)) is not None


def numbers_of(cells: Sequence[str]) -> list[float] | None:
    if not "".join(cells).translate(_DIGITS):
        with suppress(ValueError):
            return list(map(float, cells))
    numbers = []
    for cell in cells:
        if (number := any_number(cell)) is None:
            return None
        numbers.append(number)
    return numbers


def are_unix_times(cells: Sequence[str]) -> bool:
    numbers = numbers_of(cells)
    return bool(numbers and dates.epoch_unit(numbers))


def could_be_ids(cells: Sequence[str]) -> bool:
    """Numbers with fractions are measurements, even under a heading such as "flow"."""
    return all(number is None or number.is_integer() for number in map(any_number, cells))


def plain_ids(cells: Sequence[str]) -> list[str]:
    """Undo what pandas and spreadsheets do to a column of whole numbers: "3.0" and "3E+00" are the name "3"."""
    numbers = numbers_of(cells)
    if numbers is None or not all(number.is_integer() and abs(number) < 2**53 for number in numbers):
        return list(cells)
    return [
        f"{number:.0f}" if re.fullmatch(r"\d+\.0+|[\d.]+[eE]\+\d+", cell) or not cell.isascii() else cell
        for cell, number in zip(cells, numbers, strict=True)
    ]


def counts_from_zero(cells: Sequence[str]) -> bool:
    return all(cell == str(i) for i, cell in enumerate(cells))


def looks_like_index(cells: Sequence[str]) -> bool:
    """Whether these numbers are too regular to be taken for measurements: a count, even steps or Unix times."""
    numbers = numbers_of(cells)
    if numbers is None or len(numbers) < 3 or any(a >= b for a, b in pairwise(numbers)):
        return False
    if counts_from_zero(cells) or dates.steps_through_days(numbers):
        return True
    if dates.epoch_unit(numbers) and (len(numbers) >= 8 or numbers[-1] < 1.02 * numbers[0]):
        return True
    steps = np.diff(numbers)
    return len(numbers) >= 6 and bool(np.ptp(steps) <= 1e-3 * steps.max())


@dataclass(frozen=True)
class Keys:
    """What stands along one axis."""

    read: Stamps | Labels
    timed: bool
    where: Callable[[int], str]
    heading: str = ""
    hint: str = ""
    """The end of the message about a label that is repeated."""

    @property
    def stamps(self) -> Stamps | None:
        return self.read if isinstance(self.read, Stamps) else None

    @cached_property
    def labels(self) -> Labels:
        return iso_labels(self.read.micros) if isinstance(self.read, Stamps) else self.read

    def seconds(self, labels: Labels | None = None) -> NDArray[np.float64] | None:
        """The time since the first label, if they are times in known units. `labels` are these in another order."""
        labels = labels or self.labels
        if not self.timed:
            return None
        last = "".join(re.findall(r"[^\W_]+", self.heading.casefold())[-1:])
        unit = _UNIT_SECONDS.get(last) or _UNIT_SECONDS.get(last.removesuffix("s"))
        if unit and (numbers := numbers_of(labels)):
            return np.array([(number - numbers[0]) * unit for number in numbers])
        return clock_changes.seconds_of(labels)

    def check_unique(self, labels: Labels, meant: Sequence[object] | None = None, advice: str = "") -> None:
        """`meant` stands in for the labels where equal ones may mean different times."""
        if repeat := first_repeat(meant or labels):
            first, second = repeat
            earlier = self.where(first).split(", ", 1)[-1]
            raise InputError(
                f"{self.where(second)}: the label {quoted(labels[first])} is repeated (first at {earlier}); "
                f"rename or remove one{self.hint}{advice}"
            )


def read_labels(
    cells: Sequence[str], where: Callable[[int], str], options: ReadOptions, notes: list[str], heading: str = ""
) -> Keys:
    if "" in cells:
        raise InputError(f"{where(cells.index(''))}: the label is empty; fill it in, or remove what it labels")
    times = None if are_ports(heading, cells) else _times(cells, where, options, notes, heading)
    return Keys(times or tuple(plain_ids(cells)), times is not None, where, heading)


def _times(
    cells: Sequence[str], where: Callable[[int], str], options: ReadOptions, notes: list[str], heading: str
) -> Stamps | Labels | None:
    if plain := dates.plain_dates(cells, options, notes):
        return plain
    if numbers := numbers_of(cells):
        clock = not options.format_1 and names_clock(heading)
        unix = names_time(heading) or (dates.epoch_unit(numbers) and (clock or _in_step(cells, options)))
        if unix or dates.steps_through_days(numbers):
            return dates.numeric_times(numbers, heading, notes) or tuple(cells)
        return None
    if 2 * sum(map(dates.looks_like_time, cells)) > len(cells):
        return dates.read_times(list(map(clock_changes.on_the_clock, cells)), where, options, notes)
    if names_time(heading) and all(re.search(r"\d\D+\d", cell) for cell in cells):
        notes.append("times kept as written")  # without a year, or in another language
        return tuple(cells)
    return None


def _in_step(cells: Sequence[str], options: ReadOptions) -> bool:
    return looks_like_index(cells) or (not options.format_1 and looks_like_index(cells[::-1]))
