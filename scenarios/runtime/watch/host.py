"""The host of agents that watch. It feeds each only its own rows, and reports what they find."""

import asyncio
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar, cast

import numpy as np

from agents.watch.backlog import Readings
from agents.watcher import Fed, Memory, Note, Routing, Watcher
from scenarios.runtime.host import Host, Network
from scenarios.runtime.plan import Plan
from scenarios.runtime.watch.layout import Layout, own_part

PULSE = 0.5

F = TypeVar("F", bound=Fed)


@dataclass(frozen=True)
class Health:
    """Why something outside cannot be used. With no reason, it can be used again."""

    what: str
    reason: str | None


@dataclass(frozen=True)
class Sent:
    """The agents' traffic since the last such note."""

    messages: int
    size: int


News = Note | Health | Sent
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
    journal: tuple[Readings, ...] = ()
    """What the agents were fed after that."""

    def part(self, agents: Collection[int], layout: Layout) -> "Start":
        """For the host of these agents."""
        own = [place for place, agent in enumerate(self.agents) if agent in agents]
        return replace(
            self,
            agents=tuple(self.agents[place] for place in own),
            memories=tuple(self.memories[place] for place in own),
            journal=tuple(parts_of(readings, layout, [agents])[0] for readings in self.journal),
        )


class WatchHost(Host[Watcher, Memory]):
    def __init__(self, plan: Plan, layout: Layout, agents: Sequence[int], network: Network, report: Report) -> None:
        super().__init__(agents, network, plan)
        self._plan, self._layout, self._report, self._first = plan, layout, report, min(agents)
        self._sent = 0, 0
        self.closed = 0
        self._last: Readings | None = None
        self.fed = asyncio.Event()

    def begin(self, start: Start) -> None:
        self.closed = start.slot
        self.start(dict(zip(start.agents, start.memories, strict=True)), start.incarnation, start.incarnation > 0)
        for readings in start.journal:
            self._hand_out(readings)

    def _create(self, n: int, memory: Memory | None, rejoining: bool) -> Watcher:
        layout, scenario = self._layout, self._plan.scenario
        shard = layout.shard(n, self._plan)
        routings = [own_part(routing, shard.rows) for routing in layout.routings]
        sizes = layout.horizons(scenario), len(layout.rows), layout.wait(scenario)
        watcher = Watcher(shard, *sizes, routings, self.network.now, self._incarnation, memory)
        if (last := self._last) is not None:
            # It has missed the slots so far, and must know that they are over, since no more may come.
            watcher.fed += parts_of(last.between(last.stop, last.stop), layout, [[n]])
        return watcher

    def _stepped(self, agent: Watcher, worked: bool) -> None:
        for note in agent.take_notes():
            self._report(agent.shard.index, note)

    def feed(self, fed: Fed) -> None:
        if isinstance(fed, Readings):
            self.closed, self._last = max(self.closed, fed.stop), fed
        elif isinstance(fed, Routing):
            self._layout = self._layout.with_routing(fed, self.closed)
        self._hand_out(fed)
        self.fed.set()

    def _hand_out(self, fed: Fed) -> None:
        for n, part in zip(self.alive, parts_of(fed, self._layout, [[n] for n in self.alive]), strict=True):
            self.agents[n].fed.append(part)
            self._ports[n].wake()

    def cut_off(self) -> None:
        for watcher in self.agents.values():
            watcher.cut_off_at = self.network.now

    def pulse(self) -> None:
        """Report the traffic since the last time."""
        traffic = self.network.traffic
        before, self._sent = self._sent, (traffic.messages, traffic.bytes_published)
        if self._sent != before:
            self._report(self._first, Sent(self._sent[0] - before[0], self._sent[1] - before[1]))

    async def raise_failure(self) -> None:
        """Waits for one."""
        await self.failed.wait()
        assert self.failure is not None
        raise self.failure

    async def stop(self) -> None:
        self.pulse()
        await super().stop()


def parts_of(fed: F, layout: Layout, groups: Sequence[Collection[int]]) -> list[F]:
    """What concerns each of these groups of agents."""
    parts: list[Fed] = [fed] * len(groups)
    if isinstance(fed, Readings):
        owners = layout.owners_of(fed.rows)
        parts = [fed.of_rows(np.isin(owners, list(agents))) for agents in groups]
    elif isinstance(fed, Routing):
        parts = [own_part(fed, np.flatnonzero(np.isin(layout.owners, list(agents)))) for agents in groups]
    return cast(list[F], parts)
