"""No barrier and no resends: an agent steps whenever a message has come, or none has for a while."""

from collections.abc import Sequence
from math import inf
from typing import Any

from agents.algorithms.base import Algorithm
from agents.messages import Envelope, Message
from agents.network.link import LEAST_TRIES, MOST_BACKOFFS
from agents.network.mesh import Mesh
from agents.saving import saved
from agents.schedules.base import AlgorithmSchedule, Progress
from agents.types import Array

BACKOFF = 1.5
"""Each step without news waits this much longer than the last, since such steps gain little and use up rounds."""
HELD_UP_AFTER = 2
"""More steps than this without news are more than loss explains: the neighbours have probably paused."""


@saved
class Asynchronous(AlgorithmSchedule):
    lockstep = False

    def __init__(self, algorithm: Algorithm[Any], progress: Progress, neighbours: Sequence[int]) -> None:
        super().__init__(algorithm, progress, neighbours)
        self.unread: dict[int, Message] = {}
        self.newest: dict[int, int] = {}
        """The number of each neighbour's newest message."""
        self.heard_at = dict.fromkeys(algorithm.local.shard.senders or neighbours, progress.rounds)
        """This agent's round when that came."""
        self.sent, self.quiet_steps, self.wake_at = 0, 0, 0.0
        self.has_news = True

    def receive(self, sender: int, envelope: Envelope) -> str | None:
        if envelope.number <= self.newest.get(sender, -1) or envelope.rank != self.rank:
            return "stale"
        if (content := self._content(sender, envelope)) is None:
            return "stale"
        self.unread[sender], self.newest[sender] = content, envelope.number
        self.heard_at[sender], self.has_news, self.quiet_steps = self.progress.rounds, True, 0
        return None

    def _too_far_ahead(self) -> bool:
        bound, rounds = self.progress.options.max_staleness, self.progress.rounds
        senders = self.algorithm.local.shard.senders or self.neighbours
        return bound is not None and any(rounds - self.heard_at.get(m, rounds) >= bound for m in senders)

    def due(self) -> float:
        if self.steps_left:
            return 0.0
        if self.progress.paused:
            return inf
        return 0.0 if (self.has_news or not self.possible) and not self._too_far_ahead() else self.wake_at

    def held_up(self) -> bool:
        return self.quiet_steps > HELD_UP_AFTER and bool(self.newest)

    def step(self, now: float, mesh: Mesh) -> None:
        if not self.steps_left:
            blocked = self._too_far_ahead()
            self.quiet_steps += blocked or not self.has_news
            # A blocked agent only repeats itself, since its neighbour may be waiting for a message that was lost.
            if not blocked:
                received, self.unread, self.has_news = self.unread, {}, False
                self._update(received)
        ends_round = self.steps_left > 0
        if ends_round and not self._spend_step():
            return
        patience = mesh.patience()
        longest = max(patience, mesh.timing.suspect / LEAST_TRIES)
        self.wake_at = now + min(patience * BACKOFF ** min(self.quiet_steps, MOST_BACKOFFS), longest)
        if (changes := self.progress.options.changes).any:
            self._look_around(int(now / changes.round_seconds))
        self.sent, rank = self.sent + 1, self.rank
        messages = self._outgoing()
        self.progress.skipped += ends_round and messages is None
        for to, message in (messages or {}).items():
            mesh.post(to, Envelope(self.sent, rank, message), reliable=False)

    def grow(self, columns: Array) -> None:
        super().grow(columns)
        self.unread, self.has_news = {}, True
