"""What all agents know about the problem, and the shape of an estimate."""

from dataclasses import dataclass, replace
from typing import Literal, Self

from agents.messages import Message, Sum
from agents.saving import saved
from agents.types import Array, Bits, Indices


@saved
@dataclass
class Iterate:
    """One agent's part of an estimate: its rows of X are L Q', and A holds the rows `flows`."""

    L: Array
    Q: Array
    flows: Indices
    A: Array


class Lambdas(Message):
    """The weights of (P1). Once agreed, they outlive any change in the network."""

    lambda_nuclear: float
    lambda_l1: float
    noise: float | None = None
    """The estimated noise level, if a lambda came from it."""
    tuning_sweeps: int = 0


class Choices(Message):
    """How every agent prepares its rows. Like the lambdas, which are in its units, it outlives any change."""

    markers: tuple[float, ...] = ()
    counters: Literal["none", "must", "could", "all"] = "none"
    """Which rows become rates: those that must be counters, or also those that could be."""
    centre: bool = False
    scale_rows: bool = False
    typical_spread: float = 0.0
    """Wild readings are measured by this, in the units that are solved. It is 0 if none is to be set aside."""
    noise_limit: float | None = None
    """The most that the noise level can be."""
    feature_means: Array | None = None
    target_means: Array | None = None
    feature_weights: Array | None = None
    """For `lasso`: what is taken from the columns of R and of Y, and what those of R are then multiplied by."""
    empty_slots: tuple[int, ...] = ()
    nonnegative: bool = False
    suspects: tuple[float, ...] = ()
    """Values that may be markers, but stay readings."""
    declined: tuple[str, ...] = ()
    """Steps that the data needs, and that the user's lambdas or scaled rows rule out."""
    rough_intercepts: bool = False
    """They would need correcting for gaps, but the problem is too large."""

    def consider(self, step: str, mode: str, needed: bool) -> tuple[Self, bool]:
        """These choices with any step declined, and whether it is taken. `mode` is as in `shard.Steps`."""
        if mode == "warn" and needed:
            return replace(self, declined=(*self.declined, step)), False
        return self, mode == "on" or (mode == "auto" and needed)

    @property
    def change_the_rows(self) -> bool:
        for_lasso = self.feature_means is not None or self.feature_weights is not None
        for_rows = self.markers or self.centre or self.scale_rows or self.typical_spread
        return bool(for_lasso or for_rows or self.counters != "none")


class Counts(Sum):
    """What preparing did: to so many rows for `counters`, and otherwise to so many cells."""

    markers: int = 0
    counters: int = 0
    wraps: int = 0
    resets: int = 0
    wild: int = 0


class Survey(Message):
    """The size and scale of the whole problem."""

    agents: int
    degree: float
    """The harmonic mean of their numbers of neighbours."""
    owners: int
    """Agents with at least one observation."""
    rows: int
    columns: int
    observed: int
    flows: int
    """Rows of A that touch the data."""
    norm: float
    """|P(Y)|_F."""
    largest_share: float
    """Of its square, at any one agent."""
    mean_size: float
    peak: float
    """The mean and the largest of the observations' magnitudes."""
    column_norm: float
    """The root mean square length of a non-zero column of R."""
    local_curvature: float
    """The mean squared length of a non-zero column of an R_n."""
    lipschitz: float
    """At least the largest |R_n|_2^2: a Lipschitz constant for the gradient in A of any one agent's fit."""
    rounds: int
    random_starts: int
    agreement: Lambdas | None
    """The last three are how far the run had come before this survey."""

    @property
    def density(self) -> float:
        return self.observed / (self.rows * self.columns) if self.observed else 1.0

    @property
    def gaps(self) -> bool:
        return self.observed < self.rows * self.columns

    def max_rank(self, wanted: int | None) -> int:
        """The user's bound on the rank, if any, and at most what the data's shape allows."""
        return min(self.rows, self.columns, wanted or self.rows)


class Setup(Message):
    """What every agent's algorithm starts from."""

    survey: Survey
    lambdas: Lambdas
    single: bool
    """Whether bulk messages are float32."""
    Q: Array
    warm: bool
    """Whether Q is an earlier estimate, and not random."""
    keepers: Bits | None = None
    """(agents, flows): who keeps which rows of A, for an algorithm whose agents keep only their own."""
    plan: Message | None = None
    """What the `plan` of a `Method` plug-in returned."""
    choices: Choices | None = None
    """Only where an observer has made them."""
