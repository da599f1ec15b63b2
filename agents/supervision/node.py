"""An agent as supervision sees it, and the root's way of making all agents do something."""

from typing import Generic, TypeVar

from agents.algorithms.tree import TreeAlgorithm
from agents.messages import Message
from agents.model.entries import AllEntries
from agents.model.findings import Answer
from agents.model.local import Local
from agents.model.problem import Choices, Iterate, Lambdas, Survey
from agents.network.collectives import Collective, Tree
from agents.notes import Announcement, ExtraRound, Phase, phase_of
from agents.saving import saved
from agents.schedules.base import Progress, Schedule

R = TypeVar("R")


@saved
class Node:
    """A new one stands alone, as the root of a tree of one."""

    survey: Survey
    entries: AllEntries
    """This agent's rows of A in the tree. Both are set by each epoch's survey."""

    def __init__(self, local: Local) -> None:
        self.local, self.tree, self.progress = local, Tree(), Progress(local.options)
        self.neighbours: list[int] = []
        self.choices: Choices | None = None
        self.agreed: Lambdas | None = None
        self.single = False
        """Whether bulk messages are float32."""
        self.schedule: Schedule | None = None
        """Of a neighbour-to-neighbour algorithm."""
        self.tree_algorithm: TreeAlgorithm | None = None
        """The run's method, or else a copy of the method's estimate that serves tuning or the proof."""
        self.remembered: Iterate | None = None
        """The estimate from before this epoch, or from a checkpoint."""
        self.level: float | None = None
        """Of the continuation: the multiple of the agreed lambdas at which the estimate was last swept."""
        self.random_starts = 0
        """How many randomised estimates of a norm the run has made. It seeds the next."""
        self.answer: Answer | None = None
        """From when it is found until it is handed in."""
        self.phase: Phase = "solving"
        self.phase_is_new = False

    @property
    def lambdas(self) -> Lambdas:
        assert self.agreed is not None
        return self.agreed

    @property
    def sweeps(self) -> TreeAlgorithm:
        assert self.tree_algorithm is not None
        return self.tree_algorithm

    def estimate(self) -> Iterate | None:
        """The best at hand. Once a neighbour-to-neighbour algorithm has started, that is its own."""
        if self.schedule is not None:
            return self.schedule.iterate()
        return self.remembered if self.tree_algorithm is None else self.tree_algorithm.iterate(ghosts=True)

    def announce(self, announcement: Announcement) -> None:
        """At the root: tell the trace what it does from now on."""
        phase = phase_of(announcement.activity)
        self.phase, self.phase_is_new = phase, self.phase_is_new or phase != self.phase
        self.progress.notes.append(announcement)

    def spend_round(self) -> None:
        if self.tree.is_root:
            self.progress.notes.append(ExtraRound(self.phase))

    def call(self, call: "Call[R]") -> Collective[R]:
        """Pass the call on to the children, and take part in it."""
        if self.phase_is_new:
            self.phase_is_new = False
            self.tree.send_down(EnterPhase(self.phase))
        return self.tree.send_down(call).run(self)


class Call(Message, Generic[R]):
    def run(self, node: Node) -> Collective[R]:
        """Every agent runs this. Only the root's result is used."""
        raise NotImplementedError


class EnterPhase(Call[None]):
    """It serves only to count what each agent sends towards the right phase."""

    phase: Phase

    def run(self, node: Node) -> Collective[None]:
        node.phase = self.phase
        yield from ()
