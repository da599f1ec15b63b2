"""A Prometheus query as a stream: its history first, and then each slot once its scrapes are in."""

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from agents.types import Array
from agents.watch.backlog import Readings
from readers.live.lines import Key
from readers.live.prometheus import Query, Samples
from readers.live.web import FIRST_RETRY, SLOWEST_RETRY, AwayError, RefusedError
from readers.times.stamps import SECOND
from scenarios.errors import InputError
from scenarios.runtime.watch.clock import Clock
from scenarios.runtime.watch.fleet import Fleet, Slots, Tell
from scenarios.runtime.watch.journal import Journal
from scenarios.runtime.watch.layout import FLUSH_SECONDS, Given, Layout
from scenarios.runtime.watch.login import server_at
from scenarios.runtime.watch.matching import Matcher
from scenarios.schema import Scenario

T = TypeVar("T")

LEAST_AUTO_STEP = 60
"""Seconds. Unless it is given, the step is the scrape interval, rounded to a multiple of this."""
RECENT = 12
"""A series is watched if it has a sample in this many of the latest slots."""
RETRIES = 10
"""A slot whose scrapes are not all stored yet is asked for so many times in a step."""


async def step_of(query: Query, now: int, seconds: float | None) -> int:
    """In microseconds."""
    if seconds is None:
        seconds = LEAST_AUTO_STEP * max(round(await query.scrape_interval(now) / LEAST_AUTO_STEP), 1)
    return round(seconds * 1000) * 1000


def as_read(values: Array, scenario: Scenario) -> Array:
    """Makes gaps, in place, of infinities and the scenario's markers."""
    markers = [marker for marker in scenario.data.missing if not isinstance(marker, str)]
    values[~np.isfinite(values) | np.isin(values, markers)] = np.nan
    return values


class Prometheus:
    def __init__(self, scenario: Scenario, given: Given, tell: Tell, trouble: Callable[[str | None], None]) -> None:
        """`trouble` hears why the server cannot be used, and None once it can."""
        watch = scenario.watch
        assert watch.source is not None and watch.query is not None
        self._scenario, self._given, self._tell, self._trouble = scenario, given, tell, trouble
        self.server = server_at("Prometheus", watch.source, watch.ca_file)
        self._query = Query(self.server, watch.query, lambda warning: tell("warned", warning))

    def keep_in(self, journal: Journal) -> None:
        self._journal = journal

    async def discover(self) -> Layout:
        give_up = asyncio.get_running_loop().time() + self._scenario.transport.start_timeout
        return await self._persistently(self._layout, give_up)

    async def _layout(self) -> Layout:
        watch, now = self._scenario.watch, await self._query.now()
        step = await step_of(self._query, now, None if watch.step == "auto" else watch.step)
        last = now - now % step
        recent = await self._query.samples(last - RECENT * step, RECENT + 1, step)
        if not (found := await self._query.typed([one.series for one in recent])):
            raise AwayError(f"{self.server.name} has no series for this query. Check it in Prometheus' own page")
        # The layout reads each series' type from its tags. The samples that come later are matched without it.
        untyped = {typed: key for key, typed in found.items()}
        layout = Layout.discovered(self._scenario, self._given, {key: [last] for key in untyped}, {}, step / SECOND)
        series = tuple(replace(one, tags=untyped[cast(Key, one.tags)]) for one in layout.series)
        history = min(watch.history, last // step)
        return replace(layout, clock=Clock(last - history * step, step), live_from=history, series=series)

    async def slots(self, layout: Layout, start: int) -> AsyncIterator[Readings]:
        assert layout.clock is not None
        clock, wait, journal, fleet = layout.clock, layout.wait(self._scenario), self._journal, self._journal.fleet
        matcher = Matcher(layout, fleet.is_fixed, self._tell)
        least = min(clock.seconds, FLUSH_SECONDS) if self._scenario.watch.wait == "auto" else wait

        async def due() -> Slots | float:
            """The next slots, or else the seconds until there may be one. The server's own clock decides."""
            first = clock.origin + start * clock.step
            age = (await self._query.now() - first) / SECOND
            if age < least:
                return least - age
            count = min(int((age - least) / clock.seconds) + 1, self._query.page(clock.step, len(fleet.present)))
            found = await self._query.samples(first, count, clock.step)
            # A sample is dated at the start of its scrape, and stored at the end.
            overdue = (int(step) for one in found for step in one.overdue if age - step * clock.seconds < wait)
            if not (count := min(overdue, default=count)):
                return clock.seconds / RETRIES
            matcher.forget(first - clock.step)
            return await self._slots(found, layout, fleet, matcher, start, count)

        began = False
        while True:
            if not isinstance(slots := await self._persistently(due, math.inf), Slots):
                await asyncio.sleep(min(slots, clock.seconds))
                continue
            start, read = slots.start + slots.values.shape[1], np.flatnonzero(~np.isnan(slots.values).all(axis=0))
            # The history may begin before the server's does.
            first = 0 if began or slots.start >= layout.live_from else int(read[0]) if len(read) else None
            if first is not None:
                began, values, late = True, slots.values[:, first:], slots.late[:, first:]
                for readings in fleet.take(Slots(slots.start + first, slots.series, values, late)):
                    yield readings
            if journal.is_bloated:
                journal.rewrite(())

    async def _slots(
        self, found: list[Samples], layout: Layout, fleet: Fleet, matcher: Matcher, start: int, count: int
    ) -> Slots:
        """A series that ended before the watch began is not taken up."""
        named = [
            (label, one)
            for one in found
            if len(one.steps) and (label := matcher.label_of(one.series, one.last_answered if count == 1 else None))
            if label in fleet.present or start + one.steps[-1] >= layout.live_from
        ]
        typed = await self._query.typed([one.series for label, one in named if label not in fleet.present])
        series = {label: typed.get(one.series, one.series) for label, one in named}
        rows = {label: row for row, label in enumerate(series)}
        values, late = np.full((len(rows), count), np.nan), np.zeros((len(rows), count))
        for label, one in named:
            kept = one.steps < count
            values[rows[label], one.steps[kept]], late[rows[label], one.steps[kept]] = one.values[kept], -one.ages[kept]
        return Slots(start, series, as_read(values, self._scenario), late)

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
