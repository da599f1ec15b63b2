"""How long to wait for the last readings of a slot. The members are a host's rows, or the agents of a tree.

The wait begins once more than half of the live members have reached the slot. So neither members that have gone quiet
nor one whose clock runs ahead can decide when the others are late.
"""

from collections import deque
from math import inf

import numpy as np

from agents.types import Indices


class Deadline:
    def __init__(self, members: int, wait: float, start: int) -> None:
        self.wait, self.frontier, self._overdue = wait, start, start
        self._reached, self._moved_at = np.full(members, start), np.full(members, -inf)
        self._marks: deque[tuple[int, float]] = deque()
        """Rising: the slots before the first number are overdue at the time that is the second."""

    def grow(self, members: int) -> None:
        more = 0, members - len(self._reached)
        self._reached, self._moved_at = np.pad(self._reached, more), np.pad(self._moved_at, more, constant_values=-inf)

    def take(self, reached: Indices, now: float) -> None:
        """Each member has delivered its slots before `reached`."""
        if not (moved := reached > self._reached).any():
            return
        self._reached, self._moved_at[moved] = np.maximum(reached, self._reached), now
        live = np.sort(self._reached[self._moved_at >= now - self.wait])
        self.frontier, due = int(live[(len(live) - 1) // 2]), now + self.wait
        while self._marks and self._marks[-1][0] >= self.frontier:
            due = self._marks.pop()[1]
        if self.frontier > self._overdue:
            self._marks.append((self.frontier, due))

    def overdue(self, now: float) -> int:
        """The slots before this one have been waited for long enough."""
        while self._marks and self._marks[0][1] <= now:
            self._overdue = self._marks.popleft()[0]
        return self._overdue

    def frontier_before(self, seconds: float, now: float) -> int:
        """Where the frontier has been for at least so long."""
        due = now + (self.wait - seconds)
        return next((slot for slot, at in reversed(self._marks) if at <= due), self._overdue)

    @property
    def next_at(self) -> float:
        return self._marks[0][1] if self._marks else inf
