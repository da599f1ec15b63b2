"""What a neighbour-to-neighbour algorithm provides: its own state, what it sends, and how it updates.

Waiting, resending, counting rounds, sampling, checkpoints and stopping are done around it.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from enum import Enum
from typing import ClassVar, Final, Generic, Literal, Self, TypeVar

import numpy as np

from agents.messages import Message
from agents.model.local import Local
from agents.model.problem import Iterate, Setup
from agents.saving import saved
from agents.types import Array

M = TypeVar("M", bound=Message)


@saved
class Skip(Enum):
    SKIP = "skip"


SKIP: Final = Skip.SKIP
"""What `send` returns for a round with no exchange. In lockstep, all agents must skip the same rounds."""


class Algorithm(ABC, Generic[M]):
    """Keep the estimate in `L`, `Q` and `A`. Other state goes in attributes, and caches in a `cached_property`."""

    schedule: ClassVar[Literal["lockstep", "asynchronous"]] = "lockstep"
    """In lockstep, each `send` is followed by an `update` with every neighbour's message of that round.

    Asynchronously, `update` gets the newest message of each neighbour that has written since the last, which may be
    none of them. Then comes a `send`. A message that is lost stays lost.
    """
    keeps: ClassVar[Literal["all", "own"]] = "all"
    """Which rows of A an agent keeps where there is an R: all, or those of `setup.keepers`. They are `flows`."""
    problems: ClassVar[tuple[str, ...]] = ("anomalies", "rpca", "completion", "lasso")
    """Any other is refused before the run."""
    needs_fixed_graph: ClassVar[bool] = False
    """If so, links that come and go, and agents that move, are refused too."""
    allows_directed: ClassVar[bool] = False
    """If so, links may be one-way: `send` is given those that it can write to, and `update` hears from others."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        saved(cls)

    def __init__(self, local: Local, setup: Setup, first: Iterate, neighbours: Sequence[int]) -> None:
        self.local, self.setup, self.survey = local, setup, setup.survey
        self.lambda_nuclear, self.lambda_l1 = setup.lambdas.lambda_nuclear, setup.lambdas.lambda_l1
        self.L, self.Q, self.flows, self.A = first.L, first.Q, first.flows, first.A
        self.start(neighbours)

    @abstractmethod
    def start(self, neighbours: Sequence[int]) -> None:
        """Set up the rest of the state. After a change in the network, L, Q and A are the estimate so far."""

    @abstractmethod
    def send(self, neighbours: Sequence[int]) -> M | Mapping[int, M] | Skip:
        """One message for all of this round's neighbours, or one for each. They need not be the last round's."""

    @abstractmethod
    def update(self, received: Mapping[int, M]) -> None:
        """One step. The messages' arrays are read-only."""

    def sent_as(self, message: M, to: int | None) -> None:
        """Under compression in lockstep: what a neighbour, or all of them, will get in place of what `send` gave."""

    def iterate(self) -> Iterate:
        return Iterate(self.L, self.Q, self.flows, self.A)

    def grow(self, columns: Array) -> None:
        """Add these columns to Q. All agents do so between the same two steps."""
        rows, self.Q = self.local.rows, np.hstack([self.Q, columns])
        self.L = rows.solve_L(rows.target(self.local.route(self.A, self.flows)), self.Q, self.lambda_nuclear)

    def stiffen(self) -> None:
        """The agents circle without agreeing on Q, as they can on a non-convex problem. Pull them together harder."""

    def inherit(self, earlier: Self) -> None:
        """Called after `start` at an agent that lived through a change in the network, with its state from before."""
