"""Feeding the agents: closed slots as fast as they are judged or at a pace, requests for memories, and new routings."""

import asyncio
import hashlib
import time
from collections.abc import AsyncIterator, Callable
from math import inf
from pathlib import Path

from agents.watch.backlog import Readings
from agents.watch.horizons import BLOCK
from agents.watcher import Remember
from rankmesh.watching.recorder import LATE_MEMORIES, Recorder
from scenarios.errors import InputError
from scenarios.runtime.watch.hosting import Hosting
from scenarios.runtime.watch.layout import Layout
from scenarios.runtime.watch.slotting import SILENT_AFTER
from scenarios.schema import Faults, Scenario

AHEAD = 8 * BLOCK
"""Slots by which the feed may run ahead of the judging."""
REMEMBER_EVERY = 42 * BLOCK
"""Slots between a simulated replay's checkpoints. They shift messages in time, so cannot go by the wall clock."""
STALL_TIMEOUTS = 4
LOOK_SECONDS = 1.0
SLACK_SECONDS = 5.0


class StalledError(Exception):
    """A simulated network will judge no more."""


class Feeder:
    def __init__(self, scenario: Scenario, layout: Layout, hosting: Hosting, recorder: Recorder, start: int) -> None:
        self._scenario, self.layout, self._hosting, self._recorder = scenario, layout, hosting, recorder
        watch, self._simulated = scenario.watch, scenario.transport.kind == "virtual"
        self._is_replay, self.fed, self._remembered = watch.kind == "data", start, start
        self._pace = watch.pace or (1.0 if self._is_replay and scenario.faults != Faults() else None)
        self.patience = STALL_TIMEOUTS * (layout.plan(scenario).timing.timeout + layout.wait(scenario))

    @property
    def _judged(self) -> int:
        return self._recorder.book.pages.next

    async def feed(self, slots: AsyncIterator[Readings]) -> None:
        """Returns once the source has ended and all of it is judged."""
        first, began = self.fed, self._hosting.now
        async for readings in slots:
            if self._pace is None:
                await self._until_judged(self.fed - AHEAD)
            for piece in [readings] if self._pace is None else _singly(readings):
                if self._pace is not None:
                    await self._hosting.wait(lambda: False, began + (piece.start - first) * self._pace)
                    self._recorder.time_feeding(piece.start)
                self._recorder.journal.add(piece)
                self._recorder.journal.drop_before(self._recorder.heard - self._scenario.watch.history)
                self._hosting.feed(piece)
                self.fed = piece.stop
            if self._is_replay and self._simulated and self.fed >= self._remembered + REMEMBER_EVERY:
                self._remember()
        await self._until_judged(self.fed)

    async def _until_judged(self, slot: int) -> None:
        while (before := self._recorder.heard) < slot:
            await self._hosting.wait(lambda: self._recorder.heard >= slot, self._hosting.now + self.patience)
            if self._simulated and self._recorder.heard == before:
                raise StalledError

    def _remember(self) -> int:
        """Ask the agents for their memories of the slots so far. Returns the slot after those."""
        self._remembered = max(self.fed, self._recorder.heard)
        self._hosting.feed(Remember(self._remembered))
        return self._remembered

    async def collect_memories(self) -> None:
        """Simulated agents run only while something waits for them."""
        slot, agents = self._remember(), range(len(self.layout.network.names))
        await self._hosting.wait(lambda: self._recorder.remembers(slot, agents), self._hosting.now + LATE_MEMORIES)

    async def keep_checkpoints(self) -> None:
        while not (self._is_replay and self._simulated):
            await asyncio.sleep(max(self._scenario.output.checkpoint_seconds, 0.1))
            # With slots coming further apart than that, each is remembered as soon as it is judged.
            await until(lambda: self._recorder.heard > self._remembered)
            await self.collect_memories()

    async def mind_the_silence(self) -> None:
        """A source that sends nothing closes no slot, and one whose series are all gone closes empty ones."""
        clock, trouble, pages = self.layout.clock, self._recorder.troubled("stream"), self._recorder.book.pages
        while clock is not None:
            progress, since = pages.progress, time.monotonic()
            while pages.progress == progress:
                await asyncio.sleep(LOOK_SECONDS)
                patience = SILENT_AFTER * clock.seconds + 2 * self.layout.wait(self._scenario) + SLACK_SECONDS
                if (quiet := time.monotonic() - since) > patience and pages.progress == progress:
                    trouble(f"no slot has been judged for {quiet:.0f} s")
            trouble(None)

    async def follow_the_routing(self, keep: Callable[[Layout], None]) -> None:
        """A routing file that is rewritten holds from its modification time, or else from the next slot."""
        clock, name, state = self.layout.clock, self._scenario.data.routing, self._recorder.state
        if clock is None or name is None:
            return
        path, trouble = Path(name), self._recorder.troubled("routing file")
        seen = taken = None
        while True:
            try:
                status = path.stat()
                before, seen = seen, (status.st_mtime_ns, status.st_size)
                # Only once it has stopped changing, since it may be half written.
                if seen == before != taken:
                    taken = seen
                    if (digest := digest_of(path)) != state.routing_file:
                        now = max(self.fed, self._judged)
                        dated = clock.slot_from(status.st_mtime) if clock.dated else now
                        start = dated if now < dated < now + self._scenario.watch.history else now
                        routing = self.layout.routing_in(path, start, self._scenario)
                        self.layout, state.routing_file = self.layout.with_routing(routing, self._remembered), digest
                        keep(self.layout)
                        self._hosting.feed(routing)
                        self._recorder.note(
                            "note", text=f"{path.name} has changed, and holds from {clock.label(start)}"
                        )
                    trouble(None)
            except (OSError, InputError) as error:
                trouble(f"the routing stays as it was: {error}")
            await asyncio.sleep(LOOK_SECONDS)


async def until(done: Callable[[], bool], seconds: float = inf) -> None:
    """On the wall clock, whichever the network's is."""
    give_up = time.monotonic() + seconds
    while not done() and time.monotonic() < give_up:  # noqa: ASYNC110 - it has many causes, and there is no hurry.
        await asyncio.sleep(0.05)


def digest_of(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _singly(readings: Readings) -> list[Readings]:
    return [readings.between(slot, slot + 1) for slot in range(readings.start, readings.stop)]
