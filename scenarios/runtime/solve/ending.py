"""How a run ended."""

from dataclasses import dataclass, field

from broker.port import Body


@dataclass
class Ending:
    status: str
    verdict: Body = field(default_factory=dict)
    results: dict[int, Body] = field(default_factory=dict)
    """By agent, if the run came to a verdict."""
    sides: list[list[int]] = field(default_factory=list)
    reason: str | None = None
