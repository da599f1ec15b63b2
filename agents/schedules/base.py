"""What all schedules share: the count of rounds, the samples for the trace, and the way that an agent drives one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from agents.algorithms.base import SKIP, Algorithm
from agents.messages import Envelope, Message
from agents.model.linear import narrowed, squared
from agents.model.problem import Iterate
from agents.network.mesh import Mesh
from agents.notes import Note, Part, Sample
from agents.saving import save, saved
from agents.schedules.changes import World
from agents.schedules.compression import Channel, Compressed
from agents.shard import Options
from agents.types import Array

T = TypeVar("T")

EARLY_SAMPLES = (1, 2, 4, 7)
"""The objective falls fastest in the first rounds, so the trace samples those more often."""


@saved
@dataclass
class Progress:
    options: Options
    rounds: int = 0
    limit: int = 0
    """An algorithm may step until `rounds` reaches this."""
    notes: list[Note] = field(default_factory=list)
    """For the host to take away after each step."""
    skipped: int = 0
    """Of the rounds, those with no exchange."""
    extra_steps: int = 0
    """Local steps beyond one in a round."""

    @property
    def paused(self) -> bool:
        return self.rounds >= self.limit

    def count_round(self) -> bool:
        """Count one step. True if it is one that the trace samples."""
        self.rounds += 1
        return self.rounds % self.options.sample_every == 0 or self.rounds in (*EARLY_SAMPLES, self.options.max_rounds)

    def sample(self, iterate: Iterate, squared_residual: float, single: bool, with_Q: bool = True) -> None:
        A = narrowed(iterate.A, True) if single else iterate.A.copy()
        part = Part(iterate.L.copy(), iterate.Q.copy() if with_Q else None, iterate.flows, A)
        self.notes.append(Sample(self.rounds, squared_residual, part))


class Schedule(ABC):
    """Steps one agent's algorithm, and carries its messages to and from the neighbours."""

    lockstep: bool
    """True if all agents take the same number of steps, so that the root can name a round to meet at."""

    @abstractmethod
    def receive(self, sender: int, envelope: Envelope) -> str | None:
        """Take a neighbour's message, or return why it was dropped."""

    @abstractmethod
    def due(self) -> float:
        """When `step` is next wanted: 0 for at once, infinity to wait for a message."""

    @abstractmethod
    def step(self, now: float, mesh: Mesh) -> None: ...

    @abstractmethod
    def iterate(self) -> Iterate: ...

    @abstractmethod
    def grow(self, columns: Array) -> None: ...

    @abstractmethod
    def stiffen(self) -> None: ...

    def held_up(self) -> bool:
        """True if this agent cannot step until the others are allowed more steps."""
        return False


