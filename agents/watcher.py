"""An agent of a stream. Like `Agent`, it is a state machine with no I/O and no clock, on the same links and tree.

It is fed its own readings, and tells its parent how far they reach. The root calls a round for the slots that everyone
has, or that have been waited for long enough. `watch/rounds.py` has the round.
"""

from collections import deque
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from math import inf

import numpy as np

from agents.detect.paths import Entries
from agents.messages import Message
from agents.network.collectives import Collective, Tree
from agents.network.election import Electing, Election
from agents.network.link import Link
from agents.network.mesh import Incoming, Mesh, Outgoing
from agents.notes import LinkChanged, TreeBuilt
from agents.shard import Shard
from agents.types import Indices
from agents.watch.backlog import Backlog, Readings
from agents.watch.deadline import Deadline
from agents.watch.horizons import Horizons
from agents.watch.own_rows import OwnRows
from agents.watch.rounds import Call, Node, Standing
from agents.watch.traffic import Traffic


class Progress(Message):
    """Of the agents in a subtree that have any rows."""

    agents: Indices
    closed: Indices
    first: int
    """As in `Backlog`. `first` is the least of theirs."""


@dataclass(frozen=True)
class Routing:
    """An agent's rows of R, from this slot on."""

    start: int
    R: Entries


@dataclass(frozen=True)
class Remember:
    """Asks for a `Memory` once the slots before this one are judged. What is fed later waits until then."""

    slot: int


@dataclass(frozen=True)
class Memory:
    """All that an agent needs to go on. Its layout is fixed across releases."""

    own: OwnRows
    routing_from: int
    standing: Standing
    traffic: Traffic | None = None


Fed = Readings | Routing | Remember
Note = Message | Memory | LinkChanged | TreeBuilt


