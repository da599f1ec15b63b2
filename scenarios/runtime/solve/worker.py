"""Hosts some agents in a run over MQTT, and tells the coordinator how they fare. `control` describes the exchange."""

import asyncio
import contextlib
import secrets
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence

from agents.shard import Shard
from broker import wire
from broker.mqtt import Connection, MqttNetwork, Topics
from broker.port import Body
from scenarios.errors import InputError
from scenarios.runtime.plan import Plan
from scenarios.runtime.solve.control import PROTOCOL, Order, different_releases
from scenarios.runtime.solve.ending import Ending
from scenarios.runtime.solve.host import SolveHost
from scenarios.runtime.solve.probing import Prober, Request
from scenarios.runtime.solve.reconnects import ReconnectWatch
from scenarios.runtime.solve.session import Tally

PULSE = 0.5
FASTEST_PULSE = 0.1
REPEAT_EVENTS = 3.0
LINGER = 5.0
_CLAIMS_A_SECOND = 500
_RECONNECTING_TIMEOUTS = 3
"""One more than the coordinator's, so that where both have the trouble, the run ends in order."""


class Worker:
    def __init__(
        self,
        plan: Plan,
        shards: Sequence[Shard],
        connection: Connection,
        topics: Topics,
        memories: Mapping[int, Body] | None = None,
        hand_over: Callable[[str, bytes], None] | None = None,
    ) -> None:
        """`hand_over` takes the pulses in the broker's place, to a coordinator in this process."""
        self._tell, self._withholds = hand_over or connection.publish, plan.options.private and hand_over is None
        self.kept: list[Body] = []
        """What a private run withholds, but for the samples."""
        self._plan, self._connection, self._topics, self._memories = plan, connection, topics, memories or {}
        neighbours = {shard.index: shard.neighbours for shard in shards}
        self._network = MqttNetwork(connection, topics, neighbours, plan.faults, plan.step_seconds)
        self.host = SolveHost(shards, self._network, plan, self._report, self._keep if self._withholds else None)
        self._name = secrets.token_hex(8)
        first = min(self.host.shards)
        self._prober = Prober(connection, self._name, first, topics.telemetry(first))
        self._reconnects = ReconnectWatch(connection, plan, _RECONNECTING_TIMEOUTS)
        self._run = self._rounds = 0
        self._order = Order(protocol=PROTOCOL, order="wait", time=0.0, workers={})
        self._heard_at = time.monotonic()
        self._news = asyncio.Event()
        self._notes: list[Body] = []
        self._unconfirmed: deque[Body] = deque()
        self._events = 0
        self._repeat_at = 0.0
        self.trouble: str | None = None
        """Why this worker gave up before the coordinator ended the run."""

    async def serve(self) -> Ending:
        """Until the coordinator ends the run, or is given up."""
        await self._network.subscribe()
        await self._connection.subscribe([self._topics.control], self._obey)
        probing = asyncio.create_task(self._prober.serve())
        try:
            self.trouble = await self._await_start() or await self._work()
        finally:
            probing.cancel()
            await self.host.stop()
        if self.trouble is not None:
            return Ending("failed", reason=self.trouble)
        while self._order.order == "stop" and time.monotonic() < self._heard_at + LINGER:
            self._pulse(tally=self._tally(), final=True)
            await self._pause(4 * PULSE)
        order = self._order
        results = {n: {"epoch": epoch, "iterate": None} for n, *epoch in order.epochs}
        return Ending(order.status, order.verdict, results, order.sides, order.reason)

    def _keep(self, note: Body) -> None:
        self._rounds = max(self._rounds, note.get("round", 0))
        if note["event"] != "sample":
            self.kept.append(note)

    def _report(self, note: Body) -> None:
        self._rounds = max(self._rounds, note.get("round", 0))
        if note["event"] != "sample":
            if not self._unconfirmed:
                self._repeat_at = time.monotonic() + REPEAT_EVENTS
            note = {**note, "serial": self._events}
            self._events += 1
            self._unconfirmed.append(note)
        self._notes.append(note)
        if note["event"] == "result":
            self._news.set()

    def _obey(self, _topic: str, payload: bytes) -> None:
        try:
            run, _, _, body = wire.decode(payload)
            order = Order.model_validate(body)
            request = Request.model_validate(body["probe"]) if "probe" in body else None
        except ValueError:
            self._network.traffic.count_dropped("malformed")
            return
        # Only a coordinator that has read this worker's claim can know its name, and the first to start it keeps it.
        if self._order.order != "wait" and run != self._run:
            self._network.traffic.count_dropped("foreign")
        elif self._name in order.workers or self._name in order.refused:
            if (order.order, order.checkpoint) != (self._order.order, self._order.checkpoint):
                self._news.set()
            self._run, self._order, self._heard_at = run, order, time.monotonic()
            if request is not None and self._name in order.workers:
                self._prober.obey(request)
            while self._unconfirmed and self._unconfirmed[0]["serial"] < order.workers.get(self._name, 0):
                self._unconfirmed.popleft()
                self._repeat_at = self._heard_at + REPEAT_EVENTS

    async def _pause(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._news.wait(), max(seconds, 0.0))
        self._news.clear()
        if self._order.protocol != PROTOCOL:
            reason = different_releases(self._plan.network.names[min(self.host.shards)], PROTOCOL, self._order.protocol)
            # The first release's coordinator checks no protocol, so this is how it learns.
            self._pulse(failure=reason)
            raise InputError(reason)
        if self._name in self._order.refused:
            names = ", ".join(self._plan.network.names[n] for n in list(self.host.shards)[:12])
            raise InputError(f"another worker hosts one or more of these agents: {names}. Give each shard to only one")

    def _reason_to_give_up(self, patience: float, what: str) -> str | None:
        if trouble := self._reconnects.trouble(self._rounds):
            return trouble
        if time.monotonic() <= self._heard_at + patience:
            return None
        if suspicion := self._reconnects.suspicion:
            return suspicion
        if not self._connection.connected:
            return f"the broker at {self._connection.endpoint.url} went away and was not back within {patience:g} s"
        return f"nothing was heard from the coordinator for {patience:g} s{what}"

    async def _await_start(self) -> str | None:
        advice = (
            " (transport.start_timeout). It must use the same broker and the same split as this worker, "
            "and any access list must let this user host these agents"
        )
        claim, claim_at = {"worker": self._name, "hosts": len(self.host.shards), "protocol": PROTOCOL}, 0.0
        while self._order.order == "wait":
            if trouble := self._reason_to_give_up(self._plan.scenario.transport.start_timeout, advice):
                return trouble
            if time.monotonic() >= claim_at:
                claim_at = time.monotonic() + len(self.host.shards) / _CLAIMS_A_SECOND
                for n in self.host.shards:
                    self._connection.publish(self._topics.telemetry(n), wire.encode(0, n, 0, claim))
            await self._pause(PULSE)
        return None

    async def _work(self) -> str | None:
        if self._order.order != "start":
            return None
        elapsed, late = self._order.time, self._name not in self._order.founders
        self._network.begin(self._run, elapsed)
        # The coordinator's clock orders the lives of one agent, whatever this machine's own clock says.
        self.host.start(self._memories, 1000 * round(1000 * elapsed), rejoining=late or bool(self._memories))
        checkpoint, pulsed = 0, 0.0
        while self._order.order == "start":
            await self._pause(min(FASTEST_PULSE, self.host.next_action - self._network.now))
            if self.host.failure is not None:
                # An error's text can quote the data.
                failure = type(self.host.failure).__name__ if self._withholds else repr(self.host.failure)
                self._pulse(failure=failure, final=True, tally=self._tally(memories=False))
                raise self.host.failure
            if trouble := self._reason_to_give_up(2 * self._plan.timing.timeout, ""):
                return trouble
            if self.host.next_action <= self._network.now:
                await self._network.quiesce()
                self.host.act()
            now = time.monotonic()
            # Only once an order shows them to be missing, so that nothing piles up while the way is blocked.
            if self._unconfirmed and self._heard_at >= self._repeat_at:
                self._notes[:0] = self._unconfirmed
                self._repeat_at = now + REPEAT_EVENTS
            if self._order.checkpoint > checkpoint:
                await self._network.quiesce()
                checkpoint = self._order.checkpoint
                self._pulse(checkpoint=checkpoint, tally=self._tally())
            elif self._notes or now >= pulsed + PULSE:
                self._pulse()
                pulsed = now
        return None

    def _pulse(self, **details: object) -> None:
        host, first = self.host, min(self.host.shards)
        notes, self._notes = self._notes, []
        state = {"steps": host.steps, "alive": host.alive, "awaited": host.awaited()[:20]}
        body = {"worker": self._name, "notes": notes, **state, **details}
        self._tell(self._topics.telemetry(first), wire.encode(self._run, first, 0, body))

    def tally(self, memories: bool = True) -> Tally:
        kept = self.host.memories() if memories else {}
        return Tally(self._network.now, self._network.traffic, self.host.counts(), kept)

    def _tally(self, memories: bool = True) -> Body:
        tally = self.tally(memories and not self._order.concluded and not self._withholds)
        return {**tally.state(), "reconnects": self._connection.reconnects - self._prober.reconnects}
