"""Many dates at once, as whole microseconds since 1970 on the clock that the file uses."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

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

_UTC_EPOCH = EPOCH.replace(tzinfo=UTC)
_LENGTHS = {"D": 10, "m": 16, "s": 19, "us": 26}
"""Of an ISO 8601 label, by its last unit."""


@dataclass(frozen=True)
class Stamps:
    micros: Micros
    utc: bool
    """If false, they are read off a local clock, which may have been put back or forward."""


def since_1970(moment: datetime) -> int:
    """In microseconds: in UTC if the moment has a time zone, and else on its own clock."""
    return (moment - (_UTC_EPOCH if moment.tzinfo else EPOCH)) // timedelta(microseconds=1)


def from_moments(moments: Sequence[datetime]) -> Stamps:
    return Stamps(np.array(list(map(since_1970, moments)), np.int64), any(moment.tzinfo for moment in moments))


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
