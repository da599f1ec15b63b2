"""An agent that watches: a `Peer` that judges a stream.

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
from agents.network.collectives import Collective
from agents.network.election import Census
from agents.network.peer import Peer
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


class Watcher(Peer[Node]):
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
        self._wait = wait
        backlog = Backlog(routings[0].R if routings else None, memory.routing_from if memory else 0)
        for routing in routings[1:]:
            backlog.add_routing(routing.start, routing.R)
        memory = deepcopy(memory) or Memory(OwnRows.empty(shard.rows), 0, Standing())
        node = Node(shard, horizons, total_rows, memory.own, backlog, memory.standing, memory.traffic)
        super().__init__(shard, node, now, incarnation, rejoining=incarnation > 0, elects=True)
        self.fed: deque[Fed] = deque()
        self.cut_off_at = -inf
        """When the host last had no connection. Being alone then is no reason to judge alone."""
        self._notes: list[Note] = []
        self._below: dict[int, Progress] = {}
        self._told: tuple[int, int] | None = None
        self._deadline: Deadline | None = None
        """Only the root has one."""
        self._is_minority = False

    @property
    def wake_at(self) -> float:
        return 0.0 if self._can_take_fed else super().wake_at

    def take_notes(self) -> list[Note]:
        notes, self._notes = self._notes, []
        return notes

    def _note(self, *notes: Note) -> None:
        self._notes += notes

    def _forget_epoch(self) -> None:
        self._deadline, self._below, self._told = None, {}, None

    def _join_tree(self, census: Census, now: float) -> None:
        self.mesh.watch(self.node.tree.neighbours, now)
        self._collective = self.node.meet()
        if self.node.tree.is_root:
            # The smaller side of a split waits longer, since its answer is the poorer and the split may heal.
            self._is_minority = 2 * len(census.members) < self.shard.agents
            wait = self._wait + self.shard.timing.timeout * self._is_minority
            self._deadline = Deadline(self.shard.agents, wait, self.node.standing.next)

    def _take(self, sender: int, message: Message) -> bool:
        if isinstance(message, Progress):
            self._below[sender] = message
        return isinstance(message, Progress)

    def _work(self, now: float) -> bool:
        before = self.node.standing
        self._take_fed()
        called = self._run_collectives(now)
        self._tell_progress()
        return called or self.node.standing is not before

    def _turn(self, now: float) -> Collective[None] | None:
        call = self._due_call(now)
        return None if call is None else self.node.round(self.node.tree.send_down(call))

    def _answer_call(self) -> Collective[None]:
        tree = self.node.tree
        assert tree.parent is not None
        yield from self.node.round(tree.send_down((yield from tree.receive(tree.parent, Call))))

    def _end_turn(self) -> None:
        self._note(*self.node.notes)
        self.node.notes = []
        self._take_fed()

    def leave(self, now: float) -> None:
        self.fed.clear()
        super().leave(now)

    @property
    def _can_take_fed(self) -> bool:
        if not self.fed or not isinstance(wanted := self.fed[0], Remember):
            return bool(self.fed)
        return self.between_turns and self.node.standing.next >= wanted.slot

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

    def _due(self, now: float) -> float:
        if self._deadline is None or not self.between_turns:
            return inf
        if self._due_call(now) is not None:
            return now
        free_at = self.cut_off_at + self._deadline.wait
        return min(self._deadline.next_at, free_at if free_at > now else inf)
