"""The [solver], [transport] and [output] sections."""

from typing import Annotated, Literal

from pydantic import Field

from scenarios.schema.base import Auto, Count, NonNegative, Positive, Section


class Solver(Section):
    method: str = "auto"
    """`tree`, `edge`, `paper`, `collect`, a [baseline](comparing.md) or a plug-in. `auto` is `tree` if it can be."""
    supervision: Literal["network", "observer"] = "network"
    """Who sets defaults, proves and stops: the agents, or the runner, which leaves only the method's messages."""
    lambda_nuclear: Positive | Auto = "auto"
    """Weight of the nuclear norm of X."""
    lambda_l1: Positive | Auto = "auto"
    """Weight of the penalty on A."""
    rank: Count | Auto = "auto"
    """Upper bound on the rank of X. `auto` grows until the optimum fits."""
    max_rounds: Count = 20000
    """The most steps that an agent may take (sweeps, for `tree`)."""
    tolerance: Annotated[float, Field(ge=1e-10, le=0.1)] = 1e-4
    """The relative duality gap at which a run is `converged`."""
    judge: Literal["average", "worst"] = "average"
    """What must be within the tolerance: the agents' average, or also each one's own copy, as in `compare`."""
    penalty: str = "l1"
    """`l1`, `group` (whole rows of A), `hierarchical` (both), or a plug-in's name."""
    group_share: Annotated[float, Field(gt=0, lt=1)] = 0.5
    """The group term's share of the `hierarchical` penalty."""
    nonnegative: bool = False
    """Constrain A to be non-negative."""
    select: Literal["noise", "holdout", "cv"] = "noise"
    """How `auto` lambdas are chosen: from the noise level, on one held-out fold, or by K-fold cross-validation."""
    folds: Annotated[int, Field(ge=2, le=100)] = 5
    """K for `cv`; `holdout` holds out one part in K."""
    c: Positive | Auto = "auto"
    """`paper` only: the ADMM penalty, in the data's own units. `auto` follows the data's scale."""
    mu: Positive | Auto = "auto"
    """`paper` only: the dual step size. `auto` is c."""
    reuse_stale: bool = False
    """`paper` only: do not resend, and reuse a neighbour's last value. Under loss this gives a wrong answer."""
    max_staleness: Count | None = None
    """`edge` only: the most steps that an agent takes without hearing from each neighbour."""
    step: Positive | None = None
    """The first-order baselines only: a multiple of their default step."""
    compression: Literal["none", "float16", "quantize", "top-k"] = "none"
    """How the messages of a neighbour-to-neighbour method are compressed."""
    bits: Annotated[int, Field(ge=2, le=16)] = 4
    """For each number, under `quantize`."""
    top_share: Annotated[float, Field(gt=0, le=1)] = 0.25
    """The share of the numbers that `top-k` sends."""
    precision: Literal["auto", "float32", "float64"] = "auto"
    """Of the iterates on the wire. `auto` is float32 wherever that can reach the tolerance. Data too large or too small
    for float32 is always sent as float64."""
    share_anomalies: bool = False
    """End with the whole of A at every agent, not only the rows that cross it."""
    private: bool = False
    """Send only masked sums, so that [no agent sees another's rows](private.md)."""
    params: dict[str, bool | int | float | str] = Field(default={})
    """One of the [parameters](extending.md#what-you-write) that the method declares, such as `p` for `proxskip`."""


class Transport(Section):
    kind: Literal["mqtt", "virtual"] = "mqtt"
    """A real broker, or a simulated clock."""
    url: str | None = None
    """An outside broker, `mqtt://host:port` or `mqtts://host:port`. Without it, one is embedded."""
    ca_file: str | None = None
    """The certificate authority to trust for `mqtts`, in place of the system's."""
    watch_port: Annotated[int, Field(ge=1, le=65535)] | None = None
    """The embedded broker's port, for watching a run. It then takes the login in the environment, not a random one."""
    step_ms: Positive = 10.0
    """The simulated time that a step takes."""
    max_message_bytes: Annotated[int, Field(ge=1024)] = 1_000_000
    """Larger messages are split. A lower limit of the broker's is found at the start, and kept to."""
    start_timeout: Positive = 120.0
    """Seconds to wait for every worker to join."""


class Output(Section):
    trace_every: Count = 10
    """Rounds between two samples in the trace."""
    checkpoint_seconds: NonNegative = 30.0
    """Wall-clock seconds between checkpoints, stretched if one takes over 2 s to write; 0 takes every opportunity."""
    dense: bool | Auto = "auto"
    """Write the dense X. `auto` does so up to 25 million entries; the factors are always written."""
