"""The labels along one axis, and the headings that say what a column is."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise

from scenarios.errors import InputError
from scenarios.files import dates
from scenarios.files.cells import any_number
from scenarios.files.table import Labels, ReadOptions, first_repeat, quoted

_TIME = re.compile(
    r"(unix ?|epoch ?|start |local )?(time|time ?stamp|date|date ?time)( (utc|gmt|s|ms|ns|sec|min|step|slot|index))?"
    r"|t|ts|epoch|day|hour|minute|second|week|month|year|period|slot|step|interval|elapsed( time)?|datum|zeit|fecha"
)
_NAME = re.compile(
    r"(link|flow|sensor|node|row|path|series|host|interface|port|router|receiver|mote|device|station|agent|od|source)"
    r"s? ?(id|name|label)?|name|label|id|index|key|variable|unnamed 0|"
)
_PORT = re.compile(r"\d\d?(([-/.:]\d\d?){2}|:\d\d)")
_VALUE = re.compile(r"val|values?|loads?|bytes|octets|packets|traffic|count|reading|measurement|rate|volume|latency|y")


def word(heading: str) -> str:
    """A heading without its case, punctuation and bracketed unit."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=.)[(\[].*[)\]]", "", heading.casefold())))


def names_time(heading: str) -> bool:
    return _TIME.fullmatch(word(heading)) is not None


def names_labels(heading: str) -> bool:
    """True also for an empty heading, which is how pandas and R head their index."""
    return _NAME.fullmatch(word(heading)) is not None and "(" not in heading and "[" not in heading


def are_ports(heading: str, cells: Sequence[str]) -> bool:
    """Under a heading such as "port" or "link", 1/1/12 is a name and not a date."""
    return bool(heading) and names_labels(heading) and all(map(_PORT.fullmatch, cells))


def names_values(heading: str) -> bool:
    return _VALUE.fullmatch(word(heading)) is not None


def numbers_of(cells: Sequence[str]) -> list[float] | None:
    numbers = []
    for cell in cells:
        if (number := any_number(cell)) is None:
            return None
        numbers.append(number)
    return numbers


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
    if numbers is None or len(numbers) < 3:
        return False
    steps = [b - a for a, b in pairwise(numbers)]
    if min(steps) <= 0:
        return False
    if counts_from_zero(cells) or dates.steps_through_days(numbers):
        return True
    if dates.epoch_unit(numbers) and (len(numbers) >= 8 or numbers[-1] < 1.02 * numbers[0]):
        return True
    return len(numbers) >= 6 and max(steps) - min(steps) <= 1e-3 * max(steps)


def read_labels(
    cells: Sequence[str], where: Callable[[int], str], options: ReadOptions, notes: list[str], heading: str = ""
) -> tuple[Labels, bool]:
    """The labels, with times in ISO form, and whether they are times."""
    if "" in cells:
        raise InputError(f"{where(cells.index(''))}: the label is empty; fill it in, or remove what it labels")
    if are_ports(heading, cells):
        return tuple(cells), False
    if 2 * sum(map(dates.looks_like_time, cells)) > len(cells):
        return dates.time_labels(cells, where, options, notes), True
    numbers = numbers_of(cells)
    if numbers and (names_time(heading) or (dates.epoch_unit(numbers) and looks_like_index(cells))):
        return dates.numeric_time_labels(numbers, heading, notes) or tuple(cells), True
    if numbers and dates.steps_through_days(numbers):
        return dates.numeric_time_labels(numbers, heading, notes) or tuple(cells), True
    if names_time(heading) and all(re.search(r"\d\D+\d", cell) for cell in cells):
        notes.append("times kept as written")  # without a year, or in another language
        return tuple(cells), True
    return tuple(plain_ids(cells)), False


def check_unique(labels: Labels, where: Callable[[int], str], hint: str = "") -> None:
    if repeat := first_repeat(labels):
        first, second = repeat
        earlier = where(first).split(", ", 1)[-1]
        raise InputError(
            f"{where(second)}: the label {quoted(labels[first])} is repeated (first at {earlier}); "
            f"rename or remove one{hint}"
        )
