"""Finding how large a packet an outside broker passes, and seeing that this stays so.

MQTT 3.1.1 cannot state a limit. A broker answers a packet that is too large by hanging up, or acknowledges it and drops
it, so only its arrival proves anything. Probes therefore go from each worker to the coordinator, on the telemetry
topic, which every access list allows.

    coordinator  request 1, of N bytes             request 2, of N/2 bytes             agreed: N/2
    worker                     probe (lost), notice                     probe, notice

A notice is a probe without its padding. It comes second, so one that arrives alone shows that the probe was lost.
Once the run has started the size stays, and probes only check it.
"""

import asyncio
import time
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from broker import wire
from broker.mqtt import Connection
from broker.mqtt.session import SAFE_PACKET_BYTES
from broker.port import Body
from scenarios.runtime.plan import Plan
from scenarios.runtime.solve.control import Count

MOST_MISSES = 4
"""Probes lost in a row that end a run. One or two may fall to a restart of the broker or a full queue."""
_MARGIN = 16
"""Real packets stay this far under a probe's size, which is rounded down to 8 and may have the longer topic."""
_FIRST_SIZE_AT_LEAST = 64_000
"""A small run need not send a megabyte over a slow link, but its pieces should not be needlessly many either."""
_NOTICE_SECONDS = 0.5
_POLL_SECONDS = 0.02


class Request(BaseModel):
    """Rides on every order, as `probe`, unless the broker is the embedded one."""

    model_config = ConfigDict(strict=True)

    serial: Count
    size: Annotated[int, Field(ge=SAFE_PACKET_BYTES)]
    agreed: bool
    """Whether `size` has passed from every worker."""

    @property
    def packet_bytes(self) -> int:
        """What both sides keep to while this request stands."""
        return (self.size if self.agreed else SAFE_PACKET_BYTES) - _MARGIN


class Probe(BaseModel):
    model_config = ConfigDict(strict=True)

    worker: str
    serial: Count
    padding: bytes


class SizeSearch:
    """The coordinator's side."""

    def __init__(self, plan: Plan, url: str) -> None:
        size = min(plan.scenario.transport.max_message_bytes, max(plan.largest_message, _FIRST_SIZE_AT_LEAST))
        self.request = Request(serial=1, size=size, agreed=False)
        self.failure: str | None = None
        self._url = url
        self._interval = plan.timing.timeout / MOST_MISSES
        self._asked_at = time.monotonic()
        self._answered: dict[str, int] = {}
        self._misses: dict[str, int] = {}

    def hear(self, probe: Probe) -> bool:
        """Returns whether there is a new request to send."""
        worker, request = probe.worker, self.request
        if probe.serial != request.serial or self._answered.get(worker) == probe.serial:
            return False
        self._answered[worker] = probe.serial
        if probe.padding:
            self._misses[worker] = 0
            return False
        if not request.agreed and request.size > SAFE_PACKET_BYTES:
            self._ask(size=max(request.size // 2, SAFE_PACKET_BYTES))
            return True
        self._misses[worker] = self._misses.get(worker, 0) + 1
        if self._misses[worker] >= MOST_MISSES:
            self.failure = self._explain()
        elif not request.agreed:
            self._ask()
        return self.request is not request

    def passed_from(self, worker: str) -> bool:
        return self._answered.get(worker) == self.request.serial and not self._misses[worker]

    def agree(self) -> None:
        self.request, self._asked_at = self.request.model_copy(update={"agreed": True}), time.monotonic()

    def check_again_if_due(self) -> None:
        if time.monotonic() >= self._asked_at + self._interval:
            self._ask()

    def _ask(self, **changes: int) -> None:
        self.request = self.request.model_copy(update={"serial": self.request.serial + 1, **changes})
        self._asked_at = time.monotonic()

    def _explain(self) -> str:
        if self.request.agreed:
            return (
                f"the broker at {self._url} no longer passes packets of {self.request.size} bytes. "
                "Raise its limit, or lower transport.max_message_bytes; resuming also finds the new limit"
            )
        return (
            f"the broker at {self._url} does not pass packets of {SAFE_PACKET_BYTES} bytes, the least that "
            "transport.max_message_bytes can be. Raise its limit (in Mosquitto, max_packet_size or message_size_limit)"
        )


class Prober:
    """A worker's side."""

    def __init__(self, connection: Connection, worker: str, agent: int, topic: str) -> None:
        self.reconnects = 0
        """Those that the search for a size caused, which say nothing about the run."""
        self._connection, self._worker, self._agent, self._topic = connection, worker, agent, topic
        self._request: Request | None = None
        self._asked = asyncio.Event()

    def obey(self, request: Request) -> None:
        self._connection.limit_packets(request.packet_bytes)
        if self._request is None or request.serial != self._request.serial:
            self._asked.set()
        self._request = request

    async def serve(self) -> None:
        """Until cancelled."""
        while await self._asked.wait():
            self._asked.clear()
            assert self._request is not None
            request = self._request
            await self._send_probe(request)
            self._connection.publish(self._topic, self._encode(request, 0))
            # The start waits for an answer, so until then the notice is repeated.
            while not self._request.agreed and not await self._asked_within(_NOTICE_SECONDS):
                self._connection.publish(self._topic, self._encode(request, 0))

    async def _send_probe(self, request: Request) -> None:
        connection = self._connection
        await self._reconnected()
        before, room = connection.reconnects, connection.room(self._topic, request.size)
        payload, padding = self._encode(request, room), room
        while len(payload) > room:  # A payload grows in steps of 8, so one correction may fall short.
            padding -= len(payload) - room
            payload = self._encode(request, padding)
        connection.publish_whole(self._topic, payload)
        await connection.acknowledgement()
        await self._reconnected()
        if not request.agreed:
            self.reconnects += connection.reconnects - before

    async def _reconnected(self) -> None:
        while not self._connection.connected:  # noqa: ASYNC110
            await asyncio.sleep(_POLL_SECONDS)

    async def _asked_within(self, seconds: float) -> bool:
        try:
            return await asyncio.wait_for(self._asked.wait(), seconds)
        except TimeoutError:
            return False

    def _encode(self, request: Request, padding: int) -> bytes:
        body: Body = Probe(worker=self._worker, serial=request.serial, padding=bytes(padding)).model_dump()
        return wire.encode(0, self._agent, 0, body)
