"""A Prometheus query as a stream: its history first, and then each slot once its scrapes are in."""

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from agents.answers.live.backlog import Readings
from readers.live.lines import Key
from readers.live.prometheus import Query
from readers.live.web import FIRST_RETRY, SLOWEST_RETRY, AwayError, RefusedError
from readers.times.stamps import SECOND
from scenarios.errors import InputError
from scenarios.schema import Scenario
from scenarios.stream.clock import Clock
from scenarios.stream.layout import Given, Layout
from scenarios.stream.login import server_at
from scenarios.stream.slotting import Matcher, Tell

T = TypeVar("T")

PAGE_SLOTS = 1008
"""The most slots in one query. Prometheus itself allows 11,000 points for each series."""
PAGE_CELLS = 500_000
"""The most readings in one query."""
LEAST_AUTO_STEP = 60
"""Seconds. Unless it is given, the step is the scrape interval, rounded to a multiple of this."""
RECENT = 12
"""A series is watched if it has a sample in this many of the latest slots."""


class Prometheus:
    def __init__(self, scenario: Scenario, given: Given, tell: Tell, trouble: Callable[[str | None], None]) -> None:
        """`trouble` hears why the server cannot be used, and None once it can."""
        watch = scenario.watch
        assert watch.source is not None and watch.query is not None
        self._scenario, self._given, self._tell, self._trouble = scenario, given, tell, trouble
        self.server = server_at("Prometheus", watch.source, watch.ca_file)
        self._query = Query(self.server, watch.query, lambda warning: tell("warned", warning))
        self._page = PAGE_SLOTS
        self._markers = [marker for marker in scenario.data.missing if not isinstance(marker, str)]

    async def discover(self) -> Layout:
        give_up = asyncio.get_running_loop().time() + self._scenario.transport.start_timeout
        return await self._persistently(self._layout, give_up)

    async def _layout(self) -> Layout:
        watch, now = self._scenario.watch, await self._query.now()
        if (seconds := watch.step) == "auto":
            seconds = LEAST_AUTO_STEP * max(round(await self._query.scrape_interval(now) / LEAST_AUTO_STEP), 1)
        step = round(seconds * 1000) * 1000
        last = now - now % step
        if not (found := await self._query.series(last - RECENT * step, last, step)):
            raise AwayError(f"{self.server.name} has no series for this query. Check it in Prometheus' own page")
        # The layout reads each series' type from its tags. The samples that come later are matched without it.
        untyped = {typed: key for key, typed in found.items()}
        layout = Layout.discovered(self._scenario, self._given, {key: [last] for key in untyped}, {}, step / SECOND)
        series = tuple(replace(one, tags=untyped[cast(Key, one.tags)]) for one in layout.series)
        history = min(watch.history, last // step)
        return replace(layout, clock=Clock(last - history * step, step), live_from=history, series=series)

    async def slots(self, layout: Layout, start: int) -> AsyncIterator[Readings]:
        assert layout.clock is not None
        clock, wait, matcher = layout.clock, round(layout.wait(self._scenario) * SECOND), Matcher(layout, self._tell)
        self._page = max(min(PAGE_SLOTS, PAGE_CELLS // len(layout.rows)), 1)

        async def due() -> Readings | float:
            """The next slots, or else the seconds until there is one. The server's own clock decides."""
            ahead = await self._query.now() - wait - clock.origin - start * clock.step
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
        try:
            found = await self._query.samples(first, first + (stop - start - 1) * step, step)
        except AwayError:
            # A long range may load more samples than the server allows, or take too long.
            self._page = max(self._page // 2, 1)
            raise
        values, late = np.full((len(layout.rows), stop - start), np.nan), np.zeros((len(layout.rows), stop - start))
        for one in found:
            if (row := matcher.row_of(one.series, one.last_answered if stop - start == 1 else None)) is not None:
                values[row, one.steps], late[row, one.steps] = one.values, -one.ages
        values[~np.isfinite(values) | np.isin(values, self._markers)] = np.nan
        return Readings(start, values, late)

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
