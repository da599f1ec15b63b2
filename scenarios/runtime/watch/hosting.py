"""A watch's agents, as its runner sees them: simulated, on a broker in this process, or in worker processes."""

import asyncio
from collections.abc import Callable, Sequence
from math import inf
from typing import Protocol

from agents.watcher import Fed
from broker.mqtt import Connection, MqttNetwork, Topics
from broker.virtual import VirtualNetwork
from scenarios.runtime.plan import Plan
from scenarios.runtime.watch.host import PULSE, Health, Report, Start, WatchHost
from scenarios.runtime.watch.layout import Layout


class Hosting(Protocol):
    @property
    def now(self) -> float:
        """On the network's clock."""

    async def prepare(self) -> None:
        """Returns once every host has subscribed."""

    def start(self, start: Start) -> None: ...

    def feed(self, fed: Fed) -> None:
        """Readings are of all rows."""

    async def serve(self) -> None:
        """Until it is cancelled, or an agent fails."""

    async def wait(self, done: Callable[[], bool], until: float) -> None:
        """Until `done`, which only a report can change, or until this time on the network's clock."""

    def reported(self) -> None:
        """Called after each report."""

    async def stop(self) -> None: ...


class Simulated:
    """The simulated clock runs only while somebody waits on it, or there are slots to judge."""

    def __init__(self, plan: Plan, layout: Layout, report: Report, judged: Callable[[], int]) -> None:
        self._network = VirtualNetwork(plan.network.neighbours, plan.faults, plan.step_seconds, run=plan.scenario.seed)
        self._host = WatchHost(plan, layout, range(len(plan.network.names)), self._network, report)
        self._judged = judged
        self._waiters: list[tuple[Callable[[], bool], float, asyncio.Future[None]]] = []
        self._timeout, self.feed = plan.timing.timeout, self._host.feed

    @property
    def now(self) -> float:
        return self._network.now

    async def prepare(self) -> None:
        pass

    def start(self, start: Start) -> None:
        self._network.skip_to(start.time)
        self._host.begin(start)

    async def serve(self) -> None:
        await asyncio.gather(self._host.raise_failure(), self._play(), self._pulse())

    async def _play(self) -> None:
        host, network = self._host, self._network
        while True:
            self._waiters = [waiter for waiter in self._waiters if not waiter[2].done()]
            if ready := [future for done, until, future in self._waiters if network.now >= until or done()]:
                ready[0].set_result(None)
                await asyncio.sleep(0)
            elif self._waiters or (host.closed > self._judged() and (host.alive or host.next_action < inf)):
                limits = (until for _, until, _ in self._waiters)
                await network.advance(min(host.next_action, network.now + self._timeout, *limits))
                host.act()
                await asyncio.sleep(0)
            else:
                host.fed.clear()
                await host.fed.wait()

    async def _pulse(self) -> None:
        while True:
            await asyncio.sleep(PULSE)
            self._host.pulse()

    async def wait(self, done: Callable[[], bool], until: float) -> None:
        if not done() and self.now < until:
            self._waiters.append((done, until, asyncio.get_running_loop().create_future()))
            self._host.fed.set()
            await self._waiters[-1][2]

    def reported(self) -> None:
        pass

    async def stop(self) -> None:
        await self._host.stop()


class InRealTime:
    """The waiting that the two kinds of hosting on a broker share."""

    def __init__(self) -> None:
        self._clock, self._origin = asyncio.get_running_loop().time, 0.0
        self._news = asyncio.Event()

    @property
    def now(self) -> float:
        return self._clock() - self._origin

    async def wait(self, done: Callable[[], bool], until: float) -> None:
        try:
            async with asyncio.timeout(None if until == inf else until - self.now):
                while not done():
                    await self._news.wait()
        except TimeoutError:
            return

    def reported(self) -> None:
        self._news.set()
        self._news = asyncio.Event()


class Brokered(InRealTime):
    """Some or all of the agents, in this process."""

    def __init__(
        self, plan: Plan, layout: Layout, agents: Sequence[int], connection: Connection, report: Report
    ) -> None:
        super().__init__()
        neighbours = {n: plan.network.neighbours[n] for n in agents}
        self._network = MqttNetwork(connection, Topics(layout.name), neighbours, plan.faults, plan.step_seconds)
        self._host, self._connection = WatchHost(plan, layout, agents, self._network, report), connection
        self._report, self._first, self._run, self.feed = report, min(agents), int(layout.name, 16), self._host.feed

    async def prepare(self) -> None:
        await self._network.subscribe()

    def start(self, start: Start) -> None:
        self._origin = self._clock() - start.time
        self._network.begin(self._run, start.time)
        self._host.begin(start)

    async def serve(self) -> None:
        await asyncio.gather(self._host.raise_failure(), self._keep_house())

    async def _keep_house(self) -> None:
        host, connected = self._host, True
        while True:
            await asyncio.sleep(max(min(PULSE, host.next_action - self.now), 0))
            if host.next_action <= self._network.now:
                await self._network.quiesce()
                host.act()
            if connected != self._connection.connected:
                connected = not connected
                reason = None if connected else f"lost the broker at {self._connection.endpoint.url}"
                self._report(self._first, Health("broker", reason))
            if not connected:
                host.cut_off()
            host.pulse()

    async def stop(self) -> None:
        await self._host.stop()
