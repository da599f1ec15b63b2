"""One agent's port on MQTT: when it may step, where the step runs, and how long its faults keep it busy."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from broker.faults import Injector
from broker.inbox import Inbox
from broker.mqtt.gate import Gate
from broker.port import Content, Incoming, Outgoing, T
from broker.traffic import Traffic

LONG_STEP = 0.05
"""An agent whose recent steps took longer than this, in seconds, runs the next in a thread."""


class Letter(NamedTuple):
    """An encoded message that is ready to publish."""

    topic: str
    payload: bytes
    size: int
    sender: int
    sequence: int
    receivers: Sequence[int]


class Carrier(Protocol):
    """What a port needs of the network that opened it."""

    faults: Injector
    gate: Gate
    traffic: Traffic
    step_seconds: float

    @property
    def now(self) -> float: ...

    async def in_thread(self, step: Callable[[], T]) -> T: ...

    def seal(self, sender: int, receivers: Sequence[int], body: Content) -> Letter: ...

    def post(self, letter: Letter) -> None: ...


class MqttPort:
    """Once closed it is inert: it sends nothing, and `receive` waits to be cancelled."""

    def __init__(self, network: Carrier, agent: int, inbox: Inbox) -> None:
        self._network = network
        self._agent = agent
        self._inbox = inbox
        self._loop = asyncio.get_running_loop()
        self._pace = network.faults.pace(agent)
        self._naps = network.faults.naps(agent)
        self._closed = False
        self._busy_until = 0.0
        self._deadline = math.inf
        self._parked: asyncio.Future[None] | None = None
        self._alarm: asyncio.TimerHandle | None = None
        self._held: list[Letter] = []
        self._step_seconds = 0.0

    def now(self) -> float:
        return self._network.now

    async def receive(self, deadline: float) -> list[Incoming]:
        parked = self._loop.create_future()
        if not self._closed:
            self._parked, self._deadline = parked, deadline
            self.reconsider()
        try:
            await parked
        finally:
            self._disarm()
            self._parked = None
        return self._inbox.take()

    def wake(self) -> None:
        self._deadline = 0.0
        self.reconsider()

    async def compute(self, step: Callable[[], T]) -> T:
        if self._step_seconds > LONG_STEP:
            return await self._network.in_thread(lambda: self._timed(step))
        return self._timed(step)

    def send(self, outbox: Sequence[Outgoing], worked: bool) -> None:
        if self._closed:
            return
        network = self._network
        letters = [network.seal(self._agent, receivers, body) for receivers, body in outbox if receivers]
        # An ordinary step has taken its real time already; only a slow agent's is drawn out.
        delay = self._pace.slow * network.step_seconds if worked and self._pace.slow > 1 else 0.0
        busy = delay
        if network.faults.limits_bandwidth:
            busy += self._airtime(letters)
        if worked and self._pace.sleep:
            busy += network.faults.sleep_after_step(self._agent)
        if busy:
            self._busy_until = max(self._busy_until, network.now) + busy
        self._held += letters
        if delay:
            self._loop.call_later(delay, self._post)
        else:
            self._post()

    def reconsider(self) -> None:
        """Queue at the gate if there is a reason to step and nothing in the way; otherwise look again when there is."""
        if self._parked is None:
            return
        self._disarm()
        now = self._network.now
        due = max(now, self._busy_until) if self._inbox.parcels else max(now, self._busy_until, self._deadline)
        if self._naps:
            due = self._network.faults.awake_at(self._agent, due)
        if due <= now:
            self._network.gate.admit(self._parked)
            self._parked = None
        elif due < math.inf:
            self._alarm = self._loop.call_later(due - now, self.reconsider)

    def close(self) -> None:
        self._closed, self._parked = True, None
        self._disarm()
        self._network.traffic.lost += sum(len(letter.receivers) for letter in self._held)
        self._held.clear()
        self._inbox.clear()

    def _disarm(self) -> None:
        if self._alarm is not None:
            self._alarm.cancel()
            self._alarm = None

    def _timed(self, step: Callable[[], T]) -> T:
        start = time.perf_counter()
        result = step()
        # A fading maximum, since quick bookkeeping steps come between the long ones.
        self._step_seconds = max(time.perf_counter() - start, 0.7 * self._step_seconds)
        return result

    def _airtime(self, letters: list[Letter]) -> float:
        occupied: dict[int, float] = {}
        for letter in letters:
            for receiver in letter.receivers:
                airtime = self._network.faults.airtime((self._agent, receiver), letter.size)
                occupied[receiver] = occupied.get(receiver, 0.0) + airtime
        return max(occupied.values(), default=0.0)

    def _post(self) -> None:
        for letter in self._held:
            self._network.post(letter)
        self._held.clear()
