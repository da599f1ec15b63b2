"""An agent that solves: a `Peer` that runs the algorithm on its schedule, and takes its part in supervision."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any

from agents.messages import Envelope, Message
from agents.model.local import Local
from agents.model.problem import Choices, Iterate, Lambdas, Setup
from agents.network.collectives import Collective
from agents.network.election import Census
from agents.network.mesh import Incoming, Outgoing
from agents.network.peer import Membership, Peer
from agents.notes import Note, Phase
from agents.saving import load, save, saved
from agents.schedules.lockstep import Lockstep
from agents.schedules.registry import schedule_of, start_schedule
from agents.shard import Shard
from agents.supervision.node import Call, Node
from agents.supervision.prepare import adopt
from agents.supervision.privacy import require_listed
from agents.supervision.supervisor import Supervisor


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
    membership: Membership
    node: Node
    supervisor: Supervisor | None


class Agent(Peer[Node]):
    def __init__(
        self,
        shard: Shard,
        now: float = 0.0,
        incarnation: int = 0,
        rejoining: bool = False,
        memory: Memory | None = None,
        setup: Setup | None = None,
    ) -> None:
        """With a `setup`, somebody else supervises: the agent builds no tree, and only runs the algorithm."""
        super().__init__(shard, node := Node(Local(shard)), now, incarnation, rejoining, elects=setup is None)
        self.setup = setup
        self.supervisor: Supervisor | None = None
        """Only the root has one."""
        if choices := (setup and setup.choices) or (memory and memory.choices):
            adopt(node, choices)
        if memory is not None:
            node.random_starts = memory.random_starts
        if memory is not None and memory.agreement is not None:
            node.progress.rounds, node.agreed, node.remembered = memory.rounds, memory.agreement, memory.iterate
            node.level = memory.level
            node.progress.skipped, node.progress.extra_steps = memory.skipped, memory.extra_steps
        if setup is not None:
            self._start_unsupervised(setup)

    def step(self, now: float, inbox: Sequence[Incoming]) -> tuple[list[Outgoing], bool]:
        outbox, worked = super().step(now, inbox)
        if self.shard.options.private:
            require_listed(outbox, self.node.tree.parent, self.node.tree.children)
        return outbox, worked

    def _note(self, *notes: Note) -> None:
        self.node.progress.notes += notes

    def _forget_epoch(self) -> None:
        node = self.node
        if self.setup is not None:
            self._start_unsupervised(self.setup)
            return
        if node.agreed is not None and node.schedule is None:
            node.remembered = node.estimate()
        node.tree_algorithm, node.progress.limit, node.phase, self.supervisor = None, 0, "solving", None

    def _start_unsupervised(self, setup: Setup) -> None:
        """With no tree to agree on a common estimate, each agent goes on from its own."""
        node, so_far = self.node, self.node.estimate()
        if so_far is not None and so_far.Q.shape == setup.Q.shape and node.progress.rounds:
            setup = replace(setup, Q=so_far.Q, warm=True)
        node.agreed, node.neighbours = setup.lambdas, self.mesh.usable
        node.progress.limit = node.local.options.max_rounds
        node.schedule = start_schedule(node.local, setup, node.progress, node.neighbours, so_far, node.schedule)

    def _join_tree(self, census: Census, now: float) -> None:
        self.node.neighbours = self.mesh.usable
        if schedule_of(self.shard.options.method) == "sweeps":
            self.mesh.watch(self.node.tree.neighbours, now)
        if self.node.tree.is_root:
            self.supervisor = Supervisor.appoint(self.node, census, now)

    def _take(self, sender: int, message: Message) -> bool:
        if type(message) is not Envelope:
            return False
        if refusal := self.node.schedule.receive(sender, message) if self.node.schedule else "stale":
            self.mesh.count(refusal)
        return True

    def _work(self, now: float) -> bool:
        schedule, tree = self.node.schedule, self.node.tree
        reductions, stepped = tree.reductions, False
        if schedule is not None and schedule.due() <= now:
            schedule.step(now, self.mesh)
            stepped = True
        self._run_collectives(now)
        if tree.is_private and self.between_turns:  # The last sum's scales then share a packet with the next call.
            self._run_collectives(now)
        return stepped or tree.reductions > reductions or tree.is_resting

    def _turn(self, now: float) -> Collective[object] | None:
        supervisor = self.supervisor
        return supervisor.turn(self.node) if supervisor is not None and supervisor.due(self.node) <= now else None

    def _answer_call(self) -> Collective[None]:
        tree = self.node.tree
        assert tree.parent is not None
        yield from self.node.call((yield from tree.receive(tree.parent, Call)))

    def _due(self, now: float) -> float:
        due = inf if self.node.schedule is None else self.node.schedule.due()
        return min(due, self.supervisor.due(self.node)) if self.supervisor is not None and self.between_turns else due

    @property
    def phase(self) -> Phase:
        return self.node.phase

    def take_notes(self) -> list[Note]:
        notes, self.node.progress.notes = self.node.progress.notes, []
        return notes

    def awaited(self) -> list[int]:
        """The neighbours that this agent is waiting for."""
        election, tree, schedule = self.membership.election, self.node.tree, self.node.schedule
        down = [m for m, link in self.mesh.links.items() if link.down and not link.left]
        waits = [] if tree.waiting_for is None else [tree.waiting_for]
        waits += schedule.missing() if isinstance(schedule, Lockstep) else []
        return waits or (election.awaited if election else []) + down

    def memory(self) -> Memory:
        node, progress = self.node, self.node.progress
        counts = progress.skipped, progress.extra_steps
        return Memory(
            progress.rounds, node.agreed, node.estimate(), node.random_starts, node.choices, node.level, *counts
        )

    def save_state(self) -> object:
        assert self.between_turns
        state = State(self.membership, self.node, self.supervisor)
        return [save(self.node.choices), save(state, given=self.node.local)]

    def load_state(self, content: Any) -> None:
        # The rows first, since loading the rest derives things from them.
        if choices := load(content[0]):
            adopt(self.node, choices)
        state = load(content[1], given=self.node.local)
        self.membership, self.node, self.supervisor = state.membership, state.node, state.supervisor
