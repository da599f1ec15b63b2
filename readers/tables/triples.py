"""Telling ids and clocks from readings in narrow tables: (user, item, rating), (itemid, clock, value) and the like."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import sqrt
from typing import Literal

import numpy as np

from readers import labels
from readers.cells import Kind
from readers.coded import Coded
from readers.errors import InputError
from readers.table import ReadOptions
from readers.times.clock_changes import may_have_changed
from readers.times.dates import plain_dates
from readers.times.stamps import HOUR, SECOND
from readers.wording import listed

MAX_COLUMNS = 8
"""Two keys and a value, with room for an index, clocks and a few figures beside them."""
_MIN_ROWS = 12
"""In fewer rows, small whole numbers fall into a pattern by chance."""
_RARE_BY_CHANCE = 4.3
"""In standard deviations. Readings repeat their pairs so much less than they should about once in 20,000 tables."""
_EVEN_WAITS = 0.55
"""The relative spread of the rows between an id's turns: 0.4 if each round is shuffled, and from 0.7 for readings."""
_MIN_WAITS = 60
"""With fewer, that spread is too uncertain to tell the two apart."""
_IN_TURN = 0.75
"""The share of rows on which an id is followed by its usual successor. One poll in ten missed leaves 0.9."""
_GIVEN_TWICE = 0.2
"""Under the headings of keys, this share of the pairs may repeat. That is an error, not a table of readings."""
_END = r"src|dst|source|target|dest|destination|from|to|origin|sender|receiver|client|server|peer|tx|rx"
_THING = (
    r"user|item|movie|product|customer|host|node|sensor|device|meter|link|flow|probe|station|site|series|row|col|column"
)
_ID = re.compile(rf"(?:(?:{_END}) ?)?(?:{_THING}|{_END}|ip) ?(?:id|no|name|index|[ab12ij])?|[ij]")
_SURE_ID = re.compile(rf"(?:(?:{_THING}|{_END}) ?|.+ )id")
_FIRST_KEY = re.compile(r"user|customer|row|src|source|from|origin|sender|client")
_VALUE = re.compile(r"val|value( avg)?|avg|rating|score|weight|latency|rtt|delay")


@dataclass(frozen=True)
class Roles:
    """The positions of the columns that give each value's column and row, and of the value."""

    across: int
    down: int
    value: int
    kind: Literal["times", "pairs", "square"] = "times"
    """What `across` holds: times, other things than `down`, or the same things."""
    nanoseconds: int | None = None
    """A column to add to the times, as Zabbix has."""
    also: tuple[int, ...] = ()
    """Further columns of the label, as an interface beside its host."""


@dataclass(frozen=True)
class Columns:
    """A table from a file or a frame, looked at only as far as is needed."""

    headings: Sequence[str]
    kind: Callable[[int], Kind]
    coded: Callable[[int], Coded]
    sample: Callable[[int], list[str]]

    def are_keys(self, column: int) -> bool:
        """Words or whole numbers, none of them missing."""
        cells = self.sample(column)
        return all(cells) and self.kind(column) is not Kind.MISSING and labels.could_be_ids(cells)

    def are_times(self, column: int) -> bool:
        if self.kind(column) is Kind.TIME or labels.names_clock(self.headings[column]):
            return True
        return not self.headings[column] and labels.are_unix_times(self.sample(column))


