"""The one interface between an agent's task and either transport. Agents are numbered from 0; times are seconds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from numpy.typing import NDArray

T = TypeVar("T")

Body = dict[str, Any]
"""Nested dicts (string keys), lists, None, bool, int, float, str, bytes and numpy arrays. Tuples arrive as lists."""


@dataclass(slots=True)
class Frame:
    """What agents send. Its arrays are already set apart, which makes it much quicker to encode than a `Body`."""

    values: object
    """As in a `Body`, but with no arrays."""
    arrays: Sequence[NDArray[Any]]


Content = Body | Frame

Incoming = tuple[int, Content]
"""The sender, and what it sent. Arrays are read-only."""

Outgoing = tuple[tuple[int, ...], Content]
"""The receivers (one neighbour, or several at the cost of one publication), and what to send."""


class Port(Protocol):
    """One agent's connection to its neighbours."""

    def now(self) -> float:
        """Time since the run began: simulated on `virtual`, wall-clock on `mqtt`."""

    async def receive(self, deadline: float) -> list[Incoming]:
        """Wait until the last step is over, then until a message or `deadline`; return all that has arrived."""

    def wake(self) -> None:
        """End a `receive` that is waiting, as soon as a message would. For news from outside the network."""

    async def compute(self, step: Callable[[], T]) -> T:
        """Run one step: inline, or in a thread where it would otherwise starve a connection."""

    def send(self, outbox: Sequence[Outgoing], worked: bool) -> None:
        """Encode and send at once. A step that `worked` takes the agent's step time; bookkeeping takes none."""
