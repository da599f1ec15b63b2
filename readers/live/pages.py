"""A long table, read a page at a time, so that a replay's memory does not grow with its file.

This is only for the plainest CSV: commas, rising ISO times along one side, names along the other, and bare numbers. The
readers still decide what the table means, from its first page. Any other file is read whole.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from readers.errors import InputError
from readers.times.stamps import Micros

Array = NDArray[np.float64]
Indices = NDArray[np.int64]

PAGE = 1008
"""Slots that are read at a time."""
LEAST_PAGES = 3
"""A file with fewer is read whole."""
_TIME = rb"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?)?"
_CELLS = rb"(?:,(?:[-+]?(?:\d{1,30}+\.?\d*+|\.\d++)(?:[eE][-+]?\d\d?)?)?+)++"
_ACROSS = re.compile(rb'[^,"]*+(?:,' + _TIME + rb")++")
_DOWN = re.compile(_TIME + _CELLS)
_NAMED = re.compile(rb'[^,"]++' + _CELLS)


@dataclass(frozen=True, eq=False)
class Pages:
    path: Path
    micros: Micros
    cuts: Indices
    """Where each page begins in the file, and the last ends. If the times run across, it has a row for each line."""

    @classmethod
    def of(cls, path: Path) -> Self | None:
        try:
            lines = _lines(path)
            header = next(lines, (0, b""))[1]
            found = _across(header, lines) if _ACROSS.fullmatch(header) else _down(header, lines)
        except (OSError, ValueError):
            return None
        if found is None or len(found[0]) < LEAST_PAGES * PAGE or (np.diff(found[0]) <= 0).any():
            return None
        return cls(path, *found)

    def first_page(self) -> bytes:
        """As a file of its own."""
        with self.path.open("rb") as file:
            if self.cuts.ndim == 1:
                return file.read(self.cuts[1])
            return b"".join(b",".join(line.split(b",", PAGE + 1)[: PAGE + 1]) + b"\n" for line in file if line.strip())

    def values(self, first: int, last: int) -> Array:
        """(rows, slots), for the columns from `first` up to `last`."""
        pages = [_page(self, page) for page in range(first // PAGE, (last - 1) // PAGE + 1)]
        return (pages[0] if len(pages) == 1 else np.hstack(pages))[:, first % PAGE :][:, : last - first]


@lru_cache(maxsize=2)
def _page(pages: Pages, number: int) -> Array:
    pieces = []
    try:
        with pages.path.open("rb") as file:
            for start, stop in np.atleast_2d(pages.cuts)[:, number : number + 2].tolist():
                file.seek(start)
                pieces.append(file.read(stop - start).rstrip())
        lines = pieces if pages.cuts.ndim == 2 else filter(None, pieces[0].splitlines())
        values = np.array([np.array([float(cell or "nan") for cell in line.split(b",")[1:]]) for line in lines])
    except (OSError, ValueError) as error:
        raise InputError(f"{pages.path} has changed or gone during its replay ({error})") from None
    return values if pages.cuts.ndim == 2 else values.T


def _lines(path: Path) -> Iterator[tuple[int, bytes]]:
    """Those that are not empty, each with its place."""
    place = 0
    with path.open("rb") as file:
        for line in file:
            if line.strip():
                yield place, line.rstrip(b"\r\n")
            place += len(line)


def _across(header: bytes, lines: Iterator[tuple[int, bytes]]) -> tuple[Micros, Indices] | None:
    times, cuts = header.split(b",")[1:], []
    for place, line in lines:
        commas = np.flatnonzero(np.frombuffer(line, np.uint8) == ord(","))
        if len(commas) != len(times) or not _NAMED.fullmatch(line):
            return None
        cuts.append(place + np.append(commas[::PAGE], len(line)))
    return (_micros(times), np.array(cuts)) if cuts else None


def _down(header: bytes, lines: Iterator[tuple[int, bytes]]) -> tuple[Micros, Indices] | None:
    times, cuts, end = list[bytes](), [], 0
    for place, line in lines:
        if line.count(b",") != header.count(b",") or not _DOWN.fullmatch(line):
            return None
        cuts += [place] * (len(times) % PAGE == 0)
        times.append(line[: line.index(b",")])
        end = place + len(line)
    return _micros(times), np.array([*cuts, end])


def _micros(times: Sequence[bytes]) -> Micros:
    return np.array(times, "S").astype("datetime64[us]").astype(np.int64)
