"""A query to a Prometheus server. Times are in microseconds.

Prometheus answers for any time with the last sample of the five minutes before. So each sample's own time is asked for
too. It tells a new sample from a repeated one, and gives a counter's exact rate.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from readers.errors import InputError
from readers.exports.prometheus import parse_metadata, parse_reply
from readers.exports.series import Series
from readers.live.lines import Key
from readers.live.web import AwayError, RefusedError, Server
from readers.metric_types import TYPE_TAG
from readers.times.stamps import MINUTE, SECOND

_PROBED = 120 * MINUTE
"""The history from which the scrape interval is measured."""


class Samples(NamedTuple):
    """Those of one series that were new at a step of a range."""

    series: Key
    last_answered: int
    steps: NDArray[np.intp]
    """Counted from the range's first."""
    values: NDArray[np.float64]
    ages: NDArray[np.float64]
    """The seconds from each sample to its step."""


class Query:
    def __init__(self, server: Server, text: str, warn: Callable[[str], None]) -> None:
        self._server, self._text, self._warn = server, text, warn

    async def now(self) -> int:
        """By the server's clock."""
        try:
            return round(float((await self._ask("query", query="time()"))["data"]["result"][0]) * SECOND)
        except (LookupError, TypeError, ValueError, OverflowError):
            raise RefusedError(f"{self._server.name} does not answer as Prometheus does; check the URL") from None

    async def scrape_interval(self, now: int) -> float:
        """The median, in seconds, as far as a look at each minute shows it. It is 0 if no series has two samples."""
        scrapes = await self._sample_times(now - _PROBED, now, MINUTE)
        intervals = [interval for one in scrapes.values() for interval in np.diff(np.unique(one.values))]
        return float(np.median(intervals)) if intervals else 0.0

    async def series(self, first: int, last: int, step: int) -> dict[Key, Key]:
        """Each series of the range, and its tags with its type if the server knows that. `rate` drops the name."""
        found = await self._range(self._text, first, last, step)
        names, types = [one.tags.get("__name__", "") for one in found], dict[str, str]()
        # Servers that only imitate Prometheus may have no metadata.
        with suppress(AwayError, ValueError, LookupError, TypeError, AttributeError):
            types = parse_metadata((await self._server.request("GET", "/api/v1/metadata")).json()) if any(names) else {}
        typed = ({TYPE_TAG: types[name]} if name in types else {} for name in names)
        return {_key(one): tuple(sorted({**kind, **one.tags}.items())) for one, kind in zip(found, typed, strict=True)}

    async def samples(self, first: int, last: int, step: int) -> list[Samples]:
        """With the series that ended first in front."""
        found = await self._range(self._text, first, last, step)
        scrapes, samples = await self._sample_times(first, last, step), []
        for one in sorted(found, key=lambda one: one.micros[-1]):
            times, scraped = np.array(one.micros), scrapes.get(_key(one, named=False))
            ages = np.zeros(len(times))
            if scraped and scraped.micros == one.micros:
                ages = times / SECOND - np.array(scraped.values)
            steps = np.rint((times - first) / step).astype(np.intp)
            new = (np.rint(ages * 1000) < step / 1000) & (steps >= 0) & (steps <= (last - first) // step)
            samples.append(Samples(_key(one), one.micros[-1], steps[new], np.array(one.values)[new], ages[new]))
        return samples

    async def _sample_times(self, first: int, last: int, step: int) -> dict[Key, Series]:
        """`timestamp` drops a series' name, and refuses a query whose series differ only in that."""
        try:
            found = await self._range(f"timestamp({self._text}\n)", first, last, step)
        except RefusedError as error:
            if error.status not in (400, 422):
                raise
            return {}
        return {_key(one, named=False): one for one in found}

    async def _range(self, text: str, first: int, last: int, step: int) -> list[Series]:
        span = {"start": f"{first / SECOND:.3f}", "end": f"{last / SECOND:.3f}", "step": f"{step // 1000}ms"}
        try:
            reply = parse_reply(await self._ask("query_range", query=text, **span), self._server.name)
        except InputError as error:
            raise RefusedError(str(error)) from None
        for warning in reply.warnings:
            self._warn(warning)
        return [one for one in reply.series if one.values]

    async def _ask(self, path: str, **form: str) -> Any:
        try:
            return (await self._server.post(f"/api/v1/{path}", data=form)).json()
        except (ValueError, RecursionError):
            raise RefusedError(f"{self._server.name} does not answer in JSON; check the URL") from None


def _key(series: Series, named: bool = True) -> Key:
    return tuple(sorted(pair for pair in series.tags.items() if named or pair[0] != "__name__"))
