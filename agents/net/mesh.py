"""All of an agent's links, and the epoch that they belong to.

Invariants:
- Within an epoch the set of usable links is fixed, and both ends of each have the state that they joined it with.
- So a link that dies or heals, and a neighbour that restarts or leaves, each begin a new epoch.
- A packet of a higher epoch pulls its receiver into that epoch. One of a lower epoch is only answered.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from agents.net.link import Link, Stream
from agents.net.packet import BYE, BYE_SEEN, PING, Epoch, Packet, build, parse
from agents.saving import saved
from agents.shard import Timing
from agents.types import Body

Outgoing = tuple[tuple[int, ...], Body]


class Letter(NamedTuple):
    """Something to send to one neighbour, or to all (`to` is None)."""

    to: int | None
    content: Body
    reliable: bool = True


@dataclass
class Mail:
    """What one batch of packets brought. If `epoch_from` is set, all of it belongs to a new epoch."""

    epoch_from: int | None = None
    """The neighbour that brought the new epoch, or this agent itself if it began it."""
    items: list[tuple[int, Body]] = field(default_factory=list)
    datagrams: list[tuple[int, Body]] = field(default_factory=list)
    events: list[Body] = field(default_factory=list)


@saved
@dataclass
class Mesh:
    index: int
    incarnation: int
    links: dict[int, Link]
    epoch: Epoch = (0, 0)
    highest: int = 0
    watched: list[int] = field(default_factory=list)
    """Only links that something depends on are pinged, so idle links of a large network cost nothing."""
    counts: dict[str, int] = field(default_factory=dict)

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

    def _enter(self, epoch: Epoch, source: int, mail: Mail) -> None:
        self.epoch, self.highest = epoch, max(self.highest, epoch[0])
        for link in self.links.values():
            link.stream = Stream()
        mail.epoch_from = source
        mail.items.clear()
        mail.datagrams.clear()

    def receive(self, inbox: Iterable[tuple[int, Body]], now: float, timing: Timing) -> Mail:
        mail = Mail()
        for sender, body in inbox:
            try:
                packet = parse(body, self.index)
            except ValueError:
                self.count("malformed")
                continue
            if sender not in self.links:
                self.count("foreign")
            elif packet is not None and self._admit(sender, packet, now, timing, mail):
                self._open(sender, packet, now, timing, mail)
        for m in self.watched:
            link = self.links[m]
            if now >= link.confirmed + timing.suspect and not (link.down or link.left):
                link.down = True
                self._change("link_down", m, mail)
        return mail

    def _change(self, what: str, neighbour: int, mail: Mail) -> None:
        mail.events.append({"event": what, "neighbour": neighbour})
        self.begin_epoch(mail)

    def _admit(self, sender: int, packet: Packet, now: float, timing: Timing, mail: Mail) -> bool:
        """Take what the packet says about its sender. True if its contents belong to our epoch."""
        link = self.links[sender]
        if packet.incarnation < link.incarnation:
            self.count("stale")
            return False
        if packet.epoch[0] > self.highest:
            self.highest = packet.epoch[0]
        if packet.incarnation > link.incarnation:
            link.incarnation, link.stamp = packet.incarnation, -1.0
            if link.stream.met:
                self._change("rejoined", sender, mail)
        if packet.stamp > link.stamp:
            link.stamp = packet.stamp
        if packet.flags & (PING | BYE):
            link.answer_at = now
        if packet.flags & BYE and not link.left:
            link.left = True
            self._change("left", sender, mail)
        if link.confirmed < packet.echo <= now:
            link.confirmed = packet.echo
            if link.down and not link.left and now - packet.echo < timing.suspect / 2:
                link.down = False
                self._change("link_up", sender, mail)
        if link.down or link.left:
            return False
        if packet.epoch > self.epoch:
            self._enter(packet.epoch, sender, mail)
        elif packet.epoch < self.epoch:
            if packet.items or packet.datagram is not None:
                self.count("stale")
                link.answer_at = now
            return False
        return True

    def _open(self, sender: int, packet: Packet, now: float, timing: Timing, mail: Mail) -> None:
        link = self.links[sender]
        link.stream.met = self.epoch[0] > 0
        link.acknowledge(packet.acknowledged, packet.echo, now, timing)
        if packet.items:
            ready = link.stream.accept(packet.first, packet.items)
            mail.items.extend((sender, item) for item in ready)
            # An acknowledgement waits a little for a packet to ride on, unless the sender is already repeating itself.
            link.answer_at = min(link.answer_at, now + timing.resend / 3 if ready else now)
            if not ready:
                self.count("repeated")
        if packet.datagram is not None:
            mail.datagrams.append((sender, packet.datagram))

    def send(self, letters: list[Letter], now: float, timing: Timing) -> list[Outgoing]:
        """Packets for these letters and for the resends, acknowledgements and pings that are due."""
        items: dict[int, list[Body]] = {}
        datagrams: dict[int, Body] = {}
        outbox = []
        for to, content, reliable in letters:
            if to is None:
                shared = [content] if reliable else []
                firsts = {m: self.links[m].push(shared, now, timing) for m in self.usable}
                if firsts:
                    outbox.append(self._packet(firsts, shared, None if reliable else content, now))
            elif reliable:
                items.setdefault(to, []).append(content)
            else:
                datagrams[to] = content
        for m, link in self.links.items():
            stream, new = link.stream, items.get(m, [])
            ping = (link.down or m in self.watched) and not link.left and now >= link.ping_at(timing)
            if now >= stream.resend_at:
                self.count("resends", len(stream.unacked))
                stream.tries += 1
                stream.resend_at = now + link.patience(timing)
                link.push(new, now, timing)
                first, new = stream.first, list(stream.unacked)
            elif new or ping or m in datagrams or now >= link.answer_at:
                first = link.push(new, now, timing)
            else:
                continue
            if ping:
                link.pinged = now
            flags = PING if ping else BYE_SEEN if link.left else 0
            outbox.append(self._packet({m: first}, new, datagrams.get(m), now, flags))
        return outbox

    def _packet(
        self, firsts: dict[int, int], items: list[Body], datagram: Body | None, now: float, flags: int = 0
    ) -> Outgoing:
        heads = []
        for m, first in firsts.items():
            link = self.links[m]
            link.answer_at = inf
            heads.append([m, link.stream.expected, link.stamp, first])
        return tuple(firsts), build(self.epoch, self.incarnation, now, flags, heads, items, datagram)

    def wake_at(self, timing: Timing) -> float:
        due = inf
        for m, link in self.links.items():
            due = min(due, link.answer_at, link.stream.resend_at)
            if link.left:
                continue
            if link.down:
                due = min(due, link.ping_at(timing))
            elif m in self.watched:
                due = min(due, link.ping_at(timing), link.confirmed + timing.suspect)
        return due

    def say_goodbye(self, inbox: Iterable[tuple[int, Body]], now: float, again: bool) -> list[Outgoing]:
        """For an agent that has left: tell whoever has not yet seen it, and whoever writes as if they had not."""
        tell = set()
        for sender, body in inbox:
            try:
                packet = parse(body, self.index)
            except ValueError:
                continue
            if packet is not None and sender in self.links:
                self.links[sender].left = bool(packet.flags & (BYE_SEEN | BYE))
                if packet.flags & BYE:
                    continue
                tell.add(sender)
        unaware = [m for m, link in self.links.items() if not link.left and (again or m in tell)]
        return [self._packet({m: 0}, [], None, now, BYE) for m in unaware]
