"""A query to a Prometheus server. Times are in microseconds.

Prometheus answers for any time with the last sample of the five minutes before. So each sample's own time is asked for
too. It tells a new sample from a repeated one, and gives a counter's exact rate. A longer step is looked at several
times, or the samples of its first minutes would never be seen.
"""

import json
from collections.abc import Callable, Collection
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

PAGE_POINTS = 1008
"""The most points of a series in one query. Prometheus itself allows 11,000."""
PAGE_CELLS = 500_000
"""The most points in one query."""
_LOOKBACK = 5 * MINUTE
_MOST_LOOKS = 24
"""In one step."""
_PROBED = 120 * MINUTE
"""The history from which the scrape interval is measured."""
_BEFORE = 2
"""Steps before a range that are asked for with it. They show whether a series had a new sample in the last of them."""
_MILLISECOND = 1000


class Samples(NamedTuple):
    """Of one series: the last sample of each step in which it had a new one."""

    series: Key
    last_answered: int
    steps: NDArray[np.intp]
    """Counted from the range's first."""
    values: NDArray[np.float64]
    ages: NDArray[np.float64]
    """The seconds from each sample to its step."""
    overdue: NDArray[np.intp]
    """The steps that lack a sample which may yet be stored: the step before had one, and the series has not ended."""


class Query:
    def __init__(self, server: Server, text: str, warn: Callable[[str], None]) -> None:
        self._server, self._text, self._warn, self.name = server, text, warn, server.name
        self._points, self._times_text = PAGE_POINTS, f"timestamp({text}\n)"

    async def now(self) -> int:
        """By the server's clock. VictoriaMetrics answers with a vector, and with the latest time that it serves."""
        try:
            result = (await self._ask("query", query="time()"))["data"]["result"]
            return round(float((result[0]["value"] if isinstance(result[0], dict) else result)[1]) * SECOND)
        except (LookupError, TypeError, ValueError, OverflowError):
            raise RefusedError(f"{self.name} does not answer as Prometheus does; check the URL") from None

    async def scrape_interval(self, now: int) -> float:
        """The median, in seconds, as far as a look at each minute shows it. It is 0 if no series has two samples."""
        scrapes = await self._sample_times(now - _PROBED, now, MINUTE)
        intervals = [interval for one in scrapes.values() for interval in np.diff(np.unique(one.values))]
        return float(np.median(intervals)) if intervals else 0.0

    async def typed(self, series: Collection[Key]) -> dict[Key, Key]:
        """Each one's tags with its type, if the server knows that. `rate` drops the name."""
        names, types = {key: dict(key).get("__name__", "") for key in sorted(series)}, dict[str, str]()
        # Servers that only imitate Prometheus may have no metadata.
        with suppress(AwayError, ValueError, LookupError, TypeError, AttributeError):
            if any(names.values()):
                types = parse_metadata((await self._server.request("GET", "/api/v1/metadata")).json())
        kinds = {key: {TYPE_TAG: types[name]} if name in types else {} for key, name in names.items()}
        return {key: tuple(sorted((kind | dict(key)).items())) for key, kind in kinds.items()}

    def page(self, step: int, series: int) -> int:
        """How many steps to ask for at once."""
        return max(min(self._points, PAGE_CELLS // max(series, 1)) // _looks(step) - _BEFORE, 1)

    async def samples(self, first: int, count: int, step: int) -> list[Samples]:
        """With the series that ended first in front."""
        every, last = step // _looks(step) // _MILLISECOND * _MILLISECOND, first + (count - 1) * step
        span = last - ((count + _BEFORE) * _looks(step) - 1) * every, last, every
        try:
            # In this order, a sample that is stored between the two queries does not pass for one that was seen.
            scrapes, found = await self._sample_times(*span), await self._range(self._text, *span)
        except AwayError:
            # A long range may load more samples than the server allows, or take too long.
            self._points = max(min(self._points, (count + _BEFORE) * _looks(step)) // 2, 1)
            raise
        found.sort(key=lambda one: one.micros[-1])
        return [_new_samples(one, scrapes.get(_key(one, named=False)), first, count, step) for one in found]

    async def _sample_times(self, first: int, last: int, step: int) -> dict[Key, Series]:
        """`timestamp` drops a series' name, and so refuses series that differ only in that."""
        try:
            return {_key(one, named=False): one for one in await self._range(self._times_text, first, last, step)}
        except RefusedError as error:
            if error.status not in (400, 422):
                raise
        selector = self._text.strip()
        if not selector.startswith("{") or self._times_text != f"timestamp({self._text}\n)":
            return {}
        # Such series come from one scrape, so one name for each set of other tags gives the times of all.
        found = await self._range(self._text, first, last, step)
        names = sorted(set({_key(one, named=False): one.tags.get("__name__", "") for one in found}.values()))
        each = (f"timestamp({{__name__={json.dumps(name)},{selector[1:]}\n)" for name in names)
        self._times_text = " or ".join(each) or self._times_text
        return await self._sample_times(first, last, step) if names else {}

    async def _range(self, text: str, first: int, last: int, step: int) -> list[Series]:
        span = {"start": f"{first / SECOND:.3f}", "end": f"{last / SECOND:.3f}", "step": f"{step // _MILLISECOND}ms"}
        try:
            # To use its cache, VictoriaMetrics would move the points to round times.
            reply = parse_reply(await self._ask("query_range", query=text, nocache="1", **span), self.name)
        except InputError as error:
            raise RefusedError(str(error)) from None
        for warning in reply.warnings:
            self._warn(warning)
        return [one for one in reply.series if one.values]

    async def _ask(self, path: str, **form: str) -> Any:
        try:
            return (await self._server.post(f"/api/v1/{path}", data=form)).json()
        except (ValueError, RecursionError):
            raise RefusedError(f"{self.name} does not answer in JSON; check the URL") from None


def _looks(step: int) -> int:
    return min(-(-step // _LOOKBACK), _MOST_LOOKS)


def _new_samples(series: Series, scraped: Series | None, first: int, count: int, step: int) -> Samples:
    """A sample is new if its time differs from that of the one before. Its age would not tell, under an `offset`."""
    asked, values = np.array(series.micros), np.array(series.values)
    taken = asked
    if scraped is not None:
        asked, ours, theirs = np.intersect1d(asked, scraped.micros, return_indices=True)
        values, taken = values[ours], np.rint(np.array(scraped.values)[theirs] * 1000).astype(np.int64) * _MILLISECOND
    # The looks within a long step are whole milliseconds apart, so they may fall a little after its end.
    steps = np.ceil((asked - first) / step - 0.5 / _looks(step)).astype(np.intp)
    new = np.flatnonzero(np.diff(taken, prepend=-1) > 0)
    new = new[np.diff(steps[new], append=count + 1) > 0]
    following, end = steps[new] + 1, first + (steps[new] + 1) * step
    # A series that is not served, though its sample is recent enough, has been marked as stale.
    ended = ~np.isin(following, steps) & (end - taken[new] < _LOOKBACK)
    overdue = following[~ended & ~np.isin(following, steps[new]) & (following >= 0) & (following < count)]
    new = new[(steps[new] >= 0) & (steps[new] < count)]
    ages = (first + steps[new] * step - taken[new]) / SECOND
    return Samples(_key(series), series.micros[-1], steps[new], values[new], ages, overdue)


def _key(series: Series, named: bool = True) -> Key:
    return tuple(sorted(pair for pair in series.tags.items() if named or pair[0] != "__name__"))
