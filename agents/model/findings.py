"""What the agents answer, beyond X and A."""

from typing import Literal

from agents.messages import Message
from agents.types import Array, Indices

Kind = Literal["spike", "drop", "shift", "outage", "stuck", "silent"]
IDLE_KINDS = ("outage", "stuck", "silent")
"""Those of a row that has nothing new to say. With a routing they are a link's, and the others are a flow's."""

Scope = Literal["flow", "link", "router", "source", "destination"]
GROUP_SCOPES: tuple[Scope, Scope] = ("source", "destination")


class Incident(Message):
    flow: int
    start: int
    peak: int
    end: int
    """Slots. `end` is the last that belongs to it."""
    size: float
    """The flow's deviation at the peak, in the input's units."""
    score: float
    kind: Kind
    alternatives: tuple[int, ...] = ()
    """The flows that would explain it as well."""
    row: int = -1
    """The row in which it shows most clearly."""
    episode: int = 0
    scope: Scope = "flow"
    """With a routing, its cause: the flow alone, its row's link or a router being down, or all of a router's flows."""
    router: int = -1
    total: float = 0.0
    """The size of such a wider cause."""

    def series(self, routed: bool) -> int:
        """What it is an incident of: its flow, or -1 less its link, or a lower number for a router's flows."""
        if self.scope in GROUP_SCOPES:
            return -(2**32) - 2 * self.router - GROUP_SCOPES.index(self.scope)
        return -1 - self.row if routed and self.kind in IDLE_KINDS else self.flow


class Episode(Message):
    id: int
    start: int
    peak: int
    end: int
    score: float


class Findings(Message):
    """Episodes and incidents are in the order of rank."""

    episodes: tuple[Episode, ...]
    incidents: tuple[Incident, ...]
    threshold: float
    bursty: bool
    slot_scores: Array
    unjudged: Indices
    """The rows that have readings, but too few."""


class Excerpt(Message):
    """An incident's row, from some slots before it to some after."""

    incident: int
    """Its place among the findings."""
    start: int
    readings: Array
    low: Array
    high: Array
    """The usual range."""


class Details(Message):
    """What an agent hands in about the flows that it judged. None of it crosses a link."""

    flows: Indices
    cell_scores: Array
    excerpts: tuple[Excerpt, ...]


class FillReport(Message):
    held_out: int
    errors: tuple[float, ...]
    """The root mean square on the held-out cells, in the input's units: of the blend, of (P1), of interpolation and
    of row means."""
    candidates: tuple[str, ...]
    shares: tuple[float, ...]


class Answer(Message):
    """An agent's part. Fills are in the units that were solved.

    Only the root has `findings` or `fills`, but in a private run all do, and each lists only its own incidents.
    """

    findings: Findings | None = None
    filled: Array | None = None
    fills: FillReport | None = None
    details: Details | None = None
