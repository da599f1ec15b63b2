"""`Method`, the earlier interface for plug-ins, in which a method is its own schedule. New code uses `Algorithm`."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from agents.messages import Envelope, Message
from agents.model.linear import narrowed, squared
from agents.model.local import Local
from agents.model.problem import Iterate, Lambdas, Setup, Survey
from agents.network.mesh import Mesh
from agents.saving import saved
from agents.schedules.base import Progress, Schedule
from agents.types import Array, Matrix

_ARRAY = "\0array"


class Letter(NamedTuple):
    """Something to send to one neighbour, or to all (`to` is None)."""

    to: int | None
    content: Any
    reliable: bool = True


class Method(ABC):
    """Subclasses are `@saved` dataclasses. They step while `node.state.rounds < node.state.limit`.

    The hooks are those of `Schedule`. `plan` is a generator, run at the root, whose result every `start` gets.
    """

    lockstep: ClassVar[bool]
    problems: ClassVar = ("anomalies", "rpca", "completion", "lasso")

    @classmethod
    def plan(cls, node: "MethodNode", survey: Survey) -> Generator[Any, Any, Any]:
        yield from ()
        return {}

    @classmethod
    @abstractmethod
    def start(cls, node: "MethodNode", plan: Any, Q: Array, warm: bool) -> Self: ...
    @abstractmethod
    def receive(self, node: "MethodNode", sender: int, content: Any) -> str | None: ...
    @abstractmethod
    def due(self, node: "MethodNode") -> float: ...
    @abstractmethod
    def step(self, node: "MethodNode", now: float, patience: float) -> list[Letter]: ...
    @abstractmethod
    def iterate(self, node: "MethodNode") -> Iterate: ...
    @abstractmethod
    def grow(self, node: "MethodNode", columns: Array) -> None: ...
    def stiffen(self, node: "MethodNode") -> None: ...  # noqa: B027 (optional)

    def held_up(self) -> bool:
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


@saved
class MethodNode:
    """The `node` that a method's hooks get. It is its own `state`."""

    def __init__(self, local: Local, progress: Progress, lambdas: Lambdas, single: bool, near: Sequence[int]) -> None:
        self.local, self.progress, self.agreement, self.single = local, progress, lambdas, single
        self.neighbours = list(near)
        self.method: Method | None = None
        self.first: Iterate | None = None

    def __getattr__(self, name: str) -> Any:
        if name in ("shard", "options", "rows", "columns", "penalty"):
            return getattr(self.local, name)
        if name in ("rounds", "limit"):
            return getattr(self.progress, name)
        if name in ("work", "layout") and (first := self.first):
            RA, rows = self.local.route(first.A, first.flows), {"span": first.flows, "home": first.flows}
            return SimpleNamespace(L=first.L, Q=first.Q, A=first.A, guests=first.A[:0], RA=RA, **rows)
        if name == "state":
            return self
        raise AttributeError(f"a method's node has no {name!r}")

    def narrow(self, M: Array) -> Array:
        return narrowed(M, self.single)

    def count_round(self) -> bool:
        return self.progress.count_round()

    def sample(self, iterate: Iterate, E: Matrix, with_Q: bool = True) -> None:
        self.progress.sample(iterate, squared(E), self.single, with_Q)


def plan_of(method: type[Method], node: MethodNode, survey: Survey) -> Untyped:
    try:
        next(method.plan(node, survey))
    except StopIteration as finished:
        return Untyped.of(finished.value)
    raise TypeError(f"{method.__name__}.plan must return its result without yielding anything")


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
        return self.method.receive(self.node, sender, letter.filled(letter.structure))

    def due(self) -> float:
        return self.method.due(self.node)

    def step(self, now: float, mesh: Mesh) -> None:
        for to, content, reliable in self.method.step(self.node, now, mesh.patience()):
            mesh.post(to, Envelope(0, 0, Untyped.of(content)), reliable)

    def iterate(self) -> Iterate:
        return self.method.iterate(self.node)

    def grow(self, columns: Array) -> None:
        self.method.grow(self.node, columns)

    def stiffen(self) -> None:
        self.method.stiffen(self.node)

    def held_up(self) -> bool:
        return self.method.held_up()
