"""All of an agent's links, and the epoch that they belong to.

An epoch is a stretch of time in which the network does not change. Invariants:
- Within an epoch the set of usable links is fixed, and both ends of each have the state that they joined it with.
- So a link that dies or heals, and a neighbour that restarts or leaves, each begin a new epoch.
- A packet of a higher epoch pulls its receiver into that epoch. One of a lower epoch is only answered.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from math import inf

from agents.messages import GOODBYE, GOODBYE_SEEN, PING, Header, Message, Packet
from agents.network.link import PING_AFTER, Link, Stream
from agents.notes import LinkChanged
from agents.saving import saved
from agents.shard import Timing

Incoming = tuple[int, Packet]
Outgoing = tuple[tuple[int, ...], Packet]

ACKNOWLEDGE_WITHIN = 1 / 3
"""Of `Timing.resend`. An acknowledgement waits this long for a packet to ride on, which is too short for a resend."""


@dataclass
class Mail:
    """What one batch of packets brought. If `epoch_from` is set, all of it belongs to a new epoch."""

    epoch_from: int | None = None
    """The neighbour that brought the new epoch, or this agent itself if it began it."""
    messages: list[tuple[int, Message]] = field(default_factory=list)
    changes: list[LinkChanged] = field(default_factory=list)


@saved
@dataclass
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
    posted: list[tuple[int | None, Message, bool]] = field(default_factory=list)

    @property
    def usable(self) -> list[int]:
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
        mail.epoch_from = source
        mail.messages.clear()

    def _change(self, change: LinkChanged, mail: Mail) -> None:
        mail.changes.append(change)
        self.begin_epoch(mail)

    def _ours(self, inbox: Iterable[Incoming]) -> list[tuple[int, Packet, Header]]:
        """A broadcast may be meant for others. The transports drop what comes from a stranger."""
        me, links = self.index, self.links
        return [
            (m, packet, header) for m, packet in inbox for header in packet.headers if header.to == me and m in links
        ]

    def receive(self, inbox: Iterable[Incoming], now: float) -> Mail:
        mail = Mail()
        for sender, packet, header in self._ours(inbox):
            if self._admit(sender, packet, header, now, mail):
                self._open(sender, packet, header, now, mail)
        for m in self.watched:
            link = self.links[m]
            if now >= link.confirmed + self.timing.suspect and not (link.down or link.left):
                link.down = True
                self._change(LinkChanged("link_down", m), mail)
        return mail

    def _admit(self, sender: int, packet: Packet, header: Header, now: float, mail: Mail) -> bool:
        """Take what the packet says about its sender. True if its contents belong to our epoch."""
        link, epoch = self.links[sender], (packet.epoch_count, packet.epoch_origin)
        if packet.incarnation < link.incarnation:
            self.count("stale")
            return False
        if packet.epoch_count > self.highest:
            self.highest = packet.epoch_count
        if packet.incarnation > link.incarnation:
            link.incarnation, link.stamp = packet.incarnation, -1.0
            if link.stream.met:
                self._change(LinkChanged("rejoined", sender), mail)
        if packet.stamp > link.stamp:
            link.stamp = packet.stamp
        if packet.flags & (PING | GOODBYE):
            link.answer_at = now
        if packet.flags & GOODBYE and not link.left:
            link.left = True
            self._change(LinkChanged("left", sender), mail)
        if link.confirmed < header.echo <= now:
            link.confirmed = header.echo
            # Only an echo recent enough to keep the link up for a while, or it would go down again at once.
            if link.down and not link.left and now - header.echo < self.timing.suspect / 2:
                link.down = False
                self._change(LinkChanged("link_up", sender), mail)
        if link.down or link.left:
            return False
        if epoch > self.epoch:
            self._enter(epoch, sender, mail)
        elif epoch < self.epoch:
            if packet.items or packet.datagram is not None:
                self.count("stale")
                link.answer_at = now
            return False
        return True

    def _open(self, sender: int, packet: Packet, header: Header, now: float, mail: Mail) -> None:
        link = self.links[sender]
        link.stream.met = self.epoch[0] > 0
        if link.stream.unacked:
            link.acknowledge(header.acknowledged, header.echo, now, self.timing)
        if packet.items:
            ready = link.stream.accept(header.first, packet.items)
            mail.messages += [(sender, item) for item in ready]
            # A sender that is already repeating itself is answered at once.
            link.answer_at = min(link.answer_at, now + self.timing.resend * ACKNOWLEDGE_WITHIN if ready else now)
            if not ready:
                self.count("repeated")
        if packet.datagram is not None:
            mail.messages.append((sender, packet.datagram))

    def post(self, to: int | None, message: Message, reliable: bool = True) -> None:
        """Have the next `send` take this to one neighbour, or to all if `to` is None."""
        self.posted.append((to, message, reliable))

    def send(self, now: float) -> list[Outgoing]:
        """Packets for what was posted, and for the resends, acknowledgements and pings that are due."""
        items: dict[int, list[Message]] = {}
        datagrams: dict[int, Message] = {}
        outbox, timing = [], self.timing
        # No link that was confirmed since then can be due a ping. It is only a quick first test.
        quiet_since = now - timing.suspect * PING_AFTER / 2
        for to, message, reliable in self.posted:
            if to is None:
                shared = [message] if reliable else []
                if firsts := {m: self.links[m].push(shared, now, timing) for m in self.usable}:
                    outbox.append(self._packet(firsts, shared, None if reliable else message, now))
            elif reliable:
                items.setdefault(to, []).append(message)
            else:
                datagrams[to] = message
        self.posted = []
        for m, link in self.links.items():
            stream, new = link.stream, items.get(m, ())
            ping = (link.down or (link.confirmed <= quiet_since and m in self.watched)) and now >= link.ping_at(timing)
            if now >= stream.resend_at:
                self.count("resends", len(stream.unacked))
                stream.tries += 1
                stream.resend_at = now + link.patience(timing)
                link.push(new, now, timing)
                first, new = stream.first, stream.unacked
            elif new or ping or m in datagrams or now >= link.answer_at:
                first = link.push(new, now, timing)
            else:
                continue
            if ping:
                link.pinged = now
            flags = PING if ping else GOODBYE_SEEN if link.left else 0
            outbox.append(self._packet({m: first}, new, datagrams.get(m), now, flags))
        return outbox

    def _packet(
        self, firsts: dict[int, int], items: Sequence[Message], datagram: Message | None, now: float, flags: int = 0
    ) -> Outgoing:
        headers = []
        for m, first in firsts.items():
            link = self.links[m]
            link.answer_at = inf
            headers.append(Header(m, link.stream.expected, link.stamp, first))
        return tuple(firsts), Packet(*self.epoch, self.incarnation, now, flags, tuple(headers), tuple(items), datagram)

    def patience(self) -> float:
        """How long an answer from the slowest neighbour should take at most."""
        return max([self.timing.resend, *[link.patience(self.timing) for link in self.links.values()]])

    def wake_at(self) -> float:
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
                soonest = min(soonest, link.ping_at(timing), link.confirmed + timing.suspect)
        return soonest

    def say_goodbye(self, inbox: Iterable[Incoming], now: float, again: bool) -> list[Outgoing]:
        """For an agent that has left: tell whoever has not yet seen it, and whoever writes as if they had not."""
        tell = set()
        for sender, packet, _ in self._ours(inbox):
            self.links[sender].left = bool(packet.flags & (GOODBYE_SEEN | GOODBYE))
            if not packet.flags & GOODBYE:
                tell.add(sender)
        unaware = [m for m, link in self.links.items() if not link.left and (again or m in tell)]
        return [self._packet({m: 0}, (), None, now, GOODBYE) for m in unaware]
