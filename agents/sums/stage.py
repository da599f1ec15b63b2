"""A pass over the tree: the root's call goes down, and the replies are combined on the way up.

The root's procedures are generators that yield calls and are sent replies. They are short-lived: all that must
outlast one turn is in `@saved` dataclasses, and a checkpoint is taken only between turns.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from agents.node import Node
from agents.saving import saved
from agents.types import Array, Body

T = TypeVar("T")
Up = Callable[[Node, Body, list[Body]], Body]
"""The agent's reply, from the call's arguments and its children's replies in a fixed order."""
Down = Callable[[Node, Body], list[Body] | None]
"""Acts as the call passes. It may return the arguments for each child, if they differ from its own."""


@dataclass(frozen=True)
class Stage:
    name: str
    up: Up
    down: Down | None
    ready: Callable[[Node, Body], bool] | None

    def __call__(self, **arguments: object) -> "Request":
        return self.name, arguments


Request = tuple[str, Body]
Procedure = Generator[list[Request], list[Body], T]
STAGES: dict[str, Stage] = {}


def stage(down: Down | None = None, ready: Callable[[Node, Body], bool] | None = None) -> Callable[[Up], Stage]:
    def register(up: Up) -> Stage:
        STAGES[up.__name__] = Stage(up.__name__, up, down, ready)
        return STAGES[up.__name__]

    return register


def ask(request: Request) -> Procedure[Body]:
    """A pass with a single stage."""
    return (yield [request])[0]


def total(own: Body, replies: list[Body]) -> Body:
    """Add the children's entries to this agent's own, which it may overwrite."""
    for reply in replies:
        for key in own:
            own[key] += reply[key]
    return own


def climb(node: Node, own: Array, shares: list[Array]) -> tuple[Array, Array]:
    """Add the children's rows into `own`, (span, ...); return the home rows' totals and the guests' partial sums."""
    for places, share in zip(node.layout.below, shares, strict=True):
        if len(places):
            own[places] += share
    split = len(node.layout.home)
    return own[:split], own[split:]


def descend_A(node: Node, arguments: Body) -> list[Body] | None:
    """Take the guest rows of A from the parent, and give each child its own."""
    if node.shard.R is None:
        return None
    work = node.work
    if "A" in arguments:
        work.guests = arguments["A"]
    if not node.layout.below:
        return None
    span = np.concatenate([work.A, work.guests])
    return [{**arguments, "A": span[places]} for places in node.layout.below]


@saved
@dataclass
class Pass:
    """A call that this agent has passed on and not yet answered."""

    requests: list[Request]
    awaited: list[int]
    replies: dict[int, list[Body]] = field(default_factory=dict)

    def forward(self, node: Node) -> list[list[Request]]:
        """The call for each child."""
        calls: list[list[Request]] = [[] for _ in self.awaited]
        for name, arguments in self.requests:
            down = STAGES[name].down
            parts = down(node, arguments) if down else None
            for place, call in enumerate(calls):
                call.append((name, parts[place] if parts else arguments))
        return calls

    def complete(self, node: Node) -> bool:
        if len(self.replies) < len(self.awaited):
            return False
        return all((ready := STAGES[name].ready) is None or ready(node, arguments) for name, arguments in self.requests)

    def answer(self, node: Node) -> list[Body]:
        return [
            STAGES[name].up(node, arguments, [self.replies[child][place] for child in self.awaited])
            for place, (name, arguments) in enumerate(self.requests)
        ]
