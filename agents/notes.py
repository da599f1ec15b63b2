"""What an agent tells whoever watches the run. Notes cross no link, and none is ever sent back to an agent."""

from dataclasses import dataclass
from typing import Literal

from agents.messages import Message
from agents.model.findings import Answer
from agents.model.problem import Choices, Counts, Lambdas
from agents.types import Array, Indices, Mask

Phase = Literal["tuning", "solving", "proving", "answering"]
Activity = Literal["tuning", "solving", "growing", "stiffening", "bounding", "bounded", "answering"]
Status = Literal["converged", "converged_partial", "max_rounds", "rank_too_low", "diverged", "partitioned", "failed"]
PHASES: tuple[Phase, ...] = ("tuning", "solving", "proving", "answering")


def phase_of(activity: str) -> Phase:
    """The phase that pays for an activity."""
    payers: dict[str, Phase] = {"tuning": "tuning", "bounding": "proving", "answering": "answering"}
    return payers.get(activity, "solving")


@dataclass(frozen=True)
class Part:
    """An agent's part of an estimate. Where all agents have the same Q, only the root gives it."""

    L: Array
    Q: Array | None
    flows: Indices
    A: Array


@dataclass(frozen=True)
class Verdict:
    status: Status
    objective: float | None = None
    lower_bound: float | None = None
    spectral_ratio: float | None = None
    needed_rank: int | None = None
    bound_sweeps: int = 0


@dataclass(frozen=True)
class Sample:
    round: int
    squared_residual: float
    part: Part


@dataclass(frozen=True)
class Finished:
    """From every agent. The root's also has the rest."""

    round: int
    part: Part | None
    verdict: Verdict | None = None
    lambdas: Lambdas | None = None
    members: tuple[int, ...] = ()
    left: tuple[int, ...] = ()
    answer: Answer | None = None
    """Any agent's may have one."""
    copy: Part | None = None
    """Where a neighbour-to-neighbour algorithm had got to at this agent. `part` is from the mean of those."""
    misfit: float | None = None
    """How many times worse the estimate fits this agent's rows than the others', if that stands out."""


class RowsPrepared(Message):
    """From every agent, about its own rows."""

    offset: Array
    scale: Array
    empty: Mask
    clipped: Indices
    """(cells, 2) the places of the wild readings that were clipped."""
    excess: Array


class TablePrepared(Message):
    choices: Choices
    counts: Counts


@dataclass(frozen=True)
class Announcement:
    """The root turns to another activity."""

    activity: Activity
    lambdas: Lambdas | None = None
    members: tuple[int, ...] = ()
    rank: int | None = None
    lower_bound: float | None = None


@dataclass(frozen=True)
class ExtraRound:
    """The root has spent a round on something other than solving."""

    phase: Phase


@dataclass(frozen=True)
class TreeBuilt:
    members: tuple[int, ...]


@dataclass(frozen=True)
class Waiting:
    awaited: tuple[int, ...]


@dataclass(frozen=True)
class LinkChanged:
    change: Literal["link_down", "link_up", "rejoined", "left"]
    neighbour: int


Note = Sample | Finished | RowsPrepared | TablePrepared | Announcement | ExtraRound | TreeBuilt | Waiting | LinkChanged
