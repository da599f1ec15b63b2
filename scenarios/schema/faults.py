"""The [faults] section. Times without `_ms` are seconds from the start: simulated on `virtual`, real on `mqtt`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from scenarios.schema.base import AgentName, Auto, NonNegative, Positive, Section

Probability = Annotated[float, Field(ge=0, le=1)]


class LinkQuality(Section):
    """A key left out here is inherited: a link's from its sender's entry, and that from the global one."""

    loss: Probability | None = None
    """Probability that a message is lost, per receiver."""
    burst: Annotated[float, Field(ge=1)] | None = None
    """Mean number of messages in a run of losses (Gilbert-Elliott). Without it, losses are independent."""
    delay_ms: NonNegative | None = None
    """Latency of a message."""
    jitter_ms: NonNegative | None = None
    """Each latency varies uniformly by up to this much either way, so messages can overtake."""
    duplicate: Probability | None = None
    """Probability that a message arrives twice."""
    bandwidth_kbps: Positive | None = None
    """Capacity of each directed link. A sender is busy until its messages have left."""


class Pace(LinkQuality):
    slow: Annotated[float, Field(ge=1)] | None = None
    """A step takes this many times `step_ms`."""
    sleep: Probability | None = None
    """Probability that an agent falls asleep after a step."""
    sleep_ms: Positive | None = None
    """Mean length of such a sleep (exponential; 100 if left out). Messages wait for the sleeper."""


class LinkFault(LinkQuality):
    between: tuple[AgentName, AgentName]
    """The link's two ends."""
    one_way: bool = False
    """Apply only from the first to the second."""


class AgentFault(Pace):
    agent: AgentName
    """The agent; link keys apply to what it sends."""


class Event(Section):
    kind: Literal["cut", "partition", "crash", "leave", "sleep"]
    """What happens. A crash loses the agent's state; `leave` tells the neighbours first."""
    agents: Annotated[tuple[AgentName, ...], Field(min_length=1)]
    """The two ends of a `cut`, one side of a `partition`, or those who crash, leave or sleep."""
    at: NonNegative
    """When it begins."""
    until: Positive | None = None
    """When it heals, restarts or wakes. Without it, never."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.until is not None and self.until <= self.at:
            raise ValueError(f"`until` ({self.until}) must be later than `at` ({self.at})")
        if self.kind == "cut" and len(self.agents) != 2:
            raise ValueError("a cut needs exactly two agents, the ends of the link")
        if self.kind == "leave" and self.until is not None:
            raise ValueError("an agent that leaves does not come back; use a crash with `until`")
        return self


class Faults(Pace):
    links: tuple[LinkFault, ...] = ()
    """Settings for single links."""
    agents: tuple[AgentFault, ...] = ()
    """Settings for single agents."""
    events: tuple[Event, ...] = ()
    """Scheduled faults."""
    links_down: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """Probability that a link is down in a round, for the method's messages. Both ends know."""
    speed: Annotated[float, Field(ge=0, le=1)] = 0.0
    """The agents move by so much of the unit square's side in a round. Neighbours are within `network.radius`."""
    evict_after: Positive | None = None
    """Go on without an agent that has been silent this long. Without it, nobody is evicted."""
    timeout: Positive | Auto = "auto"
    """How long to wait for missing agents before ending as `partitioned`. `auto` is 60, or more on a slow network."""
