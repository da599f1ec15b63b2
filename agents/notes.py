"""What an agent tells whoever watches the run. Notes cross no link, and none is ever sent back to an agent."""

from dataclasses import dataclass
from typing import Literal

from agents.model.problem import Lambdas
from agents.types import Array, Indices

Phase = Literal["tuning", "solving", "proving"]
Activity = Literal["tuning", "solving", "growing", "stiffening", "bounding", "bounded"]
Status = Literal["converged", "converged_partial", "max_rounds", "rank_too_low", "diverged", "partitioned", "failed"]
PHASES: tuple[Phase, ...] = ("tuning", "solving", "proving")


def phase_of(activity: str) -> Phase:
    """The phase that pays for an activity."""
    return "tuning" if activity == "tuning" else "proving" if activity == "bounding" else "solving"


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


Note = Sample | Finished | Announcement | ExtraRound | TreeBuilt | Waiting | LinkChanged
