"""All of an agent's links, and the epoch that they belong to.

An epoch is a stretch of time in which the network does not change. Invariants:
- Within an epoch the set of usable links is fixed, and both ends of each have the state that they joined it with.
- So a link that dies or heals, and a neighbour that restarts or leaves, each begin a new epoch.
- A packet of a higher epoch pulls its receiver into that epoch. One of a lower epoch is only answered.

On a directed graph nothing is answered or acknowledged. Items are still put in order, but one that is lost stays lost.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from math import inf

from agents.messages import GOODBYE, GOODBYE_SEEN, PING, Message, Packet
from agents.network.link import PING_AFTER, Link, Stream
from agents.notes import LinkChanged
from agents.saving import saved
from agents.shard import Timing

Incoming = tuple[int, Packet]
Outgoing = tuple[tuple[int, ...], Packet]

ACKNOWLEDGE_WITHIN = 1 / 3
"""Of `Timing.resend`. An acknowledgement waits this long for a packet to ride on, which is too short for a resend."""
MOST_SHARING = 8
"""Neighbours that are due the same items share a packet, so many at most, since each gets the others' headers too."""


@dataclass(slots=True)
class Mail:
    """What one batch of packets brought. If `epoch_from` is set, all of it belongs to a new epoch."""

    messages: list[tuple[int, Message]]
    changes: list[LinkChanged]
    epoch_from: int | None = None
    """The neighbour that brought the new epoch, or this agent itself if it began it."""


