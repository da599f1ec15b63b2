"""The agents of one process of a watch, each an asyncio task, on either transport. Each is fed only its own rows."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Callable, Collection, Container, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np

from agents.types import Indices
from agents.watch.backlog import Readings
from agents.watcher import Fed, Memory, Note, Remember, Routing, Watcher
from broker.port import Port
from scenarios.runtime.host import Network, drive
from scenarios.runtime.plan import Plan
from scenarios.runtime.watch.layout import Layout, own_part
from scenarios.runtime.watch.subscribed import Message, Subscription

SUBSCRIBING_SECONDS, PULSE = 5.0, 0.5


@dataclass(frozen=True)
class Dropped:
    """Readings and lines that were not used, for one cause."""

    cause: str
    count: int
    example: str


@dataclass(frozen=True)
class Troubled:
    """Something outside cannot be used; or, with no reason, can be again."""

    what: str
    reason: str | None


@dataclass(frozen=True)
class Sent:
    """The agents' traffic since the last such note."""

    messages: int
    size: int


@dataclass(frozen=True)
class Closed:
    """Slots of some rows, for the journal."""

    rows: Indices
    readings: Readings

    def of(self, rows: Indices) -> "Closed | None":
        own, whole = np.isin(self.rows, rows), self.readings
        return Closed(self.rows[own], Readings(whole.start, whole.values[own], whole.late[own])) if own.any() else None


News = Note | Dropped | Troubled | Sent | Closed
Report = Callable[[int, News], None]
"""Takes the agent that it comes from, or the host's first."""


@dataclass(frozen=True)
class Start:
    time: float
    """On the network's clock."""
    slot: int
    incarnation: int
    """It must exceed that of any earlier life of these agents."""
    agents: tuple[int, ...] = ()
    memories: tuple[Memory, ...] = ()
    """Of those agents."""
    journal: tuple[Closed, ...] = ()
    """What the agents were fed after that."""
    heard: tuple[tuple[Any, ...], ...] = ()
    """The topic and the payload of each message that came during discovery."""

    def part(self, agents: Collection[int], rows: Indices, topics: Container[str] | None) -> "Start":
        """For the host of these agents. It hears only these `topics`, or with None all."""
        own = [place for place, agent in enumerate(self.agents) if agent in agents]
        return replace(
            self,
            agents=tuple(self.agents[place] for place in own),
            memories=tuple(self.memories[place] for place in own),
            journal=tuple(part for closed in self.journal if (part := closed.of(rows))),
            heard=tuple(message for message in self.heard if topics is None or message[0] in topics),
        )


