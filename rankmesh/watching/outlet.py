"""What the two ways of telling others share: events wait in the watch's state until they have been delivered."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from rankmesh.watching.folder import State
from scenarios.store.folder import Record

MOST_WAITING = 10_000
"""While the receiver is away, older events give way, and are counted."""


class Outlet(ABC):
    def __init__(self, state: State, name: str, trouble: Callable[[str | None], None]) -> None:
        """`name` is the watch's. `trouble` hears why nothing can be delivered, and None after each delivery."""
        self._state, self._name, self._trouble, self._news = state, name, trouble, asyncio.Event()

    @abstractmethod
    def take(self, events: Sequence[Record]) -> None:
        """Before they are committed. They are sent only after that, since a commit never awaits."""

    @property
    @abstractmethod
    def waiting(self) -> int:
        """How many have not been delivered."""

    @abstractmethod
    async def deliver(self) -> None:
        """Until it is cancelled."""

    def _bound(self, waiting: list[Record]) -> None:
        if (excess := len(waiting) - MOST_WAITING) > 0:
            del waiting[:excess]
            self._state.dropped["undelivered"] = self._state.dropped.get("undelivered", 0) + excess
        self._news.set()
