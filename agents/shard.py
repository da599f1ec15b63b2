"""All that an agent is given: its own rows, its neighbours' numbers, and the parameters that everyone shares."""

from dataclasses import dataclass, field
from math import inf

from agents.saving import saved
from agents.types import Array, Indices, Matrix

LEAST_PRIVATE = 3
"""Agents with readings, in a private run. Of two, each could take its own term from the total."""


@saved
@dataclass(frozen=True)
class Steps:
    """Each step of preparing is `on`, `off`, `auto`, or `warn` if it is only to be said that the data needs it."""

    markers: str = "off"
    counters: str = "off"
    centre: str = "off"
    scale_rows: str = "off"
    robust_noise: str = "off"
    intercept: str = "off"
    standardise: str = "off"
    limit_fills: str = "off"


@saved
@dataclass(frozen=True)
class Questions:
    """What the agents answer once (P1) is solved."""

    incidents: bool = False
    threshold: float | None = None
    fills: bool = False
    period: int | None = None
    """In slots: None to look for one, and 0 for none."""
    per_day: float | None = None
    """A budget of episodes."""

    @property
    def any(self) -> bool:
        return self.incidents or self.fills


@saved
@dataclass(frozen=True)
class Compression:
    kind: str = "none"
    bits: int = 4
    share: float = 0.25

    @property
    def any(self) -> bool:
        return self.kind != "none"

    @property
    def trust(self) -> float:
        """How far a method may follow what its neighbours sent. A coarse code needs a shorter step, as in CHOCO."""
        return self.share if self.kind == "top-k" else 0.5 if self.kind == "quantize" and self.bits == 2 else 1.0


@saved
@dataclass(frozen=True)
class Changes:
    """How the network changes from round to round."""

    links_down: float = 0.0
    speed: float = 0.0
    radius: float = 0.0
    round_seconds: float = 0.0
    """Agents that keep no common count of rounds go by the time."""

    @property
    def any(self) -> bool:
        return bool(self.links_down or self.speed)


@saved
@dataclass(frozen=True)
class Options:
    """The scenario's [solver] section, with None where the agents are to decide."""

    problem: str
    method: str = "tree"
    supervision: str = "network"
    seed: int = 0
    lambda_nuclear: float | None = None
    lambda_l1: float | None = None
    rank: int | None = None
    max_rounds: int = 20000
    tolerance: float = 1e-4
    penalty: str = "l1"
    group_share: float = 0.5
    nonnegative: bool = False
    select: str = "noise"
    folds: int = 5
    c: float | None = None
    mu: float | None = None
    reuse_stale: bool = False
    max_staleness: int | None = None
    precision: str = "auto"
    share_anomalies: bool = False
    private: bool = False
    step: float | None = None
    judge: str = "average"
    params: dict[str, bool | int | float | str] = field(default_factory=dict)
    """Every parameter that the method declares."""
    sample_every: int = 10
    compression: Compression = Compression()
    changes: Changes = Changes()
    steps: Steps = Steps()
    questions: Questions = Questions()

    @property
    def has_X(self) -> bool:
        return self.problem != "lasso"

    @property
    def has_A(self) -> bool:
        return self.problem != "completion"


@saved
@dataclass(frozen=True)
class Timing:
    """In seconds."""

    resend: float = 2.0
    """The least wait for an acknowledgement."""
    suspect: float = 15.0
    """A link that confirms nothing for this long is taken to be down."""
    timeout: float = 60.0
    """Missing agents are awaited this long."""
    evict_after: float | None = None
    steps: float = 0.0
    """What a neighbour may take to compute its answer, where `resend` leaves that out."""
    most_leeway: float = 1.0
    """Where a long message may pass for silence, `suspect` doubles for a link that goes down, up to this factor."""
    longest_message: float = inf
    """In bytes: what the slowest link carries well within `suspect`. A step that needs more is not taken."""

    @property
    def bandwidth(self) -> float:
        """Of the slowest link, in bytes a second. The longest message takes half of `suspect`."""
        return 2 * self.longest_message / self.suspect

    @property
    def answer(self) -> float:
        """The least wait for a message that is more than an acknowledgement."""
        return self.resend + self.steps


@dataclass(frozen=True)
class RouterMap:
    """What every router knows from its routing protocol. Ends are from and to, and -1 is outside or unknown."""

    link_ends: Indices
    """(links, 2): the rows, and then the links that no row counts."""
    metrics: Array | None
    flow_ends: Indices
    ecmp: bool | None


@dataclass(frozen=True)
class Shard:
    index: int
    agents: int
    neighbours: tuple[int, ...]
    rows: Indices
    """(L_n,) which rows of the whole these are."""
    Y: Matrix
    """(L_n, T). Dense with NaN for missing, or CSR whose stored entries are the observed ones."""
    flows: Indices
    """(F_n,) sorted: the rows of A that touch this agent's data."""
    R: Matrix | None
    """(L_n, F_n), the non-zero columns of R_n. None where R is the identity or there is no A."""
    total_flows: int
    options: Options
    timing: Timing = Timing()
    seconds: Array | None = None
    """(T,) each slot's time, if the slots are dated."""
    late: Array | None = None
    """(L_n, T) the seconds by which each poll came after its slot's time."""
    mirror: Indices | None = None
    """(L,) for each row of the whole, the column of the same name, if the rows and the columns name the same things."""
    metric_types: Indices | None = None
    """(L_n,) what each row's name or its source says that it is: 1 for a counter, -1 for a gauge, 0 if neither says."""
    receivers: tuple[int, ...] | None = None
    senders: tuple[int, ...] | None = None
    """On a directed graph: the neighbours that this agent can write to, and those that can write to it."""
    routers: RouterMap | None = None
