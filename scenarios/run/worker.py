"""Hosts some agents in a run over MQTT, and tells the coordinator how they fare.

Every message between worker and coordinator is repeated until it has had its effect, so either may start first, a
worker may be killed and started again, and the broker may restart.

    worker       ready ...   pulse pulse ...   pulse + tally    pulse + final tally
    coordinator        start    start ...   checkpoint       stop                  bye
"""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Mapping, Sequence
from math import inf

from agents.shard import Shard
from broker import wire
from broker.errors import BrokerError
from broker.mqtt import Connection, MqttNetwork, Topics
from broker.port import Body
from scenarios.run.host import Host
from scenarios.run.plan import Plan
from scenarios.run.session import Tally

PULSE, FASTEST_PULSE, REPEAT_RESULTS, LINGER = 0.5, 0.1, 3.0, 5.0


class Worker:
    def __init__(
        self,
        plan: Plan,
        shards: Sequence[Shard],
        connection: Connection,
        topics: Topics,
        memories: Mapping[int, Body] | None = None,
    ) -> None:
        self._plan, self._connection, self._topics, self._memories = plan, connection, topics, memories or {}
        neighbours = {shard.index: shard.neighbours for shard in shards}
        self._network = MqttNetwork(connection, topics, neighbours, plan.faults, plan.step_seconds)
        self.host = Host(shards, self._network, plan.actions, self._report)
        self._name = secrets.token_hex(8)
        self._run: int | None = None
        self._orders: Body = {}
        self._heard_at = time.monotonic()
        self._news = asyncio.Event()
        self._notes: list[Body] = []
        self._results: dict[int, Body] = {}
        self._repeat_at = inf
        self._checkpoint = 0

    def _report(self, note: Body) -> None:
        self._notes.append(note)
        if note["event"] == "result":
            self._results[note["agent"]], self._repeat_at = note, time.monotonic() + REPEAT_RESULTS
            self._news.set()

    def _control(self, _topic: str, payload: bytes) -> None:
        try:
            run, _, _, body = wire.decode(payload)
        except wire.WireError:
            self._network.traffic.count_dropped("malformed")
            return
        match body:
            case {"order": str(order), "time": float(), "checkpoint": int()} if self._run in (None, run):
                if order == "start" or self._run is not None or order == "bye":
                    if (order, body["checkpoint"]) != (self._orders.get("order"), self._orders.get("checkpoint")):
                        self._news.set()
                    self._orders, self._heard_at = {**body, "run": run}, time.monotonic()
            case _:
                self._network.traffic.count_dropped("foreign")

    def _publish(self, body: Body) -> None:
        first = min(self.host.shards)
        message = {"worker": self._name, "agents": list(self.host.shards), **body}
        self._connection.publish(self._topics.telemetry(first), wire.encode(self._run or 0, first, 0, message))

    async def _pause(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._news.wait(), max(seconds, 0.0))
        self._news.clear()

    async def serve(self) -> str:
        """Until the coordinator ends the run; returns the status that it gave."""
        await self._network.subscribe()
        await self._connection.subscribe([self._topics.control], self._control)
        try:
            await self._await_start()
            if self._orders["order"] == "start":
                await self._work()
        finally:
            await self.host.stop()
        while self._orders["order"] != "bye" and time.monotonic() < self._heard_at + LINGER:
            self._publish({**self._pulse(), "final": self._tally()})
            await self._pause(4 * PULSE)
        return str(self._orders.get("status"))

    async def _await_start(self) -> None:
        patience = self._plan.scenario.transport.start_timeout
        give_up = time.monotonic() + patience
        while not self._orders:
            if time.monotonic() > give_up:
                raise BrokerError(
                    f"no coordinator started the run within {patience:g} s (transport.start_timeout). It waits for "
                    "every agent, and must use the same broker and the same split as this worker"
                )
            self._publish({"ready": True})
            await self._pause(PULSE)

    async def _work(self) -> None:
        self._run, elapsed = self._orders["run"], self._orders["time"]
        self._network.begin(self._orders["run"], elapsed)
        late = self._name not in self._orders.get("workers", ())
        # The coordinator's clock orders the lives of one agent, whatever this machine's own clock says.
        self.host.start(self._memories, 1000 * round(1000 * elapsed), rejoining=late or bool(self._memories))
        self._checkpoint, pulsed = self._orders["checkpoint"], 0.0
        patience = 2 * self._plan.timing.timeout
        while self._orders["order"] == "start":
            await self._pause(min(FASTEST_PULSE, self.host.next_action - self._network.now))
            if self.host.failure is not None:
                self._publish({"failure": repr(self.host.failure)})
                raise self.host.failure
            now = time.monotonic()
            if now > self._heard_at + patience:
                raise BrokerError(f"nothing was heard from the coordinator for {patience:g} s")
            if self.host.next_action <= self._network.now:
                await self._network.quiesce()
                self.host.act()
            if now >= self._repeat_at:
                self._notes += self._results.values()
                self._repeat_at = now + REPEAT_RESULTS
            if self._orders["checkpoint"] > self._checkpoint:
                await self._network.quiesce()
                self._checkpoint = self._orders["checkpoint"]
                self._publish({**self._pulse(), "checkpoint": self._checkpoint, "tally": self._tally()})
            elif self._notes or now >= pulsed + PULSE:
                self._publish(self._pulse())
                pulsed = now

    def _pulse(self) -> Body:
        notes, self._notes = self._notes, []
        return {"notes": notes, "steps": self.host.steps, "alive": self.host.alive, "awaited": self.host.awaited()[:20]}

    def _tally(self) -> Body:
        concluded = self._orders.get("concluded", False)
        tally = Tally(
            self._network.now, self._network.traffic, self.host.counts(), {} if concluded else self.host.memories()
        )
        return {**tally.state(), "reconnects": self._connection.reconnects}