def keyed_roles(table: Columns, name: str, options: ReadOptions) -> Roles | None:
    """The roles in a table whose rows are keyed by ids. None if it is not one, and an error if it may be."""
    headings = table.headings
    if not 3 <= len(headings) <= MAX_COLUMNS:
        return None
    words = [labels.word(heading) for heading in headings]
    # pandas' index has no heading. Zabbix's "ns" belongs to its clock.
    ns = words.index("ns") if {"ns", "clock"} <= set(words) else None
    every = [j for j in range(len(words)) if j != ns and (words[j] not in ("", "unnamed 0") or not any(words))]
    times = sorted(filter(table.are_times, every), key=lambda j: table.kind(j) is not Kind.TIME)
    rest = [j for j in every if j not in times]
    ids = [j for j in rest if _holds_ids(table, j)]
    numbers = [j for j in rest if j not in ids and table.kind(j) in (Kind.NUMBER, Kind.MISSING)]
    values = [j for j in numbers if _VALUE.fullmatch(words[j])] or numbers
    sure = all(is_sure_id(headings[j]) for j in ids)
    if len(ids) == 2 and values and _are_keys(table.coded(ids[0]), table.coded(ids[1]), not times or sure):
        if len(values) > 1:
            raise unclear(name, headings, options)
        down, across = sorted(ids, key=lambda j: not _FIRST_KEY.match(words[j]))
        return _pair_roles(table, down, across, values[0])
    if times and values and (repeated := [j for j in ids if table.coded(j).repeats]):
        clock, keys = table.coded(times[0]), table.coded(repeated[0])
        if (
            (sure and (len(keys.distinct) > 1 or len(ids) == len(values) == 1))
            or _take_turns(keys, clock)
            or (are_pairs(keys, clock) and clock_repeats(clock))
        ):
            if len(values) > 1 or len(ids) > 1:
                raise unclear(name, headings, options)
            return Roles(times[0], ids[0], values[0], nanoseconds=ns)
    return _roles_by_content(table, every, times, name, options)


def unclear(name: str, headings: Sequence[str], options: ReadOptions) -> InputError:
    return InputError(
        f"{name} has one measurement a row, but it is unclear in which columns; set {options.key('long_columns')} "
        f"to the names of the time, label and value columns, out of {listed(headings)}"
    )


def _roles_by_content(
    table: Columns, every: list[int], times: list[int], name: str, options: ReadOptions
) -> Roles | None:
    """With no headings to go by, the keys come first. A fourth column may be a time, or its nanoseconds."""
    if len(every) not in (3, 4) or (len(every) == 4 and not times):
        return None
    first, second, value = every[:3]
    forced = options.layout == "long"
    if table.kind(value) is not Kind.NUMBER or (value in times and not forced):
        return None
    timed = [j for j in (first, second) if j in times]
    keys = [j for j in (first, second) if j not in times]
    if not keys or not all(map(table.are_keys, keys)):
        return None
    wordy = all(table.kind(j) is Kind.TEXT for j in keys)
    a, b = table.coded(first), table.coded(second)
    if timed:
        roles = Roles(timed[0], keys[0], value)
        clock = table.coded(timed[0])
        paired = _are_keys(a, b, sure=wordy) and clock_repeats(clock)
        likely = paired or _take_turns(table.coded(keys[0]), clock)
        sure = paired or (likely and wordy)
        if len(every) == 4 and any(table.headings):
            if likely:
                raise unclear(name, table.headings, options)
            return None
    else:
        roles = _pair_roles(table, first, second, value)
        likely = _are_keys(a, b, sure=wordy)
        sure = likely and wordy
    if sure or forced:
        return roles
    if likely:
        raise ids_or_values(name, options)
    return None


def ids_or_values(name: str, options: ReadOptions) -> InputError:
    return InputError(
        f"{name}: the first two columns may say where each value of the third belongs, as ids do, or hold values "
        f"themselves; set {options.key('layout')} to 'long' for ids, or to 'wide'"
    )


def _holds_ids(table: Columns, column: int) -> bool:
    heading = table.headings[column]
    named = is_id(heading) or (bool(heading) and labels.names_labels(heading) and table.kind(column) is Kind.TEXT)
    return is_sure_id(heading) or (named and table.are_keys(column))


def is_id(heading: str) -> bool:
    return _ID.fullmatch(labels.word(heading)) is not None or is_sure_id(heading)


def is_sure_id(heading: str) -> bool:
    """A column headed "user" may be a processor's load. One headed "user_id" or "meterId" is not."""
    return _SURE_ID.fullmatch(labels.word(re.sub("(?<=[a-z])I[dD]$", " id", heading))) is not None


