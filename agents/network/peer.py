"""What every agent does, whatever its job: it keeps its links, joins each epoch's tree, and runs collectives on it.

A peer is a state machine with no I/O and no clock. It takes the time and a batch of packets, and returns packets.
The two jobs are its subclasses: solving, in `agents/agent.py`, and watching, in `agents/watcher.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Generic, Protocol, TypeVar

import numpy as np

from agents.messages import Message
from agents.network.collectives import Collective, Tree
from agents.network.election import Census, Electing, Election
from agents.network.link import Link
from agents.network.mesh import Incoming, Mesh, Outgoing
from agents.notes import LinkChanged, TreeBuilt
from agents.saving import saved
from agents.shard import Shard

GOODBYES = 20
"""An agent that leaves says so at least this many times, in case of loss, before its links would count as down."""


class OnTree(Protocol):
    tree: Tree


N = TypeVar("N", bound=OnTree)


@saved
@dataclass
class Membership:
    mesh: Mesh
    must_begin_epoch: bool
    election: Election | None = None
    wake_at: float = 0.0
    leaving_until: float | None = None


class Peer(ABC, Generic[N]):
    def __init__(self, shard: Shard, node: N, now: float, incarnation: int, rejoining: bool, elects: bool) -> None:
        """`incarnation` must exceed that of any earlier life of this agent. Unless it `elects`, it builds no tree."""
        self.shard, self.node, self._elects = shard, node, elects
        links = {m: Link(now) for m in shard.neighbours}
        mesh = Mesh(shard.index, incarnation, shard.timing, links, [*links] * elects, receivers=shard.receivers)
        self.membership = Membership(mesh, must_begin_epoch=rejoining or (shard.index == 0 and elects))
        self._collective: Collective[object] | None = None

    @property
    def mesh(self) -> Mesh:
        return self.membership.mesh

    @property
    def wake_at(self) -> float:
        """When to call `step` even if no packet has come."""
        return self.membership.wake_at

    @property
    def between_turns(self) -> bool:
        """Only then is none of the agent's state in a suspended collective."""
        return self._collective is None

    # A diverging iterate overflows. That is reported as an outcome, not as warnings.
    @np.errstate(all="ignore")
    def step(self, now: float, inbox: Sequence[Incoming]) -> tuple[list[Outgoing], bool]:
        """The packets to send, and whether anything was computed."""
        membership, mesh = self.membership, self.membership.mesh
        if membership.leaving_until is not None:
            return self._say_goodbye(now, inbox, membership.leaving_until), False
        mail = mesh.receive(inbox, now)
        if membership.must_begin_epoch and mail.epoch_from is None:
            mesh.begin_epoch(mail)
        membership.must_begin_epoch = False
        if mail.epoch_from is not None:
            self._note(*mail.changes)
            self._begin_epoch(mail.epoch_from, now)
        tree, election = self.node.tree, membership.election
        for sender, message in mail.messages:
            if election is not None and isinstance(message, Electing):
                election.take(sender, message, mesh)
            elif not self._take(sender, message):
                tree.inbox.setdefault(sender, []).append(message)
        if election is not None and not tree.is_built:
            self._hold_election(election, now)
        worked = self._work(now)
        for to, message in tree.outbox:
            mesh.post(to, message)
        tree.outbox.clear()
        outbox = mesh.send(now)
        membership.wake_at = now if tree.is_resting else min(mesh.wake_at, self._due(now))
        return outbox, worked

    def _begin_epoch(self, source: int, now: float) -> None:
        self._forget_epoch()
        if self._elects:
            before, self.node.tree, self._collective = self.membership.election, Tree(), None
            self.membership.election = Election.begin(self.mesh, source, before.left if before else ())
            self.mesh.watch(self.mesh.usable, now)

    def _hold_election(self, election: Election, now: float) -> None:
        election.advance(self.mesh, self.shard.agents)
        if (census := election.census) is not None:
            self.node.tree.build(*census.place_of(self.shard.index, self.mesh.usable))
            if self.node.tree.is_root:
                self._note(TreeBuilt(census.members))
            self._join_tree(census, now)

    def _run_collectives(self, now: float) -> bool:
        """Go on until there is something to wait for. True if the root began a turn, as it may once in a step."""
        tree, turn = self.node.tree, None if self._collective else self._turn(now)
        self._collective = self._collective or turn
        while self._collective is not None or (tree.parent is not None and tree.inbox.get(tree.parent)):
            self._collective = self._collective or self._answer_call()
            try:
                next(self._collective)
                break
            except StopIteration:
                self._collective = None
                self._end_turn()
        return turn is not None

    def leave(self, now: float) -> None:
        """From here on the agent only says goodbye."""
        self.membership.leaving_until = now + self.shard.timing.suspect
        self.membership.wake_at, self._collective = now, None
        for link in self.mesh.links.values():
            link.left = False

    def _say_goodbye(self, now: float, inbox: Sequence[Incoming], until: float) -> list[Outgoing]:
        membership, timing = self.membership, self.shard.timing
        again = membership.wake_at <= now < until
        if membership.wake_at <= now:
            membership.wake_at = now + min(timing.answer, timing.suspect / GOODBYES) if again else inf
        return self.mesh.say_goodbye(inbox, now, again)

    @abstractmethod
    def _note(self, *notes: LinkChanged | TreeBuilt) -> None:
        """Keep these for the host."""

    @abstractmethod
    def _forget_epoch(self) -> None:
        """The network has changed. The old tree and its collective are about to be dropped."""

    @abstractmethod
    def _join_tree(self, census: Census, now: float) -> None:
        """The new tree is built."""

    @abstractmethod
    def _take(self, sender: int, message: Message) -> bool:
        """True if the job takes the message itself. Otherwise it waits for a collective."""

    @abstractmethod
    def _work(self, now: float) -> bool:
        """The job's part of a step, which calls `_run_collectives`. True if anything was computed."""

    @abstractmethod
    def _turn(self, now: float) -> Collective[object] | None:
        """The collective that this agent, as the root, should begin now."""

    @abstractmethod
    def _answer_call(self) -> Collective[object]:
        """Take part in the collective that the parent has begun."""

    def _end_turn(self) -> None:
        """A collective has run to its end."""

    @abstractmethod
    def _due(self, now: float) -> float:
        """When the job next has work, if no message comes."""
