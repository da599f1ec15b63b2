"""What all schedules share: the count of rounds, the samples for the trace, and the way that an agent drives one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from agents.algorithms.base import Algorithm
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
    def __init__(self, algorithm: Algorithm[Any], progress: Progress, neighbours: Sequence[int]) -> None:
        self.algorithm, self.progress = algorithm, progress
        self.neighbours = list(neighbours)
        """Those of the next round. They may be replaced between two rounds, and the algorithm goes on."""
        self.possible = list(neighbours)
        """Those that can be neighbours at all, on a network that changes."""
        self.channels: dict[int | None, Channel] = {}
        self.has_updated = False
        self._require_savable()

    @cached_property
    def world(self) -> World:
        local = self.algorithm.local
        return World(local.options.changes, local.shard.agents, local.options.seed)

    def _look_around(self, round: int) -> None:
        if self.progress.options.changes.any:
            self.neighbours = self.world.neighbours(self.algorithm.local.index, self.possible, round)

    def _channel(self, other: int | None) -> Channel:
        if other not in self.channels:
            self.channels[other] = Channel(self.progress.options.compression, reliable=self.lockstep)
        return self.channels[other]

    def _content(self, sender: int, envelope: Envelope) -> Message | None:
        """None if it is compressed, and cannot be expanded."""
        content = envelope.content
        return self._channel(sender).expand(content) if isinstance(content, Compressed) else content

    def _outgoing(self) -> Mapping[int, Message] | Mapping[None, Message]:
        """By receiver, where None stands for all."""
        options = self.progress.options
        messages: Mapping[Any, Message] = self._checked(self.algorithm.send(self.neighbours.copy()))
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
        algorithm = self.algorithm
        algorithm.update(received)
        if not self.has_updated:
            self.has_updated = True
            self._require_savable()
        if self.progress.count_round():
            iterate = algorithm.iterate()
            self.progress.sample(iterate, squared(algorithm.local.residual(iterate)), algorithm.setup.single)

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
            f"or a dict with one for each of the neighbours {self.neighbours}"
        )
