"""The worker processes of a watch. Their agents talk through the broker, and each worker has a pipe to the runner.

Down the pipe go the worker's assignment and whatever is fed to its agents, and up it comes what they report. So no
incident is lost while the broker is away. A worker that is killed is replaced, with its agents' last memories and the
readings since. One whose runner is gone exits.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from agents.notes import LinkChanged, TreeBuilt
from agents.watch.backlog import Readings
from agents.watch.rounds import Judged, Learnt
from agents.watcher import Fed, Memory, Remember, Routing
from broker.mqtt import Connection, Endpoint
from broker.port import Body
from scenarios.runtime.children import Child, Children, Receive, serve_parent, tell_parent
from scenarios.runtime.plan import Plan
from scenarios.runtime.shards import share
from scenarios.runtime.watch.host import Health, Report, Sent, Start, parts_of
from scenarios.runtime.watch.hosting import Brokered, InRealTime
from scenarios.runtime.watch.layout import Layout, own_part
from scenarios.schema import Scenario
from scenarios.store.records import plain, rebuilt

RESTART_PAUSE = 1.0


@dataclass(frozen=True)
class Assignment:
    scenario: str
    layout: Layout
    agents: tuple[int, ...]


@dataclass(frozen=True)
class Ready:
    pass


_DOWN = Assignment, Start, Readings, Routing, Remember
_UP = Ready, Judged, Learnt, Memory, LinkChanged, TreeBuilt, Health, Sent
_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (*_DOWN, *_UP)}


def _record(item: object, agent: int = 0) -> Body:
    return {"kind": type(item).__name__, "agent": agent, "item": plain(item)}


def _item(record: Body) -> Any:
    return rebuilt(_KINDS[record["kind"]], record["item"])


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
        self._agents = [tuple(share(agents, number + 1, count)) for number in range(count)]
        self._rows = [np.flatnonzero(np.isin(layout.owners, agents)) for agents in self._agents]
        self._ready, self._begun = set[int](), set[int]()
        self._children = Children(count, self._spawn)

    def _spawn(self, number: int) -> Child:
        routings = tuple(own_part(routing, self._rows[number]) for routing in self._layout.routings)
        scenario = self._plan.scenario.model_dump_json(exclude_unset=True)
        child = Child(__name__, self._endpoint, partial(self._hear, number))
        child.send(_record(Assignment(scenario, replace(self._layout, routings=routings), self._agents[number])))
        return child

    def _hear(self, number: int, record: Body) -> None:
        if isinstance(item := _item(record), Ready):
            self._ready.add(number)
        else:
            self._report(record["agent"], item)

    async def prepare(self) -> None:
        while len(self._ready) < len(self._agents):
            await self._replace_the_dead()
            await asyncio.sleep(0.05)

    def start(self, start: Start) -> None:
        self._origin = self._clock() - start.time
        for number in sorted(self._ready):
            self._begin(number, start)

    def _begin(self, number: int, start: Start) -> None:
        own = start.part(self._agents[number], self._layout)
        self._children.running[number].send(_record(own))
        self._begun.add(number)

    def feed(self, fed: Fed) -> None:
        if isinstance(fed, Routing):
            self._layout = self._layout.with_routing(fed, 0)
        parts = parts_of(fed, self._layout, self._agents)
        for number, child in self._children.running.items():
            if number in self._begun or isinstance(fed, Routing):
                child.send(_record(parts[number]))

    async def serve(self) -> None:
        while True:
            await asyncio.sleep(0.1)
            await self._replace_the_dead()
            for number in sorted(self._ready - self._begun):
                self._begin(number, self._restart())
                self._report(self._agents[number][0], Health("worker", None))

    async def _replace_the_dead(self) -> None:
        for number, signal in self._children.killed():
            self._report(
                self._agents[number][0], Health("worker", f"worker {number + 1} was killed by signal {signal}")
            )
            # Its last words arrive in this pause, and may say that it is ready.
            await asyncio.sleep(RESTART_PAUSE)
            self._ready.discard(number)
            self._begun.discard(number)
        self._children.start()

    async def stop(self) -> None:
        self._children.end()


async def _serve_as_child(endpoint: Endpoint, receive: Receive) -> None:
    work = _item(await receive())
    plan = work.layout.plan(Scenario.model_validate_json(work.scenario))
    async with Connection(endpoint, plan.scenario.transport.max_message_bytes, float("inf")) as connection:
        hosting = Brokered(plan, work.layout, work.agents, connection, lambda n, news: tell_parent(_record(news, n)))
        await hosting.prepare()
        tell_parent(_record(Ready()))
        await asyncio.gather(hosting.serve(), _obey(receive, hosting))


async def _obey(receive: Receive, hosting: Brokered) -> None:
    while True:
        if isinstance(item := _item(await receive()), Start):
            hosting.start(item)
        else:
            hosting.feed(item)


if __name__ == "__main__":
    serve_parent(_serve_as_child)
