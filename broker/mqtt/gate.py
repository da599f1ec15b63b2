"""Flow control: no agent of this process begins a step while messages of earlier steps are still on their way.

So senders cannot outrun the broker, and agents that share a process step together, each with all that its neighbours
last sent. A wait ends anyway when nothing has come back for a while, since a broker may drop messages.
"""

import asyncio
from collections.abc import Hashable

from broker.mqtt.connection import Connection

SHORTEST_WAIT = 0.5
LONGEST_WAIT = 4.0


class Gate:
    def __init__(self, connection: Connection) -> None:
        self.timeouts = 0
        self._connection = connection
        self._loop = asyncio.get_running_loop()
        self._waiting: list[asyncio.Future[None]] = []
        self._outstanding: set[Hashable] = set()
        self._holds = 0
        self._wants_acknowledgement = False
        self._check_due = False
        self._progressed = False
        self._acknowledged_before = 0
        self._patience = SHORTEST_WAIT
        self._watchdog: asyncio.TimerHandle | None = None

    def admit(self, parked: asyncio.Future[None]) -> None:
        """Resolve `parked` when the gate next opens, which is never in this turn of the event loop."""
        self._waiting.append(parked)
        self._check_soon()

    def expect_echo(self, key: Hashable) -> None:
        self._outstanding.add(key)

    def expect_acknowledgement(self) -> None:
        self._wants_acknowledgement = True

    def arrived(self, key: Hashable) -> None:
        if key in self._outstanding:
            self._outstanding.remove(key)
            self._progressed = True
            if not self._outstanding:
                self._patience = max(SHORTEST_WAIT, 0.95 * self._patience)
                self._check_soon()

    def hold(self) -> None:
        """Keep the gate shut until `release`, with no time limit."""
        self._holds += 1

    def release(self) -> None:
        self._holds -= 1
        self._check_soon()

    def _check_soon(self) -> None:
        if not self._check_due:
            self._check_due = True
            self._loop.call_soon(self._check)

    def _check(self) -> None:
        self._check_due = False
        if self._wants_acknowledgement:
            self._wants_acknowledgement = False
            acknowledgement = self._connection.acknowledgement()
            self._outstanding.add(acknowledgement)
            acknowledgement.add_done_callback(self._acknowledged)
        if self._outstanding:
            if self._watchdog is None:
                self._watch()
        elif not self._holds:
            waiting, self._waiting = self._waiting, []
            for parked in waiting:
                if not parked.done():
                    parked.set_result(None)

    def _acknowledged(self, acknowledgement: asyncio.Future[bool]) -> None:
        # While the broker is down, the time-out sets the pace, so that agents do not spend their rounds on nobody.
        if acknowledgement.result() and self._connection.connected:
            self.arrived(acknowledgement)

    def _watch(self) -> None:
        self._progressed, self._acknowledged_before = False, self._connection.acknowledged
        self._watchdog = self._loop.call_later(self._patience, self._expire)

    def _expire(self) -> None:
        self._watchdog = None
        uploading = self._connection.acknowledged > self._acknowledged_before and any(
            isinstance(key, asyncio.Future) and not key.done() for key in self._outstanding
        )
        if self._outstanding and not self._progressed and not uploading:
            self.timeouts += 1
            self._outstanding.clear()
            if self._connection.connected:
                self._patience = min(LONGEST_WAIT, 2 * self._patience)
        self._check_soon()
