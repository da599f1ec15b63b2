"""A whole problem, checked and aligned, before it is dealt out to the agents."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from agents.shard import RouterMap

Problem = Literal["anomalies", "rpca", "completion", "lasso"]
Array = NDArray[np.floating[Any]]
Matrix = Any
"""A float64 numpy array or a scipy `csr_array`."""


@dataclass(frozen=True)
class Network:
    """A connected graph. Everything else refers to an agent by its index in `names`."""

    names: tuple[str, ...]
    neighbours: tuple[tuple[int, ...], ...]
    positions: Array | None = None
    """(N, 2), for drawing."""
    receivers: tuple[tuple[int, ...], ...] | None = None
    """If some links are one-way: those of each agent's neighbours that it can write to."""

    def ends_at(self, agent: int) -> tuple[tuple[int, ...] | None, tuple[int, ...] | None]:
        """On a directed graph: those that the agent can write to, and those that can write to it."""
        if self.receivers is None:
            return None, None
        return self.receivers[agent], tuple(m for m in self.neighbours[agent] if agent in self.receivers[m])


def receivers_from(stored: list[list[int]] | None) -> tuple[tuple[int, ...], ...] | None:
    return None if stored is None else tuple(map(tuple, stored))


@dataclass(frozen=True)
class Planted:
    """An episode, by its `scope` and the names that its `where` may have."""

    scope: str
    names: tuple[str, ...]
    start: int
    end: int


@dataclass(frozen=True)
class Truth:
    """What a generator planted, in the input's units. X is `left @ right.T`, so that it need never be dense."""

    left: Array | None = None
    right: Array | None = None
    A: Matrix | None = None
    episodes: tuple[Planted, ...] = ()


@dataclass(frozen=True)
class Dataset:
    problem: Problem
    Y: Matrix
    """(L, T), in the input's units. Dense with NaN for missing, or CSR whose stored entries are the observed ones."""
    R: Matrix | None
    """(L, F), dense or CSR. None for `rpca` (the identity) and `completion` (no A)."""
    owners: NDArray[np.int64]
    """(L,), the agent that holds each row."""
    network: Network
    row_labels: tuple[str, ...]
    column_labels: tuple[str, ...]
    flow_labels: tuple[str, ...]
    """One per row of A: the row labels for `rpca`, empty for `completion`."""
    truth: Truth | None = None
    row_scale: Array | None = None
    """(L,), once the agents have prepared the rows, if they divided each by this."""
    extras: dict[str, NDArray[Any]] = field(default_factory=dict)
    """What only a problem's own picture needs, such as a spectrum map's grid."""
    notes: tuple[str, ...] = ()
    """One line per file on how it was read."""
    warnings: tuple[str, ...] = ()
    turned: bool = False
    """Whether the input had one row per time, so that results should be laid out that way too."""
    corner: str | None = None
    """The heading of the input's column of labels."""
    seconds: Array | None = None
    """(T,), if the columns are dated."""
    late: Array | None = None
    """(L, T), the seconds by which each poll came after its column's time."""
    solved: tuple[Matrix, Matrix | None] | None = None
    """Y and R as the agents prepared them, if that changed anything. `Y` then has rates, and gaps for markers."""
    metric_types: NDArray[np.int64] | None = None
    """(L,), what each row's name or its source says that it is: 1 for a counter, -1 for a gauge, 0 if neither says."""
    routers: tuple[str, ...] = ()
    """Those that the ends below are numbered by. They are often the agents, and need not be."""
    link_ends: NDArray[np.int64] | None = None
    """(K, 2), from and to: the L rows, and then the links that no row counts. -1 is outside, or unknown."""
    link_metrics: Array | None = None
    """(K,). They are 1 where routes were derived by hops, and None where R was given without metrics."""
    flow_ends: NDArray[np.int64] | None = None
    """(F, 2), source and destination. -1 is outside, or unknown."""
    ecmp: bool | None = None
    """Whether routers split traffic over paths of equal cost, if the scenario says."""

    @property
    def router_map(self) -> RouterMap | None:
        if self.link_ends is None or self.flow_ends is None or self.problem != "anomalies":
            return None
        # A routing matrix may spell out the links that lead outside. No detour goes that way.
        outside = [n for n, name in enumerate(self.routers) if name == "outside" and n not in self.flow_ends]
        return RouterMap(
            np.where(np.isin(self.link_ends, outside), -1, self.link_ends), self.link_metrics, self.flow_ends, self.ecmp
        )
