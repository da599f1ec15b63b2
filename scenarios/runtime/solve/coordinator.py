"""Starts a run over MQTT and collects its telemetry. It needs no data, and `control` describes the exchange."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Callable
from math import inf
from typing import Any

from broker import wire
from broker.mqtt import Connection, Topics
from broker.port import Body
from broker.traffic import Traffic
from scenarios.runtime.solve.control import MALFORMED, PROTOCOL, Claim, Inspector, Order, Pulse, different_releases
from scenarios.runtime.solve.ending import Ending
from scenarios.runtime.solve.host import add_counts
from scenarios.runtime.solve.probing import Probe, SizeSearch
from scenarios.runtime.solve.reconnects import ReconnectWatch
from scenarios.runtime.solve.roster import Contact, Roster
from scenarios.runtime.solve.session import Finish, Session, Tally
from scenarios.store.outline import Outline

HEARTBEAT = 1.0
FAREWELL_SECONDS = 15.0
CHECKPOINT_PATIENCE = 20.0
_RECONNECTING_TIMEOUTS = 2
"""As long as the agents take to give their own verdict."""

Check = Callable[[], str | None]
"""Called often; returns what went wrong with a local worker, if anything."""


class Coordinator:
    def __init__(self, session: Session, outline: Outline, connection: Connection, topics: Topics) -> None:
        self._session, self._connection, self._topics = session, connection, topics
        self._names = session.plan.network.names
        self._agent_of = {topics.telemetry(n): n for n in range(len(self._names))}
        self._inspector, self._roster = Inspector(outline), Roster()
        self._check: Check = lambda: None
        self._run = secrets.randbits(62) + 1
        self._founders: list[str] = []
        self._before = Tally()
        self._origin: float | None = None
        self._ordered_at = -inf
        self._checkpoint = self._saved = self._dropped = 0
        self._checkpoint_asked_at = 0.0
        self._failure: str | None = None
        self._inbox: list[tuple[str, bytes]] = []
        self._news = asyncio.Event()
        self._reconnects = ReconnectWatch(connection, session.plan, _RECONNECTING_TIMEOUTS)
        outside = session.plan.scenario.transport.url is not None  # The embedded broker has no limit to find.
        self._search = SizeSearch(session.plan, connection.endpoint.url) if outside else None

    async def subscribe(self) -> None:
        await self._connection.subscribe([self._topics.all_telemetry], self.receive)

    async def run(self, check: Check) -> Finish:
        self._check, ending = check, None
        try:
            ending = await self._gather()
            self._before = self._session.begin()
            self._origin = time.monotonic()
            if ending is None:
                ending = await self._watch()
                self._session.observer.stop_clock()
                await self._collect(ending)
            tally = self._tally()
            if ending.status in ("interrupted", "failed") and tally.memories:
                self._session.save(tally)
            return ending, tally
        finally:
            ending = ending or Ending("failed", reason="the coordinator met an error")
            self._ordered_at = -inf
            self._order("bye", **self._told(ending))

    @property
    def _now(self) -> float:
        return self._before.time + (0.0 if self._origin is None else time.monotonic() - self._origin)

    def _order(self, kind: Any, **details: Any) -> None:
        """Publish the standing order, if it is due."""
        if time.monotonic() < self._ordered_at + HEARTBEAT:
            return
        self._ordered_at, roster = time.monotonic(), self._roster
        workers = {name: worker.events for name, worker in roster.current.items()}
        details |= {"founders": self._founders, "refused": [*roster.refused, *roster.replaced]}
        order = Order(
            protocol=PROTOCOL, order=kind, time=self._now, workers=workers, checkpoint=self._checkpoint, **details
        )
        body = order.model_dump()
        if self._search is not None:
            self._connection.limit_packets(self._search.request.packet_bytes)
            body["probe"] = self._search.request.model_dump()
        self._connection.publish(self._topics.control, wire.encode(self._run, 0, 0, body))

    def _told(self, ending: Ending) -> Body:
        told: Body = {"status": ending.status, "reason": ending.reason}
        if self._session.plan.options.private:
            epochs = [[n, *result["epoch"]] for n, result in ending.results.items()]
            told |= {"verdict": ending.verdict, "epochs": epochs, "sides": ending.sides}
        return told

    def receive(self, topic: str, payload: bytes) -> None:
        self._inbox.append((topic, payload))
        self._news.set()

    async def _listen(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._news.wait(), seconds)
        self._news.clear()
        inbox, self._inbox = self._inbox, []
        for topic, payload in inbox:
            try:
                self._read(self._agent_of[topic], wire.decode(payload))
            except MALFORMED:
                self._dropped += 1
        self._failure = self._check() or self._failure or self._reconnects.trouble(self._session.observer.rounds)

    def _read(self, agent: int, message: wire.Message) -> None:
        if message.run == 0 and "padding" in message.body:
            self._read_probe(agent, Probe.model_validate(message.body))
            return
        if message.run == 0:
            self._read_claim(agent, Claim.model_validate(message.body))
            return
        pulse = Pulse.model_validate(message.body)
        worker = self._roster.current[pulse.worker]
        if message.run != self._run or agent not in worker.agents:
            raise ValueError("foreign telemetry")
        self._inspector.pulse(pulse, worker.agents)
        if pulse.tally is not None:
            worker.tally = self._inspector.tally(pulse.tally, worker.agents)
            worker.checkpoint, worker.final = pulse.checkpoint, pulse.final
        worker.heard_at, worker.steps = time.monotonic(), pulse.steps
        worker.alive, worker.awaited = pulse.alive, pulse.awaited
        if pulse.failure is not None:
            self._failure = f"an agent met an internal error: {pulse.failure}"
        for note in pulse.notes if self._origin is not None else ():
            try:
                self._note(note, pulse.worker, worker)
            except MALFORMED:
                self._dropped += 1

    def _read_claim(self, agent: int, claim: Claim) -> None:
        if claim.protocol == PROTOCOL:
            if self._roster.claim(claim, agent, time.monotonic()):
                self._ordered_at = -inf
            return
        # Every release obeys a `bye` that names it, and shows its reason. A run that is under way goes on without it.
        reason = different_releases(self._names[agent], claim.protocol, PROTOCOL)
        bye = Order(protocol=PROTOCOL, order="bye", time=0.0, workers={claim.worker: 0}, status="failed", reason=reason)
        self._connection.publish(self._topics.control, wire.encode(self._run, 0, 0, bye.model_dump()))
        if self._origin is None:
            self._failure = reason

    def _read_probe(self, agent: int, probe: Probe) -> None:
        if self._search is None or agent not in self._roster.current[probe.worker].agents:
            raise ValueError("foreign telemetry")
        if self._search.hear(probe):
            self._ordered_at = -inf
        self._failure = self._failure or self._search.failure

    def _note(self, note: Body, name: str, worker: Contact) -> None:
        if "serial" in note:
            if note["serial"] != worker.events:  # A repeat, or one that overtook a lost event and will come again.
                return
            worker.events += 1
        self._inspector.note(note, worker.agents)
        worker.totals = max(worker.totals, note["traffic"])
        self._session.observer.note(note, name)

    def _is_present(self, worker: Contact) -> bool:
        return worker.heard_at >= time.monotonic() - max(self._session.plan.timing.suspect, 5.0)

    def _present(self) -> list[Contact]:
        return list(filter(self._is_present, self._roster.current.values()))

    def _tally(self) -> Tally:
        tallies = [self._before]
        for worker in self._roster.lives:
            tally = worker.tally or Tally()
            # A worker that was killed is known only by its last note.
            traffic = tally.traffic
            if worker.totals[0] > traffic.messages:
                traffic.messages, traffic.bytes_published, traffic.bytes_delivered = worker.totals
            tallies.append(tally)
        counts = add_counts(*(each.counts for each in tallies), {"telemetry": self._dropped} if self._dropped else {})
        memories = {n: memory for each in tallies for n, memory in each.memories.items()}
        traffic, reconnects = Traffic.total(each.traffic for each in tallies), sum(each.reconnects for each in tallies)
        return Tally(self._now, traffic, counts, memories, reconnects)

    async def _gather(self) -> Ending | None:
        patience = self._session.plan.scenario.transport.start_timeout
        give_up = time.monotonic() + patience
        while missing := set(range(len(self._names))).difference(*(worker.agents for worker in self._ready())):
            if self._session.stop.is_set():
                return Ending("interrupted")
            if self._failure is not None:
                return Ending("failed", reason=self._failure)
            if time.monotonic() > give_up:
                listed = ", ".join(self._names[n] for n in sorted(missing)[:30]) + ", ..." * (len(missing) > 30)
                reason = f"no worker joined within {patience:g} s (transport.start_timeout) for these agents: {listed}"
                return Ending("failed", reason=self._reconnects.suspicion or reason)
            if self._roster.current:
                self._order("wait")
            await self._listen(0.2)
        self._founders = list(self._roster.current)
        if self._search is not None:
            self._search.agree()
        return None

    def _ready(self) -> list[Contact]:
        """The workers that are present, and from whom a packet of the size now proposed has arrived."""
        return [
            worker
            for name, worker in self._roster.current.items()
            if self._is_present(worker) and (self._search is None or self._search.passed_from(name))
        ]

    async def _watch(self) -> Ending:
        session, observer, connected_at = self._session, self._session.observer, time.monotonic()
        self._ordered_at = -inf
        while not session.stop.is_set():
            self._keep_checkpoints()
            if self._search is not None:
                self._search.check_again_if_due()
            self._order("start")
            await self._listen(0.1)
            observer.tell_faults(self._now)
            if self._connection.connected:
                connected_at = time.monotonic()
            elif time.monotonic() > connected_at + (patience := session.plan.timing.timeout):
                url = self._connection.endpoint.url
                return Ending("failed", reason=f"the broker at {url} went away and was not back within {patience:g} s")
            if self._failure is not None:
                return Ending("failed", reason=self._failure)
            present, steps = self._present(), sum(worker.steps for worker in self._roster.lives)
            alive, awaited = [n for each in present for n in each.alive], [w for each in present for w in each.awaited]
            if ending := observer.ending(self._now, steps, alive.copy, awaited.copy):
                if ending.status == "failed" and (suspicion := self._reconnects.suspicion):
                    ending.reason = suspicion
                return ending
        return Ending("interrupted")

    def _keep_checkpoints(self) -> None:
        pending, present = self._saved < self._checkpoint, self._present()
        if pending and present and all(worker.checkpoint == self._checkpoint for worker in present):
            self._session.save(self._tally())
            self._saved = self._checkpoint
        # An answer may be lost, so after a while the question is put afresh.
        elif self._session.checkpoint_due and (
            not pending or time.monotonic() > self._checkpoint_asked_at + CHECKPOINT_PATIENCE
        ):
            self._checkpoint += 1
            self._checkpoint_asked_at, self._ordered_at = time.monotonic(), -inf

    async def _collect(self, ending: Ending) -> None:
        give_up = time.monotonic() + (FAREWELL_SECONDS if self._connection.connected or ending.results else 0.0)
        self._ordered_at = -inf
        while not all(worker.final for worker in self._present()) and time.monotonic() < give_up:
            self._order("stop", **self._told(ending), concluded=bool(ending.results))
            await self._listen(0.2)