class Watcher:
    def __init__(
        self,
        shard: Shard,
        horizons: Horizons,
        total_rows: int,
        wait: float,
        routings: Sequence[Routing],
        now: float = 0.0,
        incarnation: int = 0,
        memory: Memory | None = None,
    ) -> None:
        """A root gives an agent that lacks a slot `wait` seconds. With no `routings`, each row is a flow."""
        self.shard, self._wait = shard, wait
        backlog = Backlog(len(shard.rows), routings[0].R if routings else None, memory.routing_from if memory else 0)
        for routing in routings[1:]:
            backlog.add_routing(routing.start, routing.R)
        memory = deepcopy(memory) or Memory(OwnRows.empty(shard.rows), 0, Standing())
        self.node = Node(shard, horizons, total_rows, memory.own, backlog, memory.standing, memory.traffic)
        links = {m: Link(now) for m in shard.neighbours}
        self.mesh = Mesh(shard.index, incarnation, shard.timing, links, watched=list(links))
        self.fed: deque[Fed] = deque()
        self.cut_off_at = -inf
        """When the host last had no connection. Being alone then is no reason to judge alone."""
        self._notes: list[Note] = []
        self._must_begin_epoch, self._wake_at = incarnation > 0 or shard.index == 0, 0.0
        self._election: Election | None = None
        self._collective: Collective[None] | None = None
        self._below: dict[int, Progress] = {}
        self._told: tuple[int, int] | None = None
        self._deadline: Deadline | None = None
        """Only the root has one."""
        self._is_minority = False

    @property
    def wake_at(self) -> float:
        return 0.0 if self._can_take_fed else self._wake_at

    def step(self, now: float, inbox: Sequence[Incoming]) -> tuple[list[Outgoing], bool]:
        """The packets to send, and whether anything was computed."""
        mesh, mail = self.mesh, self.mesh.receive(inbox, now)
        if self._must_begin_epoch and mail.epoch_from is None:
            mesh.begin_epoch(mail)
        self._must_begin_epoch = False
        if mail.epoch_from is not None:
            self._notes += mail.changes
            self.node.tree, self._collective, self._deadline, self._below, self._told = Tree(), None, None, {}, None
            self._election = Election.begin(mesh, mail.epoch_from, ())
            mesh.watch(mesh.usable, now)
        for sender, message in mail.messages:
            if isinstance(message, Progress):
                self._below[sender] = message
            elif isinstance(message, Electing) and self._election is not None:
                self._election.take(sender, message, mesh)
            else:
                self.node.tree.inbox.setdefault(sender, []).append(message)
        self._hold_election(now)
        with np.errstate(all="ignore"):
            worked = self._work(now)
        self._tell_progress()
        tree = self.node.tree
        for to, message in tree.outbox:
            mesh.post(to, message)
        tree.outbox.clear()
        outbox = mesh.send(now)
        self._wake_at = now if tree.is_resting else min(mesh.wake_at, self._next_turn(now))
        return outbox, worked

    def take_notes(self) -> list[Note]:
        notes, self._notes = self._notes, []
        return notes

    def _hold_election(self, now: float) -> None:
        election, tree = self._election, self.node.tree
        if election is None or tree.is_built:
            return
        election.advance(self.mesh, self.shard.agents)
        if (census := election.census) is None:
            return
        tree.build(*census.place_of(self.shard.index, self.mesh.usable))
        self.mesh.watch(tree.neighbours, now)
        self._collective = self.node.meet()
        if tree.is_root:
            self._notes.append(TreeBuilt(census.members))
            # The smaller side of a split waits longer, since its answer is the poorer and the split may heal.
            self._is_minority = 2 * len(census.members) < self.shard.agents
            wait = self._wait + self.shard.timing.timeout * self._is_minority
            self._deadline = Deadline(self.shard.agents, wait, self.node.standing.next)

    def _work(self, now: float) -> bool:
        """Go on until there is something to wait for. The root begins at most one round in a step."""
        tree, called, before = self.node.tree, False, self.node.standing
        while True:
            if self._collective is not None:
                try:
                    next(self._collective)
                    break
                except StopIteration:
                    self._collective, self.node.notes, self._notes = None, [], self._notes + self.node.notes
            self._take_fed()
            if tree.parent is not None and tree.inbox.get(tree.parent):
                self._collective = self._answer_call(tree.parent)
            elif not called and (call := self._due_call(now)) is not None:
                self._collective, called = self.node.round(tree.send_down(call)), True
            else:
                break
        self._take_fed()
        return called or self.node.standing is not before

    def _answer_call(self, parent: int) -> Collective[None]:
        yield from self.node.round(self.node.tree.send_down((yield from self.node.tree.receive(parent, Call))))

    @property
    def _can_take_fed(self) -> bool:
        if not self.fed or not isinstance(wanted := self.fed[0], Remember):
            return bool(self.fed)
        return self._collective is None and self.node.standing.next >= wanted.slot

    def _take_fed(self) -> None:
        node = self.node
        while self._can_take_fed:
            match self.fed.popleft():
                case Readings() as readings:
                    node.backlog.add(readings)
                case Routing(start, R):
                    node.backlog.add_routing(start, R)
                case Remember():
                    self._notes.append(
                        deepcopy(Memory(node.own, node.backlog.routing_from, node.standing, node.traffic))
                    )

    def _progress(self) -> Progress | None:
        """None until every child has told of its own."""
        if not self.node.tree.is_built or len(self._below) < len(self.node.tree.children):
            return None
        backlog, below = self.node.backlog, self._below.values()
        own = np.ones(int(len(self.shard.rows) > 0), dtype=int)
        agents = np.concatenate([own * self.shard.index, *(part.agents for part in below)])
        closed = np.concatenate([own * backlog.closed, *(part.closed for part in below)])
        return Progress(agents, closed, min([backlog.first, *(part.first for part in below)]))

    def _tell_progress(self) -> None:
        if self.node.tree.parent is None or (progress := self._progress()) is None:
            return
        # `first` moves on with each round, which is news only if the root can then skip slots.
        news = int(progress.closed.sum()), self.node.skips_to(progress.first, int(progress.closed.max(initial=0)))
        if self._told is None or news[0] != self._told[0] or news[1] > self._told[1]:
            self.node.tree.send_up(progress)
            self._told = news

    def _due_call(self, now: float) -> Call | None:
        if self._deadline is None or (progress := self._progress()) is None or not len(progress.agents):
            return None
        closed = np.zeros(self.shard.agents, dtype=int)
        closed[progress.agents] = progress.closed
        self._deadline.take(closed, now)
        stop = self._deadline.overdue(now)
        if not self._is_minority:
            stop = max(stop, int(progress.closed.min()))
        elif now < self.cut_off_at + self._deadline.wait:
            return None
        return self.node.call(progress.first, stop) if stop > self.node.standing.next else None

    def _next_turn(self, now: float) -> float:
        if self._deadline is None or self._collective is not None:
            return inf
        if self._due_call(now) is not None:
            return now
        free_at = self.cut_off_at + self._deadline.wait
        return min(self._deadline.next_at, free_at if free_at > now else inf)
