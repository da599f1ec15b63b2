"""The `node` that the hooks of a `Method` plug-in get, with the names that such plug-ins were written against."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from agents.model.entries import AllEntries
from agents.model.linear import narrowed, squared
from agents.model.local import Local
from agents.model.problem import Iterate, Setup
from agents.model.routing import columns_for
from agents.saving import saved
from agents.schedules.base import Progress
from agents.types import Array, Matrix

_GONE = {
    "notes": "Report the estimate with node.sample",
    "focus": "It was the active set of `tree`. Use node.R, which has all of the agent's columns",
    "held_out": "No fold is held out while a method runs, so node.rows has every observation",
    **dict.fromkeys(("offers", "subtree"), "It served only the survey. Its result is node.layout"),
    "whole_A": "It was set only once the run had ended. Read the result's A",
}


@saved
@dataclass
class TreePlace:
    """What an agent has from the spanning tree when its algorithm starts."""

    parent: int | None
    children: list[int]
    entries: AllEntries
    snapshot: Iterate
    """The agents' mean estimate, with the rows `entries.flows` of A."""
    remembered: Iterate | None


@saved
class MethodNode:
    """It is its own `state`."""

    fold = None
    finished = False

    def __init__(
        self,
        local: Local,
        setup: Setup,
        progress: Progress,
        neighbours: Sequence[int],
        earlier: Any,
        start: TreePlace | Iterate,
    ) -> None:
        """`earlier` is the method of the last epoch. Under an observer, `start` is just this agent's first iterate."""
        self.local, self.progress, self.agreement, self.single = local, progress, setup.lambdas, setup.single
        self.neighbours, self.method = list(neighbours), earlier
        self.place = start if isinstance(start, TreePlace) else None
        self.first = start.snapshot if isinstance(start, TreePlace) else start
        self.first_round = progress.rounds if self.place is None else 0
        """The run's round at which the method's own count is 0.

        With no root to agree on a count, that is the start of the epoch. All agents then number their letters alike,
        even one that has restarted and knows of no earlier rounds.
        """

    def __getattr__(self, name: str) -> Any:
        if name in ("shard", "options", "rows", "columns", "penalty"):
            return getattr(self.local, name)
        if name == "all_rows":
            return self.local.rows
        if name in ("parent", "children"):
            if self.place is None:
                raise AttributeError(f'node.{name} needs the spanning tree. Set solver.supervision = "network"')
            return getattr(self.place, name)
        raise AttributeError(f"a method's node has no {name!r}. {_GONE.get(name, '')}".strip())

    @property
    def state(self) -> Self:
        return self

    @property
    def rounds(self) -> int:
        return self.progress.rounds - self.first_round

    @rounds.setter
    def rounds(self, count: int) -> None:
        self.progress.rounds = self.first_round + count

    @property
    def limit(self) -> int:
        return self.progress.limit - self.first_round

    def catch_up(self, first_round: int) -> None:
        """Take over a neighbour's `first_round` if it is later, so that the trace goes on counting the whole run."""
        if first_round > self.first_round:
            self.first_round, self.rounds = first_round, self.rounds

    @property
    def memory(self) -> Iterate | None:
        return self.place.remembered if self.place else None

    @cached_property
    def layout(self) -> SimpleNamespace:
        """Without a tree, every row of A is at home here, and nobody has summed a `curvature`."""
        span = self.first.flows
        if self.place is None:
            return SimpleNamespace(span=span, home=span, guests=span[:0], below=[])
        entries = self.place.entries
        home, guests = span[: entries.homes], span[entries.homes :]
        return SimpleNamespace(span=span, home=home, guests=guests, below=entries.below, curvature=entries.row_sums)

    @cached_property
    def work(self) -> SimpleNamespace:
        """The estimate that the method started from."""
        first, homes = self.first, len(self.layout.home)
        RA = self._route(first.A) if self.local.options.has_A else None
        return SimpleNamespace(L=first.L, Q=first.Q, A=first.A[:homes], guests=first.A[homes:], RA=RA)

    @cached_property
    def R(self) -> Matrix:
        """R_n's columns for `layout.span`."""
        return columns_for(self.local.R, self.local.flows, self.first.flows)

    def _route(self, A: Array) -> Array:
        return A if self.local.R is None else self.R @ A

    def route(self) -> Array:
        return self._route(np.vstack([self.work.A, self.work.guests]))

    def residual(self) -> Matrix:
        rows, work = self.local.rows, self.work
        return rows.residual(rows.target(work.RA), work.L, work.Q)

    def working_iterate(self) -> Iterate:
        return Iterate(self.work.L, self.work.Q, self.layout.home, self.work.A)

    def iterate(self) -> Iterate:
        """The method's own estimate, once there is a method."""
        iterate: Iterate = self.first if self.method is None else self.method.iterate(self)
        return iterate

    def narrow(self, M: Array) -> Array:
        return narrowed(M, self.single)

    def count_round(self) -> bool:
        return self.progress.count_round()

    def sample(self, iterate: Iterate, E: Matrix, with_Q: bool = True) -> None:
        self.progress.sample(iterate, squared(E), self.single, with_Q)
