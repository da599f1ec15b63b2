"""One neighbour, as seen through a transport that may lose, delay, reorder or repeat any packet.

Items are delivered once and in order, within an epoch. A link counts as alive only while the neighbour echoes our
recent time stamps, so one that works in a single direction is as dead as one that is cut.
"""

from dataclasses import dataclass, field
from math import inf

from agents.saving import saved
from agents.shard import Timing
from agents.types import Body

WINDOW = 64
"""Items further ahead than this cannot come from an honest neighbour."""


@saved
@dataclass
class Stream:
    """The part of a link that starts afresh with each epoch."""

    met: bool = False
    first: int = 0
    """The sequence number of `unacked[0]`."""
    unacked: list[Body] = field(default_factory=list)
    resend_at: float = inf
    tries: int = 0
    expected: int = 0
    early: dict[int, Body] = field(default_factory=dict)

    def accept(self, first: int, items: list[Body]) -> list[Body]:
        """The items that are now next in order."""
        for number, item in enumerate(items, first):
            if self.expected <= number < self.expected + WINDOW:
                self.early[number] = item
        ready = []
        while self.expected in self.early:
            ready.append(self.early.pop(self.expected))
            self.expected += 1
        return ready


@saved
@dataclass
class Link:
    confirmed: float
    """The latest of our time stamps that came back, or when we began to watch."""
    stamp: float = -1.0
    """The neighbour's latest time stamp, to echo."""
    incarnation: int = -1
    down: bool = False
    left: bool = False
    pinged: float = -inf
    answer_at: float = inf
    round_trip: float = 0.0
    stream: Stream = field(default_factory=Stream)

    def patience(self, timing: Timing) -> float:
        """How long to wait for an acknowledgement. Early losses are taken for chance, later ones for congestion."""
        wait = max(timing.resend, 1.5 * self.round_trip) * 1.25 ** min(max(self.stream.tries - 6, 0), 40)
        return min(wait, max(timing.resend, timing.suspect / 8))

    def push(self, items: list[Body], now: float, timing: Timing) -> int:
        """Keep items until they are acknowledged; returns the first one's number."""
        stream = self.stream
        first = stream.first + len(stream.unacked)
        if items:
            stream.unacked.extend(items)
            stream.resend_at = min(stream.resend_at, now + self.patience(timing))
        return first

    def acknowledge(self, count: int, echo: float, now: float, timing: Timing) -> None:
        stream = self.stream
        if not stream.first < count <= stream.first + len(stream.unacked):
            return
        del stream.unacked[: count - stream.first]
        stream.first, stream.tries = count, 0
        if 0 <= echo <= now:
            self.round_trip += (now - echo - self.round_trip) / 4
        stream.resend_at = now + self.patience(timing) if stream.unacked else inf

    def ping_at(self, timing: Timing) -> float:
        """Pings come often enough that random loss, even of most packets, is not taken for a dead link."""
        if self.down:
            return self.pinged + timing.suspect / 10
        return max(self.confirmed + timing.suspect / 3, self.pinged + timing.suspect / 100)