class AlgorithmSchedule(Schedule):
    """A round takes as many of the agent's steps as the algorithm took local steps in it, and at least one.

    The arithmetic is all done in the first. In the others the agent only looks after its links, so that the time passes
    and yet nobody takes it for dead. Only then does the round count, and the next message leave.
    """

    def __init__(self, algorithm: Algorithm[Any], progress: Progress, neighbours: Sequence[int]) -> None:
        self.algorithm, self.progress = algorithm, progress
        self.neighbours = list(neighbours)
        """Those of the next round. They may be replaced between two rounds, and the algorithm goes on."""
        self.possible = list(neighbours)
        """Those that can be neighbours at all, on a network that changes."""
        self.channels: dict[int | None, Channel] = {}
        self.passes: dict[str, int] = {}
        """Over the rows, by kind, since the last update. A local step is at most one of each kind."""
        self._take_passes()
        self.steps_left = 0
        self.has_updated = False
        self._require_savable()

    @cached_property
    def world(self) -> World:
        local = self.algorithm.local
        return World(local.options.changes, local.shard.agents, local.options.seed)

    def _look_around(self, round: int) -> None:
        if self.progress.options.changes.any:
            self.neighbours = self.world.neighbours(self.algorithm.local.index, self.possible, round)

    def _senders(self, round: int) -> list[int]:
        local = self.algorithm.local
        if (senders := local.shard.senders) is None:
            return list(self.neighbours)
        return self.world.neighbours(local.index, senders, round) if local.options.changes.any else list(senders)

    def _take_passes(self) -> None:
        for kind, count in self.algorithm.local.rows.passes.items():
            self.passes[kind] = self.passes.get(kind, 0) + count

    def _counted(self, hook: Callable[[Any], T], argument: object) -> T:
        """Supervision goes over the same rows, at its own cost."""
        self.algorithm.local.rows.passes.clear()
        result = hook(argument)
        self._take_passes()
        return result

    def _channel(self, other: int | None) -> Channel:
        if other not in self.channels:
            self.channels[other] = Channel(self.progress.options.compression, reliable=self.lockstep)
        return self.channels[other]

    def _content(self, sender: int, envelope: Envelope) -> Message | None:
        """None if it is compressed, and cannot be expanded."""
        content = envelope.content
        return self._channel(sender).expand(content) if isinstance(content, Compressed) else content

    def _outgoing(self) -> Mapping[Any, Message] | None:
        """By receiver, where None stands for all. There are none if the algorithm skips the exchange."""
        options, given = self.progress.options, self._counted(self.algorithm.send, self.neighbours.copy())
        if given is SKIP:
            return None
        messages: Mapping[Any, Message] = self._checked(given)
        # Without lockstep, each neighbour has acknowledged a different message, or is there at different times.
        if None in messages and not self.lockstep and (options.compression.any or options.changes.any):
            messages = dict.fromkeys(self.neighbours, messages[None])
        if not options.compression.any:
            return messages
        compressed = {to: self._channel(to).compress(message) for to, message in messages.items()}
        for to, message in compressed.items() if self.lockstep else ():
            self.algorithm.sent_as(self._channel(to).as_received(message), to)
        return compressed

    def _require_savable(self) -> None:
        """State that no checkpoint can hold would otherwise show only when the first is due, which may be late."""
        save(self.algorithm, given=self.algorithm.local)

    def iterate(self) -> Iterate:
        return self.algorithm.iterate()

    def grow(self, columns: Array) -> None:
        self.algorithm.grow(columns)

    def stiffen(self) -> None:
        self.algorithm.stiffen()

    @property
    def rank(self) -> int:
        rank: int = self.algorithm.Q.shape[1]
        return rank

    def _update(self, received: Mapping[int, Message]) -> None:
        self._counted(self.algorithm.update, received)
        self.steps_left, self.passes = max([1, *self.passes.values()]), {}
        if not self.has_updated:
            self.has_updated = True
            self._require_savable()

    def _spend_step(self) -> bool:
        """On the round that is under way. True once it is over."""
        algorithm, progress = self.algorithm, self.progress
        self.steps_left -= 1
        if self.steps_left:
            progress.extra_steps += 1
        elif progress.count_round():
            iterate = algorithm.iterate()
            progress.sample(iterate, squared(algorithm.local.residual(iterate)), algorithm.setup.single)
        return not self.steps_left

    def _checked(self, messages: object) -> Mapping[int, Message] | Mapping[None, Message]:
        if isinstance(messages, Message):
            return {None: messages}
        if not isinstance(messages, Mapping):
            raise TypeError(self._bad_send(f"a value of type {type(messages).__name__}"))
        for to, message in messages.items():
            if to not in self.neighbours:
                raise ValueError(self._bad_send(f"a message for {to!r}, which is not a neighbour"))
            if not isinstance(message, Message):
                raise TypeError(self._bad_send(f"a value of type {type(message).__name__} for neighbour {to}"))
        if self.lockstep and len(messages) < len(self.neighbours):
            waiting = [m for m in self.neighbours if m not in messages]
            raise ValueError(self._bad_send(f"nothing for {waiting}, who in lockstep would wait for ever"))
        return messages

    def _bad_send(self, returned: str) -> str:
        return (
            f"{type(self.algorithm).__name__}.send returned {returned}. It must return a rankmesh.Message, "
            f"a dict with one for each of the neighbours {self.neighbours}, or rankmesh.SKIP"
        )
