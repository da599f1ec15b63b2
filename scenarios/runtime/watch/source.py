"""What every source offers, and how the series of a live one are discovered."""

from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterable
from dataclasses import replace
from typing import Protocol

from agents.watch.backlog import Readings
from readers.live.lines import Key, LineReader, Reading
from scenarios.data.options import read_options
from scenarios.errors import InputError
from scenarios.runtime.watch.journal import Journal
from scenarios.runtime.watch.layout import MOST_SERIES, Given, Layout
from scenarios.schema import Scenario

MOST_DISCOVERED = 2_000_000
"""Readings."""
PATIENCE = 20.0
"""Seconds. If no reading has come by then, the user is told."""

Trouble = Callable[[str | None], None]
"""Hears why a source gives nothing, and None once it does."""


class Source(Protocol):
    async def discover(self) -> Layout:
        """For a new watch. The readings that this takes are not lost."""

    def keep_in(self, journal: Journal) -> None:
        """Before `slots`, once the watch has a folder."""

    def slots(self, layout: Layout, start: int) -> AsyncIterator[Readings]:
        """Closed slots of all rows, from `start` until the source ends."""


def line_reader(scenario: Scenario, refuse: Callable[[str], None], needs_header: bool = False) -> LineReader:
    return LineReader(read_options(scenario), scenario.watch.fields, refuse, needs_header)


class Discovery:
    """The first readings of a stream, until they show its series and its step."""

    def __init__(self, scenario: Scenario, given: Given, polls: int) -> None:
        """It is complete once most series have been read at so many different times."""
        self._scenario, self._given, self._polls = scenario, given, polls
        self._times: dict[Key, set[int]] = defaultdict(set)
        self._topics: dict[Key, set[str]] = defaultdict(set)
        self._readings = self._with_enough = 0

    @property
    def series(self) -> int:
        return len(self._times)

    def came_on(self, topics: set[str]) -> bool:
        return any(own & topics for own in self._topics.values())

    def add(self, readings: Iterable[Reading], topic: str | None = None) -> None:
        for series, micros, _ in readings:
            times, self._readings = self._times[series], self._readings + 1
            if len(times) < 4 * self._polls and micros not in times:
                times.add(micros)
                self._with_enough += len(times) == self._polls
            if topic is not None:
                self._topics[series].add(topic)
        if len(self._times) > 10 * MOST_SERIES:
            raise InputError(
                f"the source has over {10 * MOST_SERIES:,} series. Narrow it, or choose fields with --field"
            )

    @property
    def is_complete(self) -> bool:
        return 2 * self._with_enough > len(self._times) or self._readings > MOST_DISCOVERED

    def layout(self, *warnings: str) -> Layout:
        """A series that came only once, while most came again and again, is taken for a damaged line."""
        least = 2 if 2 * self._with_enough > len(self._times) else 1
        polls = {series: sorted(times) for series, times in self._times.items() if len(times) >= least}
        step = self._scenario.watch.step
        layout = Layout.discovered(self._scenario, self._given, polls, self._topics, None if step == "auto" else step)
        return replace(layout, warnings=(*layout.warnings, *filter(None, warnings)))
