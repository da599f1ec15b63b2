"""Starts a run over MQTT and collects its telemetry. It needs no data, and `worker` describes the exchange."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from broker import wire
from broker.mqtt import Connection, Topics
from broker.port import Body
from broker.traffic import Traffic
from scenarios.run.host import add_counts
from scenarios.run.observer import Ending
from scenarios.run.session import Finish, Session, Tally

HEARTBEAT, FAREWELL_SECONDS = 1.0, 15.0


@dataclass
class Contact:
    """One life of one worker."""

    agents: list[int]
    heard_at: float = 0.0
    steps: int = 0
    alive: list[int] = field(default_factory=list)
    awaited: list[list[int]] = field(default_factory=list)
    totals: list[int] = field(default_factory=lambda: [0, 0, 0])
    checkpoint: int = 0
    tally: Tally | None = None
    final: bool = False


class Coordinator:
    def __init__(self, session: Session, connection: Connection, topics: Topics, check: Callable[[], None]) -> None:
        """`check` is called often, and raises if a local worker has failed."""
        self._session, self._connection, self._topics, self._check = session, connection, topics, check
        self._run = secrets.randbits(62) + 1
        self._workers: dict[str, Contact] = {}
        self._founders: list[str] = []
        self._before = Tally()
        self._origin: float | None = None
        self._checkpoint = self._saved = self._refused = 0
        self._failure: str | None = None
        self._inbox: list[Body] = []
        self._news = asyncio.Event()

    @property
    def _now(self) -> float:
        return self._before.time + (0.0 if self._origin is None else time.monotonic() - self._origin)

    def _order(self, order: str, **details: object) -> None:
        body = {"order": order, "time": self._now, "checkpoint": self._checkpoint, **details}
        self._connection.publish(self._topics.control, wire.encode(self._run, 0, 0, body))

    def _receive(self, _topic: str, payload: bytes) -> None:
        try:
            run, _, _, body = wire.decode(payload)
        except wire.WireError:
            self._refused += 1
            return
        match body:
            case {"worker": str(), "agents": list(agents)} if (
                run == self._run or (run == 0 and "ready" in body)
            ) and all(isinstance(n, int) and 0 <= n < len(self._session.plan.network.names) for n in agents):
                self._inbox.append(body)
                self._news.set()
            case _:
                self._refused += 1

    async def _listen(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._news.wait(), seconds)
        self._news.clear()
        self._check()
        inbox, self._inbox = self._inbox, []
        for body in inbox:
            self._read(body)

    def _read(self, body: Body) -> None:
        worker = self._workers.setdefault(body["worker"], Contact(body["agents"], alive=body["agents"]))
        worker.heard_at, self._failure = time.monotonic(), self._failure or body.get("failure")
        if "notes" not in body:
            return
        worker.steps, worker.alive, worker.awaited = body["steps"], body["alive"], body["awaited"]
        for note in body["notes"]:
            worker.totals = max(worker.totals, note["traffic"])
            self._session.observer.note(note, body["worker"])
        if state := body.get("final") or body.get("tally"):
            worker.tally, worker.final = Tally.from_state(state), "final" in body
            worker.tally.reconnects, worker.checkpoint = state["reconnects"], body.get("checkpoint", worker.checkpoint)

    def _present(self) -> list[Contact]:
        """Workers heard lately, less the earlier lives of those that were started again."""
        since = time.monotonic() - max(self._session.plan.timing.suspect, 5.0)
        latest = {tuple(each.agents): each for each in sorted(self._workers.values(), key=lambda each: each.heard_at)}
        return [each for each in latest.values() if each.heard_at >= since]

    def _tally(self) -> Tally:
        tallies = [self._before]
        for worker in sorted(self._workers.values(), key=lambda each: each.heard_at):
            tally = worker.tally or Tally()
            # A worker that was killed is known only by its last note.
            traffic = tally.traffic
            if worker.totals[0] > traffic.messages:
                traffic.messages, traffic.bytes_published, traffic.bytes_delivered = worker.totals
            tallies.append(tally)
        counts = add_counts(*(each.counts for each in tallies), {"telemetry": self._refused} if self._refused else {})
        memories = {n: memory for each in tallies for n, memory in each.memories.items()}
        traffic, reconnects = Traffic.total(each.traffic for each in tallies), sum(each.reconnects for each in tallies)
        return Tally(self._now, traffic, counts, memories, reconnects)

    async def subscribe(self) -> None:
        await self._connection.subscribe([self._topics.all_telemetry], self._receive)

    async def run(self) -> Finish:
        ending = None
        try:
            ending = await self._gather()
            self._before = self._session.begin()
            self._origin = time.monotonic()
            if ending is None:
                ending = await self._watch()
                self._session.observer.stop_clock()
                await self._collect(ending)
            if ending.status == "interrupted" and self._tally().memories:
                self._session.save(self._tally())
            return ending, self._tally()
        finally:
            self._order("bye", status=ending.status if ending else "failed")

    async def _gather(self) -> Ending | None:
        names, patience = self._session.plan.network.names, self._session.plan.scenario.transport.start_timeout
        give_up = time.monotonic() + patience
        while missing := set(range(len(names))).difference(*(worker.agents for worker in self._present())):
            if self._session.stop.is_set():
                return Ending("interrupted")
            if time.monotonic() > give_up:
                listed = ", ".join(names[n] for n in sorted(missing)[:30]) + (", ..." if len(missing) > 30 else "")
                return Ending("failed", reason=f"no worker joined within {patience:g} s for these agents: {listed}")
            await self._listen(0.2)
        hosted = [n for worker in self._present() for n in worker.agents]
        if len(hosted) > len(names):
            twice = ", ".join(sorted({names[n] for n in hosted if hosted.count(n) > 1}))
            return Ending("failed", reason=f"more than one worker hosts these agents: {twice}")
        self._founders = list(self._workers)
        return None

    async def _watch(self) -> Ending:
        session, observer, ordered = self._session, self._session.observer, -HEARTBEAT
        while not session.stop.is_set():
            if self._saved == self._checkpoint and session.checkpoint_due:
                self._checkpoint, ordered = self._checkpoint + 1, -HEARTBEAT
            if time.monotonic() >= ordered + HEARTBEAT:
                self._order("start", workers=self._founders)
                ordered = time.monotonic()
            await self._listen(0.1)
            observer.tell_faults(self._now)
            if self._failure is not None:
                return Ending("failed", reason=f"an agent met an internal error: {self._failure}")
            present = self._present()
            if self._saved < self._checkpoint and all(worker.checkpoint == self._checkpoint for worker in present):
                session.save(self._tally())
                self._saved = self._checkpoint
            steps = sum(worker.steps for worker in self._workers.values())
            alive, awaited = [n for each in present for n in each.alive], [w for each in present for w in each.awaited]
            if ending := observer.ending(self._now, steps, alive.copy, awaited.copy):
                if ending.status == "failed" and not self._connection.connected:
                    ending.reason = f"the broker at {self._connection.endpoint.url} went away and did not come back"
                return ending
        return Ending("interrupted")

    async def _collect(self, ending: Ending) -> None:
        expected, ordered = self._present(), -HEARTBEAT
        give_up = time.monotonic() + (FAREWELL_SECONDS if self._connection.connected else 0.0)
        while not all(worker.final for worker in expected) and time.monotonic() < give_up:
            if time.monotonic() >= ordered + HEARTBEAT:
                self._order("stop", status=ending.status, concluded=bool(ending.results))
                ordered = time.monotonic()
            await self._listen(0.2)
