"""The worker processes of a watch. Their agents talk through the broker, and each worker has a pipe to the runner.

Down the pipe go the worker's assignment and whatever is fed to its agents, and up it comes what they report. So no
incident is lost while the broker is away. A worker that is killed is replaced, with its agents' last memories and the
readings since. One whose runner is gone exits.
"""

import asyncio
import contextlib
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import IO, Any

import numpy as np

from agents.notes import LinkChanged, TreeBuilt
from agents.types import Indices
from agents.watch.backlog import Readings
from agents.watch.rounds import Judged, Learnt
from agents.watcher import Fed, Memory, Remember, Routing
from broker.errors import BrokerError
from broker.loop import run_in_loop
from broker.mqtt import Connection, Endpoint
from scenarios.errors import InputError
from scenarios.runtime.plan import Plan
from scenarios.runtime.process import lean_numerics
from scenarios.runtime.watch.host import Closed, Dropped, Report, Sent, Start, Troubled
from scenarios.runtime.watch.hosting import Brokered, InRealTime
from scenarios.runtime.watch.layout import Layout, own_part
from scenarios.runtime.watch.subscribed import topics_for
from scenarios.schema import Scenario
from scenarios.store.records import framed, frames, plain, rebuilt
from scenarios.store.shards import share

RESTART_PAUSE = 1.0


@dataclass(frozen=True)
class Assignment:
    scenario: str
    layout: Layout
    agents: tuple[int, ...]
    endpoint: object


@dataclass(frozen=True)
class Ready:
    pass


_DOWN = Assignment, Start, Readings, Routing, Remember
_UP = Ready, Judged, Learnt, Memory, LinkChanged, TreeBuilt, Dropped, Troubled, Sent, Closed
_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (*_DOWN, *_UP)}


def _write(pipe: IO[bytes], item: object, agent: int = 0) -> None:
    pipe.write(framed({"kind": type(item).__name__, "agent": agent, "item": plain(item)}))
    pipe.flush()


def _items(pipe: IO[bytes]) -> Iterator[tuple[int, Any]]:
    return ((body["agent"], rebuilt(_KINDS[body["kind"]], body["item"])) for body in frames(pipe))


class _Child:
    """Threads serve its pipes, since a selector loop cannot on every platform."""

    def __init__(self, assignment: Assignment, report: Report) -> None:
        self.agents, self.ready, self._loop = assignment.agents, asyncio.Event(), asyncio.get_running_loop()
        self.rows, self.has_begun = np.flatnonzero(np.isin(assignment.layout.owners, self.agents)), False
        # In its own session, so that Ctrl-C reaches only the runner, which then collects its memories.
        command = [sys.executable, "-P", "-m", __name__]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True)
        self._outbox: queue.SimpleQueue[object] = queue.SimpleQueue()
        self.send = self._outbox.put
        self._threads = [
            threading.Thread(target=self._feed, daemon=True),
            threading.Thread(target=self._hear, args=(report,), daemon=True),
        ]
        self.send(assignment)
        for thread in self._threads:
            thread.start()

    def _feed(self) -> None:
        assert self.process.stdin is not None
        with contextlib.suppress(OSError), self.process.stdin as pipe:  # If the child has died, its status tells.
            while (item := self._outbox.get()) is not None:
                _write(pipe, item)

    def _hear(self, report: Report) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as pipe:
            for agent, item in _items(pipe):
                self._loop.call_soon_threadsafe(
                    *((self.ready.set,) if isinstance(item, Ready) else (report, agent, item))
                )

    def end(self) -> None:
        self.process.kill()
        self.process.wait()
        self.send(None)
        for thread in self._threads:
            thread.join()


