"""What an agent knows about the problem: its shard, what has been agreed, and its iterates."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np

from agents.maths.focus import Focus
from agents.maths.linear import squared
from agents.maths.penalties import make_penalty
from agents.maths.routing import columns_for
from agents.maths.rows import Rows, make_rows
from agents.saving import saved
from agents.shard import Shard
from agents.types import Array, Body, Indices, Matrix

if TYPE_CHECKING:
    from agents.methods.base import Method

Phase = Literal["tuning", "solving", "proving"]
PHASES: tuple[Phase, ...] = ("tuning", "solving", "proving")


def phase_of(activity: str) -> Phase:
    """The phase that pays for one of the activities that the root announces in the trace."""
    return "tuning" if activity == "tuning" else "proving" if activity == "bounding" else "solving"


@saved
@dataclass
class Iterate:
    """One agent's part of an estimate: its rows of X are L Q', and A holds the rows `flows`."""

    L: Array
    Q: Array
    flows: Indices
    A: Array


@saved
@dataclass
class Agreement:
    """The problem that the agents settled on. It outlives an epoch."""

    lambda_nuclear: float
    lambda_l1: float
    noise: float | None = None
    """The estimated noise level, if a lambda came from it."""
    tuning_sweeps: int = 0


@saved
@dataclass
class Layout:
    """Which rows of A pass through this agent in the tree.

    A row's home is its holders' lowest common ancestor. Sums for it climb no higher, and it comes down from there.
    """

    home: Indices
    guests: Indices
    """Rows held here or below whose home is above."""
    below: list[Indices]
    """For each child, the places of its guests in `span`."""
    curvature: Array
    """(home, 1): |R|' |R| 1, a diagonal bound on R'R."""

    @property
    def span(self) -> Indices:
        return np.concatenate([self.home, self.guests])


@saved
@dataclass
class Work:
    """The iterate that sums over the tree act on: `tree`'s own, or a copy of another method's."""

    L: Array
    Q: Array
    A: Array
    """The home rows."""
    guests: Array
    RA: Array | None = None
    next_L: Array | None = None
    last_A: Array | None = None
    """The step before, for momentum."""
    chosen: Array | None = None
    """The entries of A in focus: of the home rows at first, and of the whole span once the parent has told the rest."""
    ahead: Array | None = None
    """R times the extrapolated A."""
    E: Matrix = field(default=None, init=False)
    """A residual that one pass leaves for the next, within a turn."""


@saved
@dataclass
class Knowledge:
    rounds: int = 0
    limit: int = 0
    """A method may step until `rounds` reaches this."""
    phase: Phase = "solving"
    """The root's, as of its latest call. It serves only to count costs."""
    random_starts: int = 0
    """How many randomised estimates of a norm the run has made. It seeds the next."""
    agreement: Agreement | None = None
    single: bool = False
    """Whether bulk messages are float32."""
    offers: list[Indices] = field(default_factory=list)
    """Between the survey and the placement: the rows of A held here, and under each child."""
    subtree: Body | None = None
    layout: Layout | None = None
    work: Work | None = None
    method: "Method | None" = None
    memory: Iterate | None = None
    """The estimate from before this epoch, or from a checkpoint."""
    fold: tuple[int, bool] | None = None
    """The fold that is held out, and whether folds are whole agents."""
    whole_A: Array | None = None
    finished: bool = False


