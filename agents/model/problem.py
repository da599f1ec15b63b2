"""What all agents know about the problem, and the shape of an estimate."""

from dataclasses import dataclass

from agents.messages import Message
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


class Survey(Message):
    """The size and scale of the whole problem."""

    agents: int
    owners: int
    """Agents with at least one observation."""
    rows: int
    columns: int
    observed: int
    flows: int
    """Rows of A that touch the data."""
    norm: float
    """|P(Y)|_F."""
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
