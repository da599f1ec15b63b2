"""An agent: a state machine that takes the time and a batch of packets, and returns packets.

It joins three things: the links to its neighbours, the algorithm on its schedule, and its part in supervision.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np

from agents.messages import Envelope, Message
from agents.model.local import Local
from agents.model.problem import Choices, Iterate, Lambdas, Setup
from agents.network.collectives import Collective, Tree
from agents.network.election import Electing, Election
from agents.network.link import Link
from agents.network.mesh import Incoming, Mail, Mesh, Outgoing
from agents.notes import Note, Phase, TreeBuilt
from agents.saving import load, save, saved
from agents.schedules.lockstep import Lockstep
from agents.schedules.registry import schedule_of, start_schedule
from agents.shard import Shard
from agents.supervision.node import Call, Node
from agents.supervision.prepare import adopt
from agents.supervision.supervisor import Supervisor

GOODBYES = 20
"""An agent that leaves says so at least this many times, in case of loss, before its links would count as down."""


@dataclass(frozen=True)
class Memory:
    """The little that a warm start needs. Unlike the exact state, its layout is fixed across releases."""

    rounds: int
    agreement: Lambdas | None
    iterate: Iterate | None
    random_starts: int = 0
    choices: Choices | None = None
    level: float | None = None
    skipped: int = 0
    extra_steps: int = 0


@saved
@dataclass
class State:
    mesh: Mesh
    node: Node
    must_begin_epoch: bool
    election: Election | None = None
    supervisor: Supervisor | None = None
    """Only the root has one."""
    wake_at: float = 0.0
    leaving_until: float | None = None


class Agent:
    def __init__(
        self,
        shard: Shard,
        now: float = 0.0,
        incarnation: int = 0,
        rejoining: bool = False,
        memory: Memory | None = None,
        setup: Setup | None = None,
    ) -> None:
        """`incarnation` must exceed that of any earlier life of this agent in the run.

        With a `setup`, somebody else supervises: the agent builds no tree, and only runs the algorithm.
        """
        self.shard, self.setup, self.local = shard, setup, Local(shard)
        links, node = {m: Link(now) for m in shard.neighbours}, Node(self.local)
        mesh = Mesh(
            shard.index, incarnation, shard.timing, links, [] if setup else list(links), receivers=shard.receivers
        )
        self.state = State(mesh, node, must_begin_epoch=rejoining or (shard.index == 0 and setup is None))
        self._collective: Collective[object] | None = None
        if choices := (setup and setup.choices) or (memory and memory.choices):
            adopt(node, choices)
        if memory is not None:
            node.random_starts = memory.random_starts
        if memory is not None and memory.agreement is not None:
            node.progress.rounds, node.agreed, node.remembered = memory.rounds, memory.agreement, memory.iterate
            node.level, node.progress.skipped, node.progress.extra_steps = (
                memory.level,
                memory.skipped,
                memory.extra_steps,
            )
        if setup is not None:
            self._start_unsupervised(setup)

    @property
    def wake_at(self) -> float:
        """When to call `step` even if no packet has come."""
        return self.state.wake_at

    # A diverging iterate overflows. That is reported as an outcome, not as warnings.
    @np.errstate(all="ignore")
    def step(self, now: float, inbox: Sequence[Incoming]) -> tuple[list[Outgoing], bool]:
        """The packets to send, and whether anything was computed."""
        state = self.state
        mesh, node = state.mesh, state.node
        if state.leaving_until is not None:
            return self._say_goodbye(now, inbox, state.leaving_until), False
        mail = mesh.receive(inbox, now)
        if state.must_begin_epoch and mail.epoch_from is None:
            mesh.begin_epoch(mail)
        state.must_begin_epoch = False
        if mail.epoch_from is not None:
            self._begin_epoch(mail, mail.epoch_from, now)
        tree, reductions = node.tree, node.tree.reductions
        self._deliver(mail.messages)
        if state.election is not None and not tree.is_built:
            self._hold_election(state.election, now)
        stepped = False
        if node.schedule is not None and node.schedule.due() <= now:
            node.schedule.step(now, mesh)
            stepped = True
        self._run_collectives(now)
        outbox = mesh.send(now)
        state.wake_at = now if tree.is_resting else mesh.wake_at
        if node.schedule is not None:
            state.wake_at = min(state.wake_at, node.schedule.due())
        if state.supervisor is not None and self._collective is None:
            state.wake_at = min(state.wake_at, state.supervisor.due(node))
        return outbox, stepped or tree.reductions > reductions or tree.is_resting

    def _begin_epoch(self, mail: Mail, source: int, now: float) -> None:
        state, node = self.state, self.state.node
        node.progress.notes += mail.changes
        if self.setup is not None:
            self._start_unsupervised(self.setup)
            return
        if node.agreed is not None and node.schedule is None:
            node.remembered = node.estimate()
        node.tree, node.tree_algorithm, node.progress.limit, node.phase = Tree(), None, 0, "solving"
        state.supervisor = self._collective = None
        state.election = Election.begin(state.mesh, source, state.election.left if state.election else ())
        state.mesh.watch(state.mesh.usable, now)

    def _start_unsupervised(self, setup: Setup) -> None:
        """With no tree to agree on a common estimate, each agent goes on from its own."""
        node, so_far = self.state.node, self.state.node.estimate()
        if so_far is not None and so_far.Q.shape == setup.Q.shape and node.progress.rounds:
            setup = replace(setup, Q=so_far.Q, warm=True)
        node.agreed, node.neighbours, node.progress.limit = (
            setup.lambdas,
            self.state.mesh.usable,
            node.local.options.max_rounds,
        )
        node.schedule = start_schedule(self.local, setup, node.progress, node.neighbours, so_far, node.schedule)

    def _deliver(self, messages: list[tuple[int, Message]]) -> None:
        state, node = self.state, self.state.node
        for sender, message in messages:
            if type(message) is Envelope:
                if refusal := node.schedule.receive(sender, message) if node.schedule else "stale":
                    state.mesh.count(refusal)
            elif isinstance(message, Electing) and state.election is not None:
                state.election.take(sender, message, state.mesh)
            else:
                node.tree.inbox.setdefault(sender, []).append(message)

    def _hold_election(self, election: Election, now: float) -> None:
        state, mesh, node, me = self.state, self.state.mesh, self.state.node, self.shard.index
        election.advance(mesh, self.shard.agents)
        if (census := election.census) is None:
            return
        tree, node.neighbours = node.tree, mesh.usable
        tree.build(*census.place_of(me, mesh.usable))
        if schedule_of(self.shard.options.method) == "sweeps":
            mesh.watch(tree.neighbours, now)
        if tree.is_root:
            node.progress.notes.append(TreeBuilt(census.members))
            state.supervisor = Supervisor.appoint(node, census, now)

    def _run_collectives(self, now: float) -> None:
        """Go on until there is something to wait for. The root begins at most one turn in a step."""
        supervisor, node, tree = self.state.supervisor, self.state.node, self.state.node.tree
        if supervisor is not None and self._collective is None and supervisor.due(node) <= now:
            self._collective = supervisor.turn(node)
        while self._collective is not None or (tree.parent is not None and tree.inbox.get(tree.parent)):
            self._collective = self._collective or self._answer_call()
            try:
                next(self._collective)
                break
            except StopIteration:
                self._collective = None
        for to, message in tree.outbox:
            self.state.mesh.post(to, message)
        tree.outbox.clear()

    def _answer_call(self) -> Collective[None]:
        node = self.state.node
        assert node.tree.parent is not None
        yield from node.call((yield from node.tree.receive(node.tree.parent, Call)))

    def leave(self, now: float) -> None:
        """From here on the agent only says goodbye."""
        self.state.leaving_until, self.state.wake_at, self._collective = now + self.shard.timing.suspect, now, None
        for link in self.state.mesh.links.values():
            link.left = False

    def _say_goodbye(self, now: float, inbox: Sequence[Incoming], until: float) -> list[Outgoing]:
        state, timing = self.state, self.shard.timing
        again = state.wake_at <= now < until
        if state.wake_at <= now:
            state.wake_at = now + min(timing.answer, timing.suspect / GOODBYES) if again else inf
        return state.mesh.say_goodbye(inbox, now, again)

    @property
    def phase(self) -> Phase:
        return self.state.node.phase

    def take_notes(self) -> list[Note]:
        notes, self.state.node.progress.notes = self.state.node.progress.notes, []
        return notes

    def awaited(self) -> list[int]:
        """The neighbours that this agent is waiting for."""
        state, tree, schedule = self.state, self.state.node.tree, self.state.node.schedule
        down = [m for m, link in state.mesh.links.items() if link.down and not link.left]
        waits = [] if tree.waiting_for is None else [tree.waiting_for]
        waits += schedule.missing() if isinstance(schedule, Lockstep) else []
        return waits or (state.election.awaited if state.election else []) + down

    def memory(self) -> Memory:
        node, progress = self.state.node, self.state.node.progress
        counts = progress.skipped, progress.extra_steps
        return Memory(
            progress.rounds, node.agreed, node.estimate(), node.random_starts, node.choices, node.level, *counts
        )

    @property
    def between_turns(self) -> bool:
        """Only then is all of the agent's state in `save_state`."""
        return self._collective is None

    def save_state(self) -> object:
        assert self.between_turns
        return [save(self.state.node.choices), save(self.state, given=self.local)]

    def load_state(self, content: Any) -> None:
        # The rows first, since loading the rest derives things from them.
        if choices := load(content[0]):
            adopt(self.state.node, choices)
        self.state = load(content[1], given=self.local)