def _are_keys(a: Coded, b: Coded, sure: bool = False) -> bool:
    """`are_pairs`, or for columns that are `sure` to hold keys, just that both repeat and few pairs do."""
    if not sure:
        return are_pairs(a, b)
    return a.repeats and b.repeats and (repeated_pairs(a, b) <= _GIVEN_TWICE * len(a.codes) or are_pairs(a, b))


def are_pairs(a: Coded, b: Coded) -> bool:
    """Whether both columns repeat themselves while pairs of them do not, more than readings would by chance."""
    rows = len(a.codes)
    if rows < _MIN_ROWS or min(len(a.distinct), len(b.distinct)) < 2 or not (a.repeats and b.repeats):
        return False
    alike = [(counts * (counts - 1)).sum() / (rows * (rows - 1)) for counts in map(np.bincount, (a.codes, b.codes))]
    expected, repeated = rows * (rows - 1) / 2 * alike[0] * alike[1], repeated_pairs(a, b)
    # The repeats of independent readings are about Poisson, and the root of such a count has a deviation of a half.
    if repeated <= min(expected / 4, _GIVEN_TWICE * rows) and sqrt(expected) - sqrt(repeated + 1) > _RARE_BY_CHANCE / 2:
        return True
    return not repeated and 2 * max(len(a.distinct), len(b.distinct)) <= rows and (_in_runs(a) or _in_runs(b))


def clock_repeats(clock: Coded) -> bool:
    """Whether a time is given twice, other than at a change of the clocks."""
    if not clock.repeats or len(clock.codes) - len(clock.distinct) > HOUR // SECOND:
        return clock.repeats
    counts = np.bincount(clock.codes)
    twice = [clock.distinct[code] for code in np.flatnonzero(counts > 1).tolist()]
    read = (plain_dates(twice, ReadOptions(day_first=day_first), []) for day_first in (True, False))
    changed = any(np.ptp(times.micros) < HOUR and may_have_changed(times.micros) for times in read if times)
    return not changed or (counts.max() > 2 and len(twice) > 1)


def repeated_pairs(a: Coded, b: Coded) -> int:
    return int((np.diff(np.sort(a.codes * len(b.distinct) + b.codes)) == 0).sum())


def _in_runs(keys: Coded) -> bool:
    return bool((np.diff(keys.codes) >= 0).all())


def _take_turns(keys: Coded, clock: Coded) -> bool:
    """Whether the ids come round in turn, as a poller logs them, or one after another with the clock starting again."""
    count, codes = len(keys.distinct), keys.codes
    if count < 2 or len(codes) < max(_MIN_ROWS, 3 * count):
        return False
    if _in_runs(keys):
        firsts = (np.flatnonzero(np.diff(codes)) + 1).tolist()
        within = {clock[i] < clock[i + 1] for i in firsts if i + 1 < len(codes)}
        return len(within) == 1 and all((clock[i - 1] < clock[i]) not in within for i in firsts)
    order = np.argsort(codes, kind="stable")
    waits = np.diff(order)[np.diff(codes[order]) == 0]
    if len(waits) >= _MIN_WAITS and waits.std() < _EVEN_WAITS * waits.mean():
        return True
    # Each id has a usual successor, but for missed polls. A reading that hardly changes is its own.
    moves, counts = np.unique(codes[:-1] * count + codes[1:], return_counts=True)
    usual = np.zeros(count)
    np.maximum.at(usual, moves // count, counts * (moves // count != moves % count))
    return bool(usual.sum() >= _IN_TURN * len(codes))


def _pair_roles(table: Columns, down: int, across: int, value: int) -> Roles:
    """Hosts against hosts make a square. Users and items may share numbers, but are not the same things."""
    stems = [re.sub(rf"\b({_END}|id|[ab12ij])\b|[12]$|\s", "", labels.word(table.headings[j])) for j in (down, across)]
    alike = table.kind(down) is Kind.TEXT or (any(table.headings) and stems[0] == stems[1])
    rows, columns = (set(table.coded(j).distinct) for j in (down, across))
    return Roles(across, down, value, "square" if alike and 2 * len(rows & columns) >= len(rows | columns) else "pairs")