class Host:
    def __init__(self, plan: Plan, layout: Layout, agents: Sequence[int], network: Network, report: Report) -> None:
        self._plan, self._layout, self._network, self._report = plan, layout, network, report
        self.rows = np.flatnonzero(np.isin(layout.owners, agents))
        self._places: dict[int, Indices] = {n: np.searchsorted(self.rows, layout.rows_of(n)) for n in agents}
        self._running: dict[int, tuple[Watcher, Port, asyncio.Task[None]]] = {}
        self._actions = [action for action in plan.actions if action.agent in self._places]
        self._others, self._first = list[asyncio.Task[None]](), min(agents)
        self._dropped, self._examples, self._sent = Counter[str](), dict[str, str](), (0, 0)
        self.closed = self._incarnation = 0
        self.failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        """It gets the first exception of any of the host's tasks."""
        self.fed = asyncio.Event()
        self._subscription: Subscription | None = None

    async def subscribe(self) -> None:
        """If the source is a topic. A broker that is away is not waited for."""
        if self._plan.scenario.watch.kind == "mqtt":

            def trouble(reason: str | None) -> None:
                self._report(self._first, Troubled("source", reason))

            self._subscription = Subscription(
                self._plan.scenario, self._layout, list(self._places), self._count, trouble
            )
            self._others.append(self._watched(asyncio.create_task(self._subscription.listen())))
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._subscription.subscribed.wait(), SUBSCRIBING_SECONDS)

    def start(self, start: Start) -> None:
        memories, heard = (
            dict(zip(start.agents, start.memories, strict=True)),
            [(topic, payload) for topic, payload in start.heard],
        )
        self._incarnation, self.closed = start.incarnation, start.slot
        past = [action for action in self._actions if action.time < start.time]
        self._actions, latest = self._actions[len(past) :], {action.agent: action.kind for action in past}
        for n in self._places:
            if latest.get(n, "restart") == "restart":
                self._launch(n, memories.get(n))
                own = (closed.of(self._layout.rows_of(n)) for closed in start.journal)
                self._running[n][0].fed.extend(closed.readings for closed in own if closed)
            else:
                self._network.close(n)
        if self._subscription is not None:
            self._others.append(self._watched(asyncio.create_task(self._follow(self._subscription, start.slot, heard))))

    async def _follow(self, subscription: Subscription, start: int, heard: list[Message]) -> None:
        async for readings in subscription.slots(start, heard):
            self._report(self._first, Closed(self.rows, readings))
            self.feed(readings)

    def _launch(self, n: int, memory: Memory | None) -> None:
        layout, scenario, network = self._layout, self._plan.scenario, self._network
        shard = layout.shard(n, self._plan)
        routings = [own_part(routing, shard.rows) for routing in layout.routings]
        sizes = layout.horizons(scenario), len(layout.rows), layout.wait(scenario)
        watcher, port = Watcher(shard, *sizes, routings, network.now, self._incarnation, memory), network.open(n)
        task = asyncio.create_task(drive(watcher, port, network.traffic, self._stepped), name=f"agent {n}")
        self._running[n] = watcher, port, self._watched(task)

    def _watched(self, task: asyncio.Task[None]) -> asyncio.Task[None]:
        def ended(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (error := task.exception()) and not self.failure.done():
                self.failure.set_exception(error)

        task.add_done_callback(ended)
        return task

    def _stepped(self, watcher: Watcher, _worked: bool) -> None:
        for note in watcher.take_notes():
            self._report(watcher.shard.index, note)

    def feed(self, fed: Fed) -> None:
        """Readings are of this host's `rows`, in order."""
        if isinstance(fed, Readings):
            self.closed = max(self.closed, fed.stop)
        elif isinstance(fed, Routing):
            self._layout = self._layout.with_routing(fed, self.closed)
        for n, (watcher, port, _) in self._running.items():
            watcher.fed.append(self._part(fed, n))
            port.wake()
        self.fed.set()

    def _part(self, fed: Fed, n: int) -> Fed:
        if isinstance(fed, Remember):
            return fed
        places = self._places[n]
        if isinstance(fed, Routing):
            return own_part(fed, self.rows[places])
        return Readings(fed.start, fed.values[places], fed.late[places])

    @property
    def next_action(self) -> float:
        return self._actions[0].time if self._actions else inf

    def act(self) -> None:
        """Carry out the crashes and restarts that are due. An agent that leaves just goes silent."""
        while self._actions and self._actions[0].time <= self._network.now:
            action = self._actions.pop(0)
            if action.kind == "restart" and action.agent not in self._running:
                self._incarnation += 1
                self._launch(action.agent, None)
            elif action.kind != "restart" and action.agent in self._running:
                self._others.append(self._running.pop(action.agent)[2])
                self._others[-1].cancel()
                self._network.close(action.agent)

    @property
    def alive(self) -> list[int]:
        return list(self._running)

    def cut_off(self) -> None:
        for watcher, _, _ in self._running.values():
            watcher.cut_off_at = self._network.now

    def _count(self, cause: str, example: str) -> None:
        self._dropped[cause] += 1
        self._examples.setdefault(cause, example)

    def pulse(self) -> None:
        """Report what has been counted since the last time."""
        for cause, count in self._dropped.items():
            self._report(self._first, Dropped(cause, count, self._examples[cause]))
        self._dropped, self._examples, traffic = Counter(), {}, self._network.traffic
        before, self._sent = self._sent, (traffic.messages, traffic.bytes_published)
        if self._sent != before:
            self._report(self._first, Sent(self._sent[0] - before[0], self._sent[1] - before[1]))

    async def stop(self) -> None:
        tasks = [*(task for _, _, task in self._running.values()), *self._others]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