class Node:
    """The argument of every stage and method: the shard, the saved `state`, and what can be derived from the two."""

    def __init__(self, shard: Shard, state: Knowledge) -> None:
        self.shard, self.options, self.state = shard, shard.options, state
        self.all_rows = make_rows(shard.Y)
        self.columns: int = shard.Y.shape[1]
        self.penalty = make_penalty(shard.options)
        self.neighbours: list[int] = []
        """Those in use in this epoch."""
        self.parent: int | None = None
        self.children: list[int] = []
        self.notes: list[Body] = []
        """Telemetry, for the host to take away."""
        self.extra_rounds: list[Phase] = []
        """Likewise: an entry for each round that the root spends on tuning or on the proof."""
        self._training: tuple[tuple[int, bool], Rows] | None = None
        self._focus: tuple[Array, Focus] | None = None
        self._routing: tuple[Layout, Matrix] | None = None

    @property
    def layout(self) -> Layout:
        assert self.state.layout is not None
        return self.state.layout

    @property
    def work(self) -> Work:
        assert self.state.work is not None
        return self.state.work

    @property
    def agreement(self) -> Agreement:
        assert self.state.agreement is not None
        return self.state.agreement

    @property
    def rows(self) -> Rows:
        """The rows to fit: all of them, less the fold that is held out."""
        fold = self.state.fold
        if fold is None:
            return self.all_rows
        if self._training is None or self._training[0] != fold:
            self._training = fold, self.all_rows.only(~self.held_out(fold))
        return self._training[1]

    def held_out(self, fold: tuple[int, bool]) -> Array:
        """Which observed entries are in this fold."""
        number, by_agent = fold
        count, folds = len(self.all_rows.values), self.options.folds
        if by_agent:
            return np.full(count, self.shard.index % folds == number)
        order = np.random.default_rng([self.options.seed, self.shard.index]).permutation(count)
        return np.asarray((order + self.shard.index) % folds == number)

    @property
    def R(self) -> Matrix:
        """R_n's columns for the layout's span."""
        if self._routing is None or self._routing[0] is not self.layout:
            self._routing = self.layout, columns_for(self.shard.R, self.shard.flows, self.layout.span)
        return self._routing[1]

    @property
    def focus(self) -> Focus:
        chosen = self.work.chosen
        assert chosen is not None
        if self._focus is None or self._focus[0] is not chosen:
            self._focus = chosen, Focus(chosen, len(self.layout.home), self.layout.below, self.R)
        return self._focus[1]

    def route(self) -> Array:
        """R_n A, for the working iterate."""
        work = self.work
        if self.shard.R is None:
            return work.A
        split = len(work.A)
        return np.asarray(self.R[:, :split] @ work.A + self.R[:, split:] @ work.guests)

    def residual(self) -> Matrix:
        """E_n for the working iterate."""
        return self.rows.residual(self.rows.target(self.work.RA), self.work.L, self.work.Q)

    def narrow(self, M: Array) -> Array:
        """M in the precision agreed for bulk messages."""
        return M.astype(np.float32) if self.state.single else M

    def working_iterate(self) -> Iterate:
        return Iterate(self.work.L, self.work.Q, self.layout.home, self.work.A)

    def iterate(self) -> Iterate | None:
        """The best estimate at hand. Once a method is running, that is the method's own."""
        state = self.state
        if state.method is not None and not state.finished:
            return state.method.iterate(self)
        if state.work is None:
            return state.memory
        return Iterate(state.work.L, state.work.Q, self.layout.span, np.vstack([state.work.A, state.work.guests]))

    def announce(self, activity: str, **details: object) -> None:
        """At the root: tell the trace what it does from now on."""
        self.state.phase = phase_of(activity)
        self.notes.append({"event": "phase", "phase": activity, **details})

    def count_round(self) -> bool:
        """Count one step. True if it is one that the trace samples."""
        self.state.rounds += 1
        return self.state.rounds % self.options.sample_every == 0 or self.state.rounds in (1, 2, 4, 7)

    def sample(self, iterate: Iterate, E: Matrix, with_Q: bool = True) -> None:
        self.notes.append(
            {
                "event": "sample",
                "round": self.state.rounds,
                "squared_residual": squared(E),
                "L": iterate.L,
                "Q": iterate.Q if with_Q else None,
                "flows": iterate.flows,
                "A": iterate.A.astype(np.float32 if self.state.single else np.float64),
            }
        )
