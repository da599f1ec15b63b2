"""Giving up on a broker that lets a process reconnect, again and again, while the run gets nowhere.

Neither other deadline sees this: the broker is never away for long, and agents take steps even while they only repair
their tree.
"""

import time
from math import inf

from broker.mqtt import Connection
from scenarios.runtime.plan import Plan

FEWEST_LOSSES = 5
"""Fewer may be a few restarts of the broker during a long phase without rounds, such as tuning."""
_SHORTEST_CALM = 10.0
"""Seconds without a loss before the count starts afresh. One attempt to reconnect can itself take six."""


class ReconnectWatch:
    """Its patience is `timeouts` times faults.timeout."""

    def __init__(self, connection: Connection, plan: Plan, timeouts: int) -> None:
        self._connection = connection
        self._calm_seconds = max(plan.timing.timeout, _SHORTEST_CALM)
        # Rounds may stand still until a missing agent is evicted.
        self._patience = timeouts * plan.timing.timeout + (plan.timing.evict_after or 0.0)
        self._rounds = self._losses = 0
        self._reconnects = connection.reconnects
        self._first_at = self._last_at = -inf

    def trouble(self, rounds: int) -> str | None:
        """Call it often, with the furthest round so far. Returns the reason to give up, if it is time."""
        now, new = time.monotonic(), self._connection.reconnects - self._reconnects
        if rounds > self._rounds or now > self._last_at + self._calm_seconds:
            self._rounds, self._losses = rounds, 0
        if new:
            self._first_at = self._first_at if self._losses else now
            self._reconnects, self._losses, self._last_at = self._reconnects + new, self._losses + new, now
        return self.suspicion if self._last_at > self._first_at + self._patience else None

    @property
    def suspicion(self) -> str | None:
        """The likely cause, for a deadline that has passed for another reason."""
        if self._losses < FEWEST_LOSSES:
            return None
        return (
            f"the broker at {self._connection.endpoint.url} closed the connection {self._losses} times in "
            f"{self._last_at - self._first_at:.0f} s while the run made no progress. See its log; if it refuses "
            "large packets, lower transport.max_message_bytes"
        )
