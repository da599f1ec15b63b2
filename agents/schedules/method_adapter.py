"""`Method`, the earlier interface for plug-ins, in which a method is its own schedule. New code uses `Algorithm`."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from agents.messages import Envelope, Message, with_own_arrays
from agents.model.problem import Iterate, Setup, Survey
from agents.network.mesh import Mesh
from agents.saving import saved
from agents.schedules.base import Schedule
from agents.schedules.method_node import MethodNode
from agents.types import Array

_ARRAY = "\0array"


@saved
class Letter(NamedTuple):
    """Something to send to one neighbour, or to all (`to` is None)."""

    to: int | None
    content: Any
    reliable: bool = True


class Method(ABC):
    """Subclasses are `@saved` dataclasses. They step while `node.state.rounds < node.state.limit`.

    `plan` is a generator, run at the root, whose result every `start` gets.
    """

    lockstep: ClassVar[bool]
    """True if all agents take the same number of steps, so that the root can name a round to meet at."""
    problems: ClassVar = ("anomalies", "rpca", "completion", "lasso")
    saves_base_types: ClassVar = True
    """A subclass of dict, tuple or the like that cannot be rebuilt is saved as its base. Methods may rely on that."""

    @classmethod
    def plan(cls, node: MethodNode, survey: Survey) -> Generator[Any, Any, Any]:
        yield from ()
        return {}

    @classmethod
    @abstractmethod
    def start(cls, node: MethodNode, plan: Any, Q: Array, warm: bool) -> Self:
        """Q is the same everywhere: random, or if `warm` the agreed estimate, whose A is in `node.work`.

        After a change in the network, `node.state.method` is still this agent's earlier state, if it has one.
        """

    @abstractmethod
    def receive(self, node: MethodNode, sender: int, content: Any) -> str | None:
        """Take a neighbour's letter, or return why it was dropped: "stale" or "malformed"."""

    @abstractmethod
    def due(self, node: MethodNode) -> float:
        """When `step` is next wanted: 0 for at once, infinity to wait for a letter."""

    @abstractmethod
    def step(self, node: MethodNode, now: float, patience: float) -> list[Letter]:
        """Call `node.count_round` for each update. `patience` is the longest that a neighbour's answer should take."""

    @abstractmethod
    def iterate(self, node: MethodNode) -> Iterate:
        """This agent's present estimate."""

    @abstractmethod
    def grow(self, node: MethodNode, columns: Array) -> None:
        """Add these columns to Q. All agents do so while none is stepping."""

    def stiffen(self, node: MethodNode) -> None:  # noqa: B027 (optional)
        """The agents circle without agreeing on Q. Pull them together harder."""

    def held_up(self) -> bool:
        """True if this agent cannot step until the others are allowed more steps."""
        return False


class Untyped(Message):
    """Nested dicts and lists, with their arrays set aside."""

    structure: object
    arrays: tuple[NDArray[Any], ...]

    @classmethod
    def of(cls, content: object) -> Self:
        arrays: list[NDArray[Any]] = []

        def without_arrays(value: object) -> object:
            if isinstance(value, np.ndarray):
                arrays.append(value)
                return {_ARRAY: len(arrays) - 1}
            if isinstance(value, dict):
                return {key: without_arrays(item) for key, item in value.items()}
            return [without_arrays(item) for item in value] if isinstance(value, list | tuple) else value

        return cls(without_arrays(content), tuple(arrays))

    def filled(self, value: object) -> Any:
        if isinstance(value, dict):
            return self.arrays[value[_ARRAY]] if _ARRAY in value else {k: self.filled(v) for k, v in value.items()}
        return [self.filled(item) for item in value] if isinstance(value, list) else value


def plan_of(method: type[Method], node: MethodNode, survey: Survey) -> Untyped:
    try:
        next(method.plan(node, survey))
    except StopIteration as finished:
        return Untyped.of(finished.value)
    raise TypeError(
        f"{method.__name__}.plan cannot make passes over the tree. Compute its result from `survey`, without yielding"
    )


@saved
class MethodAdapter(Schedule):
    def __init__(self, kind: type[Method], node: MethodNode, setup: Setup) -> None:
        assert isinstance(setup.plan, Untyped)
        self.node, self.lockstep = node, kind.lockstep
        self.method = node.method = kind.start(node, setup.plan.filled(setup.plan.structure), setup.Q, setup.warm)

    def receive(self, sender: int, envelope: Envelope) -> str | None:
        letter = envelope.content
        if not isinstance(letter, Untyped):
            return "malformed"
        self.node.catch_up(envelope.number)
        return self.method.receive(self.node, sender, letter.filled(letter.structure))

    def due(self) -> float:
        return self.method.due(self.node)

    def step(self, now: float, mesh: Mesh) -> None:
        for to, content, reliable in self.method.step(self.node, now, mesh.patience()):
            letter = Untyped.of(content)
            if reliable:
                letter = Untyped(letter.structure, with_own_arrays(letter.arrays))
            mesh.post(to, Envelope(self.node.first_round, 0, letter), reliable)

    def iterate(self) -> Iterate:
        return self.method.iterate(self.node)

    def grow(self, columns: Array) -> None:
        self.method.grow(self.node, columns)

    def stiffen(self) -> None:
        self.method.stiffen(self.node)

    def held_up(self) -> bool:
        return self.method.held_up()