class Workers(InRealTime):
    def __init__(
        self,
        plan: Plan,
        layout: Layout,
        count: int,
        endpoint: Endpoint,
        report: Report,
        restart: Callable[[], Start],
    ) -> None:
        """`restart` gives what a replacement begins with."""
        super().__init__()
        self._plan, self._layout, self._endpoint, self._report, self._restart = plan, layout, endpoint, report, restart
        agents = range(len(plan.network.names))
        count = min(count, len(agents))
        self._children = [self._spawn(tuple(share(agents, number + 1, count))) for number in range(count)]

    def _spawn(self, agents: tuple[int, ...]) -> _Child:
        rows = np.flatnonzero(np.isin(self._layout.owners, agents))
        layout = replace(self._layout, routings=tuple(own_part(routing, rows) for routing in self._layout.routings))
        endpoint = asdict(self._endpoint) | {"ca_file": self._endpoint.ca_file and str(self._endpoint.ca_file)}
        scenario = self._plan.scenario.model_dump_json(exclude_unset=True)
        return _Child(Assignment(scenario, layout, agents, endpoint), self._report)

    async def prepare(self) -> None:
        while not all(child.ready.is_set() for child in self._children):
            await self._replace_the_dead()
            await asyncio.sleep(0.05)

    def start(self, start: Start) -> None:
        self._origin = self._clock() - start.time
        for child in self._children:
            self._begin(child, start)

    def _begin(self, child: _Child, start: Start) -> None:
        topics = topics_for(self._layout, child.agents)
        child.send(start.part(child.agents, child.rows, None if topics is None else set(topics)))
        child.has_begun = True

    def feed(self, fed: Fed) -> None:
        if isinstance(fed, Routing):
            self._layout = self._layout.with_routing(fed, 0)
        for child in self._children:
            if child.has_begun or isinstance(fed, Routing):
                child.send(_part(fed, child.rows))

    async def serve(self) -> None:
        while True:
            await asyncio.sleep(0.1)
            await self._replace_the_dead()
            for child in self._children:
                if child.ready.is_set() and not child.has_begun:
                    self._begin(child, self._restart())
                    self._report(child.agents[0], Troubled("worker", None))

    async def _replace_the_dead(self) -> None:
        for number, child in enumerate(self._children):
            if (status := child.process.poll()) is None:
                continue
            if status >= 0:
                raise BrokerError(
                    f"worker process {number + 1} ended with status {status}; its message is on standard error"
                )
            self._report(child.agents[0], Troubled("worker", f"worker {number + 1} was killed by signal {-status}"))
            child.end()
            await asyncio.sleep(RESTART_PAUSE)
            self._children[number] = self._spawn(child.agents)

    async def stop(self) -> None:
        for child in self._children:
            child.end()


def _part(fed: Fed, rows: Indices) -> Fed:
    if isinstance(fed, Readings):
        return Readings(fed.start, fed.values[rows], fed.late[rows])
    return own_part(fed, rows) if isinstance(fed, Routing) else fed


async def _serve_runner(up: IO[bytes]) -> None:
    loop, inbox = asyncio.get_running_loop(), asyncio.Queue[Any]()

    def read() -> None:
        # Not `sys.stdin`, whose lock this thread would still hold when the process ends.
        for _, item in _items(os.fdopen(os.dup(0), "rb")):
            loop.call_soon_threadsafe(inbox.put_nowait, item)
        os._exit(0)

    threading.Thread(target=read, daemon=True).start()
    work = await inbox.get()
    plan = work.layout.plan(Scenario.model_validate_json(work.scenario))
    with lean_numerics():
        async with Connection(
            Endpoint(**work.endpoint), plan.scenario.transport.max_message_bytes, float("inf")
        ) as connection:
            hosting = Brokered(plan, work.layout, work.agents, connection, lambda agent, news: _write(up, news, agent))
            await hosting.prepare()
            _write(up, Ready())
            await asyncio.gather(hosting.serve(), _obey(inbox, hosting))


async def _obey(inbox: asyncio.Queue[Any], hosting: Brokered) -> None:
    while True:
        if isinstance(item := await inbox.get(), Start):
            hosting.start(item)
        else:
            hosting.feed(item)


if __name__ == "__main__":
    try:
        run_in_loop(_serve_runner(sys.stdout.buffer))
    except BrokenPipeError:
        os._exit(0)
    except (BrokerError, InputError) as error:
        sys.exit(f"worker: {error}")