@saved
@dataclass(slots=True)
class Mesh:
    index: int
    incarnation: int
    timing: Timing
    links: dict[int, Link]
    watched: list[int]
    """Only links that something depends on are pinged, so idle links of a large network cost nothing."""
    epoch: tuple[int, int] = (0, 0)
    """A count, and the agent that raised it. The highest wins."""
    highest: int = 0
    counts: dict[str, int] = field(default_factory=dict)
    items: dict[int, list[Message]] = field(default_factory=dict)
    datagrams: dict[int, Message] = field(default_factory=dict)
    broadcasts: list[tuple[Message, bool]] = field(default_factory=list)
    """These three hold what is posted, until `send`."""
    wake_at: float = 0.0
    """No resend, acknowledgement, ping or time-out is due before this, so most steps need not look for one."""
    receivers: tuple[int, ...] | None = None
    """On a directed graph, the neighbours that can be written to."""

    @property
    def usable(self) -> list[int]:
        if self.receivers is not None:
            return list(self.receivers)
        return [m for m, link in self.links.items() if not (link.down or link.left)]

    def count(self, what: str, number: int = 1) -> None:
        self.counts[what] = self.counts.get(what, 0) + number

    def watch(self, neighbours: list[int], now: float) -> None:
        for m in neighbours:
            if m not in self.watched:
                self.links[m].confirmed = now
        self.watched = neighbours

    def begin_epoch(self, mail: Mail) -> None:
        self._enter((self.highest + 1, self.index), self.index, mail)

    def _enter(self, epoch: tuple[int, int], source: int, mail: Mail) -> None:
        self.epoch, self.highest = epoch, max(self.highest, epoch[0])
        for link in self.links.values():
            link.stream = Stream()
        mail.epoch_from, self.wake_at = source, 0.0
        mail.messages.clear()

    def _change(self, change: LinkChanged, mail: Mail) -> None:
        mail.changes.append(change)
        self.begin_epoch(mail)

    def receive(self, inbox: Iterable[Incoming], now: float) -> Mail:
        mail = Mail([], [])
        for sender, packet in inbox:
            # A broadcast may be meant for others. The transports drop what comes from a stranger.
            if self.index in packet.headers and sender in self.links and self._admit(sender, packet, now, mail):
                self._open(sender, packet, now, mail)
        for m in self.watched if now >= self.wake_at else ():
            link = self.links[m]
            if now >= link.confirmed + link.suspect(self.timing) and not (link.down or link.left):
                link.go_down(self.timing)
                self._change(LinkChanged("link_down", m), mail)
        return mail

    def _admit(self, sender: int, packet: Packet, now: float, mail: Mail) -> bool:
        """Take what the packet says about its sender. True if its contents belong to our epoch."""
        link, epoch, (_, echo, _, _) = self.links[sender], packet.epoch, packet.headers[self.index]
        if packet.incarnation < link.incarnation:
            self.count("stale")
            return False
        if epoch[0] > self.highest:
            self.highest = epoch[0]
        if packet.incarnation > link.incarnation:
            link.incarnation, link.stamp = packet.incarnation, -1.0
            if link.stream.met:
                self._change(LinkChanged("rejoined", sender), mail)
        if packet.stamp > link.stamp:
            link.stamp, link.stamp_came_at = packet.stamp, now
        if packet.flags & (PING | GOODBYE):
            link.answer_at = self.wake_at = now
            if packet.flags & GOODBYE and not link.left:
                link.left = True
                self._change(LinkChanged("left", sender), mail)
        if link.confirmed < echo <= now:
            link.confirmed = echo
            # Only an echo recent enough to keep the link up for a while, or it would go down again at once.
            if link.down and not link.left and now - echo < link.suspect(self.timing) / 2:
                link.down = False
                self._change(LinkChanged("link_up", sender), mail)
        if link.down or link.left:
            return False
        if epoch == self.epoch:
            return True
        if epoch > self.epoch:
            self._enter(epoch, sender, mail)
            return True
        if packet.items or packet.datagram is not None:
            self.count("stale")
            link.answer_at = self.wake_at = now
        return False

    def _open(self, sender: int, packet: Packet, now: float, mail: Mail) -> None:
        link, header = self.links[sender], packet.headers[self.index]
        link.stream.met = self.epoch[0] > 0
        if link.stream.unacked:
            link.acknowledge(header, now, self.timing)
        if packet.items:
            ready = link.stream.accept(header[-1], packet.items)
            for item in ready:
                mail.messages.append((sender, item))
            if not ready:  # A sender that is already repeating itself is answered at once.
                self.count("repeated")
                link.answer_at = self.wake_at = now
            elif link.answer_at == inf:
                link.answer_at = now + self.timing.resend * ACKNOWLEDGE_WITHIN
        if packet.datagram is not None:
            mail.messages.append((sender, packet.datagram))

    def post(self, to: int | None, message: Message, reliable: bool = True) -> None:
        """Have the next `send` take this to one neighbour, or to all if `to` is None."""
        if to is None:
            self.broadcasts.append((message, reliable))
        elif reliable:
            self.items.setdefault(to, []).append(message)
        else:
            self.datagrams[to] = message

    def send(self, now: float) -> list[Outgoing]:
        """Packets for what was posted, and for the resends, acknowledgements and pings that are due."""
        outbox, items, datagrams = [], self.items, self.datagrams
        if self.broadcasts:
            for message, reliable in self.broadcasts if (everyone := self.usable) else ():
                outbox.append(self._packet(everyone, [message] if reliable else [], None if reliable else message, now))
            self.broadcasts.clear()
        if now >= self.wake_at and self.receivers is None:
            outbox += self._overdue(now)
        if datagrams:
            for m, datagram in datagrams.items():
                outbox.append(self._packet([m], items.pop(m, ()), datagram, now))
            datagrams.clear()
        if items:
            for receivers, shared in _sharing(items):
                outbox.append(self._packet(receivers, shared, None, now))
            items.clear()
        self.wake_at = self._next_due() if self.receivers is None else inf
        return outbox

    def _overdue(self, now: float) -> Iterator[Outgoing]:
        """What was posted for one of these links goes along."""
        timing = self.timing
        for m, link in self.links.items():
            stream = link.stream
            resend = link.begin_resend(now, timing)
            ping = now >= link.ping_at(timing) and (link.down or m in self.watched)
            if not (resend or ping or now >= link.answer_at):
                continue
            if resend:
                self.count("resends", len(stream.unacked))
            receivers, packet = self._packet([m], self.items.pop(m, ()), self.datagrams.pop(m, None), now)
            if resend:
                packet.headers[m], packet.items = (*packet.headers[m][:-1], stream.first), stream.unacked.copy()
            if ping:
                link.pinged = now
            packet.flags = PING if ping else GOODBYE_SEEN if link.left else 0
            yield receivers, packet

    def _packet(
        self, receivers: list[int], items: Sequence[Message], datagram: Message | None, now: float, flags: int = 0
    ) -> Outgoing:
        """The links keep the items until they are acknowledged."""
        headers = {}
        for m in receivers:
            headers[m] = self.links[m].push(items, now, self.timing)
            if self.receivers is not None:
                self.links[m].stream.forget_unacked()
        return tuple(receivers), Packet(self.epoch, self.incarnation, now, flags, headers, items, datagram)

    def patience(self) -> float:
        """How long an answer from the slowest neighbour should take at most."""
        return max([self.timing.answer, *[link.patience(self.timing) for link in self.links.values()]])

    def _next_due(self) -> float:
        soonest, timing = inf, self.timing
        for link in self.links.values():
            if link.answer_at < soonest:
                soonest = link.answer_at
            if link.stream.resend_at < soonest:
                soonest = link.stream.resend_at
            if link.down:
                soonest = min(soonest, link.ping_at(timing))
        for m in self.watched:
            link = self.links[m]
            # Nothing is due on a link before its first ping, which is seldom as near as an answer.
            if link.confirmed + timing.suspect * PING_AFTER < soonest and not (link.down or link.left):
                soonest = min(soonest, link.ping_at(timing), link.confirmed + link.suspect(timing))
        return soonest

    def say_goodbye(self, inbox: Iterable[Incoming], now: float, again: bool) -> list[Outgoing]:
        """For an agent that has left: tell whoever has not yet seen it, and whoever writes as if they had not."""
        tell = set()
        for sender, packet in inbox:
            if self.index not in packet.headers or sender not in self.links:
                continue
            self.links[sender].left = bool(packet.flags & (GOODBYE_SEEN | GOODBYE))
            if not packet.flags & GOODBYE:
                tell.add(sender)
        unaware = [m for m, link in self.links.items() if not link.left and (again or m in tell)]
        return [self._packet([m], (), None, now, GOODBYE) for m in unaware]


def _sharing(items: dict[int, list[Message]]) -> list[tuple[list[int], list[Message]]]:
    """Runs of neighbours that are due the very same items, as a parent's children often are."""
    runs: list[tuple[list[int], list[Message]]] = []
    for m, due in items.items():
        if runs and runs[-1][1] == due and len(runs[-1][0]) < MOST_SHARING:
            runs[-1][0].append(m)
        else:
            runs.append(([m], due))
    return runs
