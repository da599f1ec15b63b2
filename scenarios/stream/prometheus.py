"""A Prometheus query as a stream: its history first, and then each slot once its scrapes are in.

Prometheus answers for any time with the last sample of the five minutes before. So each sample's own time is asked for
too. It tells a new sample from a repeated one, and gives a counter's exact rate.
"""

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from agents.answers.live.backlog import Readings
from readers.exports.prometheus import parse_metadata, parse_reply
from readers.exports.series import Series
from readers.live.lines import Key
from readers.metric_types import TYPE_TAG
from readers.times.stamps import SECOND
from scenarios.errors import InputError
from scenarios.schema import Scenario
from scenarios.stream.clock import Clock
from scenarios.stream.layout import Given, Layout
from scenarios.stream.slotting import Matcher, Tell
from scenarios.stream.web import FIRST_RETRY, SLOWEST_RETRY, AwayError, RefusedError, Server

T = TypeVar("T")

PAGE_SLOTS = 1008
"""The most slots in one query. Prometheus itself allows 11,000 points for each series."""
PAGE_CELLS = 500_000
"""The most readings in one query."""
LEAST_AUTO_STEP = 60
"""Seconds. Unless it is given, the step is the scrape interval, rounded to a multiple of this."""
PROBED = 120
"""Minutes of history from which the scrape interval is measured."""
RECENT = 12
"""A series is watched if it has a sample in this many of the latest slots."""


