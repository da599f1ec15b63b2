"""The keys of [network] for directed graphs."""

from typing import Literal

from scenarios.schema.base import Auto
from scenarios.schema.inputs import NetworkSettings

DIRECTED_TOPOLOGIES = ("directed-ring", "exponential")


class DirectedSettings(NetworkSettings):
    topology: Literal[
        "geometric",
        "ring",
        "path",
        "star",
        "grid",
        "complete",
        "erdos-renyi",
        "small-world",
        "directed-ring",
        "exponential",
    ] = "geometric"  # type: ignore[assignment]
    """The kind of graph that is generated."""
    directed: bool | Auto = "auto"
    """Whether messages go only from source to target. `auto`: if the graph says so, and the method allows it."""
