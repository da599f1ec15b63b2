"""Standard input, or a Python iterable, as a stream."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator

from agents.watch.backlog import Readings
from readers.live.pipe import Pipe
from scenarios.errors import InputError
from scenarios.runtime.watch.fleet import Tell
from scenarios.runtime.watch.layout import Given, Layout
from scenarios.runtime.watch.pushed import Pushed
from scenarios.runtime.watch.source import PATIENCE, Discovery, Trouble, line_reader
from scenarios.schema import Scenario

POLLS = 5
"""The series are found from this many polls."""
MOST_BAD_AT_FIRST = 100
"""If this many bad lines come before any reading, the format is wrong."""


class Piped(Pushed):
    in_order = True

    def __init__(self, scenario: Scenario, given: Given, pipe: Pipe, tell: Tell, trouble: Trouble) -> None:
        super().__init__(scenario, given, tell, trouble)
        self._pipe, self._reader, self._causes = pipe, line_reader(scenario, self._refuse), list[str]()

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
                self._accept(readings)
            pipe.peeked = items
            if pipe.ended and not items:
                discovery.add(readings := self._reader.finish())
                self._accept(readings)
            if not self._inbox and len(self._causes) >= MOST_BAD_AT_FIRST:
                break
            if clock() > tell_at:
                self._trouble(None if self._inbox else self._reader.absent_fields() or None)
        if not self._inbox:
            causes = [*filter(None, [self._reader.absent_fields()]), *self._causes]
            cause = f": {causes[0]}" if causes else ". Check that it is not empty"
            raise InputError(f"the input holds no numeric readings{cause}")
        return discovery.layout(self._reader.absent_fields())

    def slots(self, layout: Layout, start: int) -> AsyncIterator[Readings]:
        """Without a header, columns are known by their numbers. So a resumed watch of named series needs one."""
        fields = (name for one in layout.series for tag, name in one.tags if tag == "_field")
        self._reader.needs_header = not all(map(str.isdigit, fields))
        return super().slots(layout, start)

    async def _wait(self, seconds: float) -> float:
        pipe, clock = self._pipe, asyncio.get_running_loop().time
        before = clock()
        items = await pipe.take(before + seconds)
        waited, self._ended = clock() - before, pipe.ended
        self._accept([reading for item in items for reading in self._reader.take(item)])
        if pipe.ended:
            self._accept(self._reader.finish())
        return waited
