"""Standard input, or a Python iterable, as a stream."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator

import numpy as np

from agents.watch.backlog import Readings
from readers.live.lines import Reading
from readers.live.pipe import Pipe
from scenarios.errors import InputError
from scenarios.runtime.watch.layout import Given, Layout
from scenarios.runtime.watch.slotting import Slotter, Tell
from scenarios.runtime.watch.source import PATIENCE, Discovery, Trouble, line_reader
from scenarios.schema import Scenario

POLLS = 5
"""The series are found from this many polls."""
MOST_BAD_AT_FIRST = 100
"""If this many bad lines come before any reading, the format is wrong."""


class Piped:
    def __init__(self, scenario: Scenario, given: Given, pipe: Pipe, tell: Tell, trouble: Trouble) -> None:
        self._trouble = trouble
        self._scenario, self._given, self._pipe, self._tell = scenario, given, pipe, tell
        self._reader, self._first, self._causes = line_reader(scenario, self._refuse), list[Reading](), list[str]()

    def _refuse(self, cause: str) -> None:
        self._causes += [cause] * (len(self._causes) < MOST_BAD_AT_FIRST)
        self._tell("bad", cause)

    async def discover(self) -> Layout:
        discovery, pipe = Discovery(self._scenario, self._given, POLLS), self._pipe
        clock = asyncio.get_running_loop().time
        tell_at = clock() + PATIENCE
        while not discovery.is_complete and (pipe.peeked or not pipe.ended):
            items = deque(await pipe.take())
            while items and not discovery.is_complete:
                discovery.add(readings := self._reader.take(items.popleft()))
                self._first += readings
            pipe.peeked = items
            if pipe.ended and not items:
                discovery.add(readings := self._reader.finish())
                self._first += readings
            if not self._first and len(self._causes) >= MOST_BAD_AT_FIRST:
                break
            if clock() > tell_at:
                self._trouble(None if self._first else self._reader.absent_fields() or None)
        if not self._first:
            causes = [*filter(None, [self._reader.absent_fields()]), *self._causes]
            cause = f": {causes[0]}" if causes else ". Check that it is not empty"
            raise InputError(f"the input holds no numeric readings{cause}")
        return discovery.layout(self._reader.absent_fields())

    async def slots(self, layout: Layout, start: int) -> AsyncIterator[Readings]:
        pipe, clock = self._pipe, asyncio.get_running_loop().time
        slotter = Slotter(layout, np.arange(len(layout.rows)), start, layout.wait(self._scenario), self._tell, True)
        slotter.add(self._first, 0.0)
        # Only the time spent waiting for the input counts towards a slot's wait, and not that spent on judging.
        self._first, waited, ended = [], 0.0, False
        while not ended:
            for readings in slotter.closed(waited, at_the_end=(ended := pipe.ended and not pipe.peeked)):
                yield readings
            before = clock()
            items = await pipe.take(before + slotter.next_at - waited)
            waited += clock() - before
            slotter.add((reading for item in items for reading in self._reader.take(item)), waited)
            if pipe.ended:
                slotter.add(self._reader.finish(), waited)
