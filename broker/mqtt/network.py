"""The agents that one process hosts, joined to all the others through a broker.

Every message crosses the broker. Link faults are applied where it arrives, since one broadcast meets a different
fate on each link.
"""

import asyncio
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from broker import wire
from broker.faults import FaultPlan, Injector, Link
from broker.inbox import Inbox, Parcel
from broker.mqtt.connection import Connection
from broker.mqtt.gate import Gate
from broker.mqtt.port import Letter, MqttPort
from broker.mqtt.topics import Topics
from broker.port import Content, Port, T
from broker.traffic import Traffic

_MOST_EARLY_MESSAGES = 2**16
_MOST_EARLY_BYTES = 2**28


@cache
def _threads() -> ThreadPoolExecutor:
    # Not the loop's default pool, where reconnecting would queue behind long steps.
    return ThreadPoolExecutor(min(4, os.cpu_count() or 1), thread_name_prefix="step")


class MqttNetwork:
    """Build it inside the event loop, then `subscribe`, `begin`, and `open` a port for each hosted agent."""

    def __init__(
        self,
        connection: Connection,
        topics: Topics,
        neighbours: Mapping[int, Sequence[int]],
        plan: FaultPlan,
        step_seconds: float,
    ) -> None:
        self.traffic = Traffic()
        self.faults = Injector(plan)
        self.gate = Gate(connection)
        self.step_seconds = step_seconds
        self._loop = asyncio.get_running_loop()
        self._connection = connection
        self._topics = topics
        self._links = {agent: {to: topics.link(to, agent) for to in near} for agent, near in neighbours.items()}
        self._hosted = frozenset(neighbours)
        self._routes: dict[str, tuple[int, list[int]]] = {}  # by topic: its sender and its hosted receivers
        for agent, near in neighbours.items():
            for sender in near:
                self._routes[topics.link(agent, sender)] = (sender, [agent])
                self._routes.setdefault(topics.broadcast(sender), (sender, []))[1].append(agent)
        self._inboxes = {agent: Inbox(len(near)) for agent, near in neighbours.items()}
        self._sequences = dict.fromkeys(neighbours, 0)
        self._ports: dict[int, MqttPort] = {}
        self._crashed: set[int] = set()
        self._free_at: dict[Link, float] = {}
        self._steps: set[asyncio.Future[Any]] = set()
        self._early: list[tuple[str, bytes]] = []
        self._early_bytes = 0
        self._run: int | None = None
        self._origin = 0.0

    @property
    def now(self) -> float:
        return 0.0 if self._run is None else self._loop.time() - self._origin

    async def subscribe(self) -> None:
        senders = sorted({sender for near in self._links.values() for sender in near})
        if self._hosted.issuperset(senders):  # the whole network is here; a broker tries every filter on each new topic
            filters = [self._topics.all_messages]
        else:
            filters = [*map(self._topics.links_to, self._links), *map(self._topics.broadcast, senders)]
        await self._connection.subscribe(filters, self._receive, lambda reason: self.traffic.count_dropped(reason))

    def begin(self, run: int, elapsed: float = 0) -> None:
        """Start the clock at `elapsed` and accept messages of `run`, including those that came before this call."""
        self._run, self._origin = run, self._loop.time() - elapsed
        self._free_at.clear()
        early, self._early, self._early_bytes = self._early, [], 0
        for topic, payload in early:
            self._receive(topic, payload)

    def open(self, agent: int) -> Port:
        if agent in self._ports:
            raise ValueError(f"agent {agent} already has an open port")
        self._crashed.discard(agent)
        port = self._ports[agent] = MqttPort(self, agent, self._inboxes[agent])
        return port

    def close(self, agent: int) -> None:
        """Crash an agent: its inbox, what it has not yet published, and all that arrives before `open` are lost."""
        self._crashed.add(agent)
        if port := self._ports.pop(agent, None):
            port.close()

    async def quiesce(self) -> None:
        """Return at a moment when no step is running in a thread. None starts before the caller's next `await`."""
        self.gate.hold()
        try:
            while self._steps:
                await asyncio.wait(self._steps)
        finally:
            self.gate.release()

    async def in_thread(self, step: Callable[[], T]) -> T:
        """For ports: run a long step. If cancelled, it still waits for a step that has begun."""
        job = _threads().submit(step)
        running = asyncio.wrap_future(job)
        self._steps.add(running)
        running.add_done_callback(self._steps.discard)
        self.gate.hold()
        try:
            return await asyncio.shield(running)
        except asyncio.CancelledError:
            job.cancel()
            await asyncio.wait([running])
            raise
        finally:
            self.gate.release()

    def seal(self, sender: int, receivers: Sequence[int], body: Content) -> Letter:
        """For ports: address, encode and count a message."""
        links = self._links[sender]
        if self._run is None:
            raise RuntimeError("call begin() before any agent sends")
        audience: Sequence[int] = ()
        if len(receivers) == 1 and receivers[0] in links:
            topic = links[receivers[0]]
        elif strangers := set(receivers) - links.keys():
            raise ValueError(f"agent {sender} has no link to {sorted(strangers)}")
        else:
            topic = self._topics.broadcast(sender)
            audience = receivers if len(receivers) < len(links) else ()
        sequence = self._sequences[sender]
        self._sequences[sender] = sequence + 1
        payload = wire.encode(self._run, sender, sequence, body, audience)
        size = wire.counted_size(payload, audience)
        self.traffic.count_sent(sender, receivers, size)
        return Letter(topic, payload, size, sender, sequence, receivers)

    def post(self, letter: Letter) -> None:
        """For ports: publish a message, and shut the gate until it is through."""
        if not self._connection.publish(letter.topic, letter.payload):
            self.traffic.lost += len(letter.receivers)
            self.gate.expect_acknowledgement()
        elif self._hosted.isdisjoint(letter.receivers):
            self.gate.expect_acknowledgement()
        else:
            self.gate.expect_echo((letter.sender, letter.sequence))

    def _receive(self, topic: str, payload: bytes) -> None:
        if self._run is None:
            self._keep_until_begin(topic, payload)
            return
        if (route := self._routes.get(topic)) is None:
            self.traffic.count_dropped("foreign")
            return
        try:
            run, sender, sequence, body = wire.decode(payload)
        except wire.WireError as error:
            self.traffic.count_dropped("oversized" if isinstance(error, wire.OversizedError) else "malformed")
            return
        if run != self._run or sender != route[0]:
            self.traffic.count_dropped("foreign")
            return
        self.gate.arrived((sender, sequence))
        audience = wire.audience_of(payload)
        parcel = Parcel(sender, payload, wire.counted_size(payload, audience), body)
        deliver = self._deliver_with_faults if self.faults.affects_links else self._deliver
        for receiver in route[1]:
            if not audience or receiver in audience:
                deliver(receiver, parcel)

    def _keep_until_begin(self, topic: str, payload: bytes) -> None:
        """Another process may hear the start signal, and send, before this one does."""
        if len(self._early) >= _MOST_EARLY_MESSAGES or self._early_bytes > _MOST_EARLY_BYTES:
            self.traffic.count_dropped("overflow")
        else:
            self._early.append((topic, payload))
            self._early_bytes += len(payload)

    def _deliver_with_faults(self, receiver: int, parcel: Parcel) -> None:
        link = (parcel.sender, receiver)
        departure = now = self.now
        if self.faults.limits_bandwidth:
            departure = max(now, self._free_at.get(link, now)) + self.faults.airtime(link, parcel.size)
            self._free_at[link] = departure
        latencies = self.faults.latencies(link, departure)
        self.traffic.lost += not latencies
        self.traffic.duplicated += len(latencies) > 1
        for copy, latency in enumerate(latencies):
            if wait := departure - now + latency:
                self._loop.call_later(wait, self._deliver, receiver, parcel, copy > 0)
            else:
                self._deliver(receiver, parcel, copy > 0)

    def _deliver(self, receiver: int, parcel: Parcel, duplicate: bool = False) -> None:
        if receiver in self._crashed:
            self.traffic.lost += not duplicate
            return
        if not duplicate:
            self.traffic.bytes_delivered += parcel.size
        inbox = self._inboxes[receiver]
        inbox.put(parcel, self.traffic)
        if len(inbox.parcels) == 1 and (port := self._ports.get(receiver)):
            port.reconsider()
