"""Reduce and broadcast on the spanning tree.

A collective is a generator that every agent runs on its own data, as in MPI. It yields whenever it must wait for a
message, so it reads top to bottom with its intermediate results in local variables. Whatever it sends before it next
waits travels in one packet. Children are added in a fixed order, so no result depends on arrival times.

In a private run `reduce` masks what it sends (see `masked_sums`), and only the root learns a sum.

A suspended generator cannot be saved. So collectives are short, and checkpoints are taken between them.
"""

from collections.abc import Callable, Generator
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from agents.messages import Message, Sum
from agents.network.masked_sums import Attempts, Masked, MaskedSums, Scales
from agents.saving import saved
from agents.types import Array, Indices

T = TypeVar("T")
M = TypeVar("M", bound=Message)
S = TypeVar("S", bound=Sum)
Values = TypeVar("Values", bound=NDArray[Any])
Collective = Generator[None, None, T]


class Placement(Protocol):
    """Where values live: the first `homes` here, and the rest are ghosts of values that live nearer to the root."""

    homes: int
    below: list[Indices]
    """For each child, where its ghosts are among this agent's values."""


class Ghosts(Sum):
    values: NDArray[Any]


class Ready(Sum):
    pass


@saved
class Tree:
    """One agent's place in the tree. With no parent and no children, a collective never waits."""

    def __init__(self) -> None:
        self.parent: int | None = None
        self.children: list[int] = []
        self.inbox: dict[int, list[Message]] = {}
        self.outbox: list[tuple[int, Message]] = []
        self.is_built, self.reductions = False, 0
        self.is_resting = False
        """Whether a collective can go on without any message."""
        self.waiting_for: int | None = None
        self.masked_sums: MaskedSums | None = None
        """In a private run, once the agents have shared their keys."""

    def build(self, parent: int | None, children: list[int]) -> None:
        """Until then the tree only collects messages, since a call can overtake the news of who one's parent is."""
        self.parent, self.children, self.is_built = parent, children, True

    @property
    def is_root(self) -> bool:
        return self.parent is None

    @property
    def is_private(self) -> bool:
        return self.masked_sums is not None

    @property
    def neighbours(self) -> list[int]:
        return self.children if self.parent is None else [*self.children, self.parent]

    def receive(self, sender: int, kind: type[M]) -> Collective[M]:
        while not self.inbox.get(sender):
            self.waiting_for = sender
            yield
        message, self.waiting_for = self.inbox[sender].pop(0), None
        if not isinstance(message, kind):
            raise TypeError(f"agent {sender} sent {type(message).__name__} where {kind.__name__} was due")
        return message

    def rest(self) -> Collective[None]:
        """A break in a long computation, in which the agent looks after its links."""
        self.is_resting = True
        yield
        self.is_resting = False

    def send_up(self, message: Message) -> None:
        if self.parent is not None:
            self.outbox.append((self.parent, message))

    def send_down(self, message: M) -> M:
        for child in self.children:
            self.outbox.append((child, message))
        return message

    def broadcast(self, kind: type[M], make: Callable[[], M]) -> Collective[M]:
        """The root makes the message, and everyone returns it."""
        return self.send_down(make() if self.parent is None else (yield from self.receive(self.parent, kind)))

    def reduce(self, own: S) -> Collective[S]:
        """The sum over this agent's subtree, which at the root is the sum over everyone."""
        if self.masked_sums is not None and not own.is_common:
            return (yield from self._reduce_masked(Attempts(self.masked_sums, own)))
        for child in self.children:
            own += yield from self.receive(child, type(own))
        self.send_up(own)
        self.reductions += 1
        return own

    def _reduce_masked(self, attempts: Attempts[S]) -> Collective[S]:
        while attempts.stage != "done":
            attempts.begin()
            for child in self.children:
                attempts.add((yield from self.receive(child, Masked)))
            if not self.is_root:
                self.send_up(attempts.masked())
            self.reductions += attempts.stage == "terms"
            attempts.follow((yield from self.broadcast(Scales, attempts.judge)))
        return attempts.result

    def decide(self, own: S, kind: type[M], at_root: Callable[[S], M]) -> Collective[M]:
        """Reduce, and broadcast what the root makes of the sum."""
        total = yield from self.reduce(own)
        return (yield from self.broadcast(kind, lambda: at_root(total)))

    def all_reduce(self, own: S) -> Collective[S]:
        """The sum over everyone, at everyone."""
        return self.decide(own, type(own), lambda total: total)

    def barrier(self) -> Collective[None]:
        """The root goes on only once everyone has come this far."""
        yield from self.reduce(Ready())

    def reduce_to_homes(self, own: Array, placement: Placement, single: bool = False) -> Collective[Array]:
        """Add up each value at its home, and return the sums that live here. `own` is overwritten."""
        if self.is_private and (len(own) > placement.homes or any(map(len, placement.below))):
            # All that is shared lives at the root. Turned, each row gets its own scale and so keeps all its digits.
            total = (yield from self.reduce(Ghosts(own.astype(np.float32) if single else own.T))).values
            return (total.astype(np.float64) if single else total.T)[: placement.homes]
        for child, places in zip(self.children, placement.below, strict=False):
            if len(places):
                own[places] = own.take(places, axis=0) + (yield from self.receive(child, Ghosts)).values
        if len(own) > placement.homes:
            ghosts = own[placement.homes :]
            self.send_up(Ghosts(ghosts.astype(np.float32) if single else ghosts))
        return own[: placement.homes]

    def broadcast_from_homes(self, at_home: Values, placement: Placement, size: int) -> Collective[Values]:
        """All `size` of this agent's values: those at home, and then its ghosts as their homes have them."""
        values: Any = at_home
        if self.parent is not None and size > len(at_home):
            values = np.concatenate([at_home, (yield from self.receive(self.parent, Ghosts)).values])
        for child, places in zip(self.children, placement.below, strict=False):
            if len(places):
                self.outbox.append((child, Ghosts(values.take(places, axis=0))))
        result: Values = values
        return result


def alone(collective: Collective[T]) -> T:
    """Run a collective on a tree of one, where it has nobody to wait for."""
    try:
        while True:
            next(collective)
    except StopIteration as finished:
        result: T = finished.value
        return result
