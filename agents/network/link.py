"""One neighbour, as seen through a transport that may lose, delay, reorder or repeat any packet.

Items are delivered once and in order, within an epoch. A link counts as alive only while the neighbour echoes our
recent time stamps, so one that works in a single direction is as dead as one that is cut.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf

from agents.messages import Header, Message
from agents.saving import saved
from agents.shard import Timing

MICROSECOND = 1e-6
WINDOW = 64
"""Items further ahead than this cannot come from an honest neighbour."""
ROUND_TRIP_MARGIN = 1.5
"""An acknowledgement is late after this multiple of the round trip."""
ROUND_TRIP_MEMORY = 4
"""The round trip is a running mean of about this many."""
FREE_TRIES = 6
"""This many losses in a row are taken for chance."""
BACKOFF = 1.25
"""Each later loss is taken for congestion, and multiplies the wait by this."""
MOST_BACKOFFS = 40
LEAST_TRIES = 8
"""However long the wait has grown, this many resends fit in before the link is given up."""
PING_AFTER = 1 / 3
"""A link is pinged once it has been quiet for this share of `Timing.suspect`."""
PING_EVERY = 1 / 100
"""And then this often. Dozens of pings must go unanswered, so heavy loss is not taken for a dead link."""
PING_DOWN_EVERY = 1 / 10
"""How often a link that is down is pinged, as the same kind of share."""
HELD_UP = 1 / 16
"""An agent that misses a resend by this share of `Timing.suspect` was held up, perhaps by sending that very item."""


@saved
@dataclass(slots=True)
class Stream:
    """The part of a link that starts afresh with each epoch."""

    met: bool = False
    """Whether the neighbour has written in this epoch."""
    first: int = 0
    """The sequence number of `unacked[0]`."""
    unacked: list[Message] = field(default_factory=list)
    resend_at: float = inf
    tries: int = 0
    expected: int = 0
    early: dict[int, Message] = field(default_factory=dict)

    def forget_unacked(self) -> None:
        self.first, self.unacked, self.resend_at = self.first + len(self.unacked), [], inf

    def accept(self, first: int, items: Sequence[Message]) -> Sequence[Message]:
        """The items that are now next in order."""
        if first == self.expected and not self.early:
            self.expected += len(items)
            return items
        for number, item in enumerate(items, first):
            if self.expected <= number < self.expected + WINDOW:
                self.early[number] = item
        ready = []
        while self.expected in self.early:
            ready.append(self.early.pop(self.expected))
            self.expected += 1
        return ready


@saved
@dataclass(slots=True)
class Link:
    confirmed: float
    """The latest of our time stamps that came back, or when we began to watch."""
    stamp: float = -1.0
    """The neighbour's latest time stamp, to echo."""
    stamp_came_at: float = 0.0
    incarnation: int = -1
    down: bool = False
    left: bool = False
    pinged: float = -inf
    answer_at: float = inf
    round_trip: float = 0.0
    stream: Stream = field(default_factory=Stream)
    leeway: float = 1.0
    """A factor on `Timing.suspect`."""

    def suspect(self, timing: Timing) -> float:
        return self.leeway * timing.suspect

    def go_down(self, timing: Timing) -> None:
        self.down, self.leeway = True, min(2 * self.leeway, timing.most_leeway)

    def patience(self, timing: Timing) -> float:
        """How long to wait for an acknowledgement."""
        wait = ROUND_TRIP_MARGIN * self.round_trip
        if wait <= timing.resend and self.stream.tries <= FREE_TRIES:
            return timing.resend
        wait = max(wait, timing.resend)
        if self.stream.tries > FREE_TRIES:
            wait *= BACKOFF ** min(self.stream.tries - FREE_TRIES, MOST_BACKOFFS)
        return min(wait, max(timing.resend, self.suspect(timing) / LEAST_TRIES))

    def push(self, items: Sequence[Message], now: float, timing: Timing) -> Header:
        """Keep items until they are acknowledged. Returns the header for their packet, which answers the neighbour."""
        stream, self.answer_at = self.stream, inf
        first = stream.first + len(stream.unacked)
        if items:
            if not stream.unacked:
                stream.resend_at = now + self.patience(timing)
            stream.unacked += items
        return stream.expected, self.stamp, int((now - self.stamp_came_at) / MICROSECOND), first

    def acknowledge(self, header: Header, now: float, timing: Timing) -> None:
        count, echo, held, _ = header
        stream = self.stream
        if not stream.first < count <= stream.first + len(stream.unacked):
            return
        del stream.unacked[: count - stream.first]
        stream.first, stream.tries = count, 0
        if 0 <= echo <= now:
            # Where answers get lost, the one that arrives left late. Counting that time would lengthen every wait.
            self.round_trip += (now - echo - held * MICROSECOND - self.round_trip) / ROUND_TRIP_MEMORY
        stream.resend_at = now + self.patience(timing) if stream.unacked else inf

    def begin_resend(self, now: float, timing: Timing) -> bool:
        """Whether one is due. An agent that was held up first gives the acknowledgement time to come."""
        stream = self.stream
        if now < stream.resend_at:
            return False
        held_up = not stream.tries and now - stream.resend_at > HELD_UP * timing.suspect
        stream.tries += 1
        stream.resend_at = now + self.patience(timing)
        return not held_up

    def ping_at(self, timing: Timing) -> float:
        if self.left:
            return inf
        suspect = self.suspect(timing)
        if self.down:
            return self.pinged + suspect * PING_DOWN_EVERY
        quiet, again = self.confirmed + suspect * PING_AFTER, self.pinged + suspect * PING_EVERY
        return quiet if quiet > again else again
