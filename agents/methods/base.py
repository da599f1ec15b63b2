"""What a method must provide. Scale, stopping, rank growth, resends and checkpoints come with the agent."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

from agents.net.mesh import Letter
from agents.node import Iterate, Node
from agents.sums.stage import Procedure
from agents.sums.survey import Survey
from agents.types import Array, Body


class Method(ABC):
    """Subclasses are `@saved` dataclasses. They step while `node.state.rounds < node.state.limit`."""

    lockstep: ClassVar[bool]
    """True if all agents take the same number of steps, so that the root can name a round to meet at."""

    @classmethod
    def plan(cls, node: Node, survey: Survey) -> Procedure[Body]:
        """At the root, once an epoch: shared parameters for `start`. It may make passes of its own."""
        yield from ()
        return {}

    @classmethod
    @abstractmethod
    def start(cls, node: Node, plan: Body, Q: Array, warm: bool) -> Self:
        """Q is the same everywhere: random, or if `warm` the agreed estimate, whose A is in `node.work`.

        After a change in the network, `node.state.method` is still this agent's earlier state, if it has one.
        """

    @abstractmethod
    def receive(self, node: Node, sender: int, content: Body) -> str | None:
        """Take a neighbour's letter, or return why it was dropped: "stale" or "malformed"."""

    @abstractmethod
    def due(self, node: Node) -> float:
        """When `step` is next wanted: 0 for at once, infinity to wait for a letter."""

    @abstractmethod
    def step(self, node: Node, now: float, patience: float) -> list[Letter]:
        """Call `node.count_round` per update. `patience` is how long a neighbour's answer should take at most."""

    @abstractmethod
    def iterate(self, node: Node) -> Iterate:
        """This agent's present estimate."""

    @abstractmethod
    def grow(self, node: Node, columns: Array) -> None:
        """Add these columns to Q. All agents do so while none is stepping."""

    def stiffen(self, node: Node) -> None:  # noqa: B027 (optional)
        """The agents circle without agreeing on Q, as they can on a non-convex problem. Pull them together harder."""

    def held_up(self) -> bool:
        """True if this agent cannot step until the others are allowed more steps."""
        return False