class Prometheus:
    def __init__(self, scenario: Scenario, given: Given, tell: Tell, trouble: Callable[[str | None], None]) -> None:
        """`trouble` hears why the server cannot be used, and None once it can."""
        watch = scenario.watch
        assert watch.source is not None and watch.query is not None
        self._scenario, self._given, self._tell, self._trouble = scenario, given, tell, trouble
        self.server, self._query, self._page = (
            Server("Prometheus", watch.source, watch.ca_file),
            watch.query,
            PAGE_SLOTS,
        )
        self._markers = [marker for marker in scenario.data.missing if not isinstance(marker, str)]

    async def discover(self) -> Layout:
        give_up = asyncio.get_running_loop().time() + self._scenario.transport.start_timeout
        return await self._persistently(self._layout, give_up)

    async def _layout(self) -> Layout:
        watch, now = self._scenario.watch, await self._now()
        step = round((await self._scrape_interval(now) if watch.step == "auto" else watch.step) * 1000) * 1000
        last = now - now % step
        found = await self._range(self._query, last - RECENT * step, last, step)
        if not (found := [one for one in found if one.values]):
            raise AwayError(f"{self.server.name} has no series for this query. Check it in Prometheus' own page")
        # The layout reads each series' type from its tags. The samples that come later are matched without it.
        typed = dict(zip(await self._with_types(found), map(_key, found), strict=True))
        layout = Layout.discovered(self._scenario, self._given, {key: [last] for key in typed}, {}, step / SECOND)
        series = tuple(replace(one, tags=typed[cast(Key, one.tags)]) for one in layout.series)
        history = min(watch.history, last // step)
        return replace(layout, clock=Clock(last - history * step, step), live_from=history, series=series)

    async def _with_types(self, found: list[Series]) -> list[Key]:
        """Each series' tags, with its type if the server knows it. A function such as `rate` drops the name."""
        names, types = [one.tags.get("__name__", "") for one in found], dict[str, str]()
        # Servers that only imitate Prometheus may have no metadata.
        with suppress(AwayError, ValueError, LookupError, TypeError, AttributeError):
            types = parse_metadata((await self.server.request("GET", "/api/v1/metadata")).json()) if any(names) else {}
        typed = ({TYPE_TAG: types[name]} if name in types else {} for name in names)
        return [tuple(sorted({**kind, **one.tags}.items())) for one, kind in zip(found, typed, strict=True)]

    async def _scrape_interval(self, now: int) -> float:
        minute = LEAST_AUTO_STEP * SECOND
        scrapes = await self._sample_times(now - PROBED * minute, now, minute)
        intervals = np.concatenate([np.diff(np.unique(one.values)) for one in scrapes.values()] or [np.zeros(0)])
        return (
            LEAST_AUTO_STEP * max(round(np.median(intervals) / LEAST_AUTO_STEP), 1)
            if len(intervals)
            else LEAST_AUTO_STEP
        )

    async def slots(self, layout: Layout, start: int) -> AsyncIterator[Readings]:
        assert layout.clock is not None
        clock, wait, matcher = layout.clock, round(layout.wait(self._scenario) * SECOND), Matcher(layout, self._tell)
        self._page = max(min(PAGE_SLOTS, PAGE_CELLS // len(layout.rows)), 1)

        async def due() -> Readings | float:
            """The next slots, or else the seconds until there is one. The server's own clock decides."""
            ahead = await self._now() - wait - clock.origin - start * clock.step
            if ahead < 0:
                return -ahead / SECOND
            return await self._fetch(layout, matcher, start, start + min(ahead // clock.step + 1, self._page))

        began = False
        while True:
            if not isinstance(readings := await self._persistently(due, math.inf), Readings):
                await asyncio.sleep(min(readings, clock.seconds))
                continue
            start, read = readings.stop, np.flatnonzero(~np.isnan(readings.values).all(axis=0))
            # The history may begin before the server's does.
            first = 0 if began or readings.start >= layout.live_from else read[0] if len(read) else None
            if first is not None:
                began = True
                yield Readings(readings.start + int(first), readings.values[:, first:], readings.late[:, first:])

    async def _fetch(self, layout: Layout, matcher: Matcher, start: int, stop: int) -> Readings:
        assert layout.clock is not None
        step, first = layout.clock.step, layout.clock.origin + start * layout.clock.step
        span = first, first + (stop - start - 1) * step, step
        try:
            found = await self._range(self._query, *span)
        except AwayError:
            # A long range may load more samples than the server allows, or take too long.
            self._page = max(self._page // 2, 1)
            raise
        scrapes = await self._sample_times(*span)
        values, late = np.full((len(layout.rows), stop - start), np.nan), np.zeros((len(layout.rows), stop - start))
        for one in sorted((one for one in found if one.values), key=lambda one: one.micros[-1]):
            if (row := matcher.row_of(_key(one), one.micros[-1] if stop - start == 1 else None)) is None:
                continue
            times, scraped = np.array(one.micros), scrapes.get(_key(one, named=False))
            ages = (
                times / SECOND - np.array(scraped.values) if scraped and scraped.micros == one.micros else 0.0 * times
            )
            columns = np.rint((times - first) / step).astype(int)
            fresh = (np.rint(ages * 1000) < step / 1000) & (columns >= 0) & (columns < stop - start)
            values[row, columns[fresh]], late[row, columns[fresh]] = np.array(one.values)[fresh], -ages[fresh]
        values[~np.isfinite(values) | np.isin(values, self._markers)] = np.nan
        return Readings(start, values, late)

    async def _sample_times(self, first: int, last: int, step: int) -> dict[Key, Series]:
        """`timestamp` drops a series' name, and refuses a query whose series differ only in that."""
        try:
            found = await self._range(f"timestamp({self._query}\n)", first, last, step)
        except RefusedError as error:
            if error.status not in (400, 422):
                raise
            return {}
        return {_key(one, named=False): one for one in found}

    async def _range(self, query: str, first: int, last: int, step: int) -> list[Series]:
        span = {"start": f"{first / SECOND:.3f}", "end": f"{last / SECOND:.3f}", "step": f"{step // 1000}ms"}
        try:
            reply = parse_reply(await self._ask("query_range", query=query, **span), self.server.name)
        except InputError as error:
            raise RefusedError(str(error)) from None
        for warning in reply.warnings:
            self._tell("warned", warning)
        return reply.series

    async def _now(self) -> int:
        try:
            return round(float((await self._ask("query", query="time()"))["data"]["result"][0]) * SECOND)
        except (LookupError, TypeError, ValueError, OverflowError):
            raise RefusedError(f"{self.server.name} does not answer as Prometheus does; check the URL") from None

    async def _ask(self, path: str, **form: str) -> Any:
        try:
            return (await self.server.post(f"/api/v1/{path}", data=form)).json()
        except (ValueError, RecursionError):
            raise RefusedError(f"{self.server.name} does not answer in JSON; check the URL") from None

    async def _persistently(self, attempt: Callable[[], Awaitable[T]], give_up: float) -> T:
        """At the start a refusal is an error. Later it is waited out, as any other trouble is."""
        pause, clock = FIRST_RETRY, asyncio.get_running_loop().time
        while True:
            try:
                result = await attempt()
            except AwayError as error:
                if give_up < math.inf and (isinstance(error, RefusedError) or clock() >= give_up):
                    raise InputError(str(error)) from None
                self._trouble(str(error))
                await asyncio.sleep(min(pause, give_up - clock()))
                pause = min(2 * pause, SLOWEST_RETRY)
            else:
                self._trouble(None)
                return result


def _key(series: Series, named: bool = True) -> Key:
    return tuple(sorted(pair for pair in series.tags.items() if named or pair[0] != "__name__"))
