"""Rounds in lockstep: an agent sends, waits for every neighbour's message of that round, and updates."""

from collections.abc import Sequence
from math import inf
from typing import Any

from agents.algorithms.base import Algorithm
from agents.messages import Envelope, Message, with_own_arrays
from agents.network.mesh import Mesh
from agents.saving import saved
from agents.schedules.base import AlgorithmSchedule, Progress
from agents.types import Array


@saved
class Lockstep(AlgorithmSchedule):
    """The links resend and keep the order, so the iterates are those of a network without faults."""

    lockstep = True
    reliable = True

    def __init__(self, algorithm: Algorithm[Any], progress: Progress, neighbours: Sequence[int]) -> None:
        super().__init__(algorithm, progress, neighbours)
        self.queues: dict[int, list[Envelope]] = {}
        self.awaited: list[int] | None = None
        """Whose messages this round needs, once its own have gone."""
        self.skipping = False
        self.give_up_at = inf

    def receive(self, sender: int, envelope: Envelope) -> str | None:
        if (content := self._content(sender, envelope)) is None:
            return "malformed"
        self.queues.setdefault(sender, []).append(Envelope(envelope.number, envelope.rank, content))
        return None

    def missing(self) -> list[int]:
        return [m for m in self.awaited or () if not self.queues.get(m)]

    def due(self) -> float:
        if self.steps_left:
            return 0.0
        return inf if self.progress.paused else self.give_up_at if self.missing() else 0.0

    def step(self, now: float, mesh: Mesh) -> None:
        if self.awaited is not None:
            self._require_same_skips(self.awaited, mesh)
            self._update(self._take(self.awaited))
            self.awaited = None
        if self.steps_left:
            if not self._spend_step():
                return
            self.progress.skipped += self.skipping
        self._look_around(self.progress.rounds)
        if self.progress.paused:
            return
        messages = self._outgoing()
        self.skipping = messages is None
        self.awaited = [] if self.skipping else self._senders(self.progress.rounds)
        for to, message in (messages or {}).items():
            # It may be sent again long after the algorithm has written over the arrays that it gave.
            envelope = Envelope(self.progress.rounds, self.rank, with_own_arrays(message))
            if to is None and self.neighbours != mesh.usable:
                for m in self.neighbours:
                    mesh.post(m, envelope, self.reliable)
            else:
                mesh.post(to, envelope, self.reliable)

    def _require_same_skips(self, senders: list[int], mesh: Mesh) -> None:
        """Under an observer, agents that have begun a new epoch may also differ in their counts of rounds."""
        progress = self.progress
        if progress.skipped and self.reliable and (progress.options.supervision == "network" or not mesh.epoch[0]):
            for m in senders:
                if (number := self.queues[m][0].number) < progress.rounds:
                    raise ValueError(
                        f"{type(self.algorithm).__name__}.send skipped round {number + 1} at agent {mesh.index}, but "
                        f"not at its neighbour {m}. Draw the coin from a generator that every agent seeds alike"
                    )

    def _take(self, senders: list[int]) -> dict[int, Message]:
        envelopes = {m: self.queues[m].pop(0) for m in senders}
        # With no root to tell it, an agent that has restarted learns the count of rounds from its neighbours.
        self.progress.rounds = max([self.progress.rounds, *(envelope.number for envelope in envelopes.values())])
        return {m: envelope.content for m, envelope in envelopes.items()}


@saved
class StaleLockstep(Lockstep):
    """`solver.reuse_stale`: nothing is resent. In place of a message that is late, the sender's last one is used."""

    reliable = False

    def receive(self, sender: int, envelope: Envelope) -> str | None:
        return super().receive(sender, envelope) if envelope.rank == self.rank else "stale"

    def missing(self) -> list[int]:
        rounds = self.progress.rounds
        return [m for m in self.awaited or () if all(each.number != rounds for each in self.queues.get(m, ()))]

    def step(self, now: float, mesh: Mesh) -> None:
        super().step(now, mesh)
        self.give_up_at = now + mesh.patience()

    def _take(self, senders: list[int]) -> dict[int, Message]:
        received, rounds = {}, self.progress.rounds
        for m in senders:
            if past := [each for each in self.queues.get(m, ()) if each.number <= rounds]:
                latest = max(past, key=lambda envelope: envelope.number)
                received[m], self.queues[m] = latest.content, [e for e in self.queues[m] if e.number >= latest.number]
        return received

    def grow(self, columns: Array) -> None:
        super().grow(columns)
        self.queues = {}
