"""What the agents answer, beyond X and A."""

from typing import Literal

from agents.messages import Message
from agents.types import Array


class Incident(Message):
    flow: int
    start: int
    peak: int
    end: int
    """Slots. `end` is the last that belongs to it."""
    size: float
    """The flow's deviation at the peak."""
    score: float
    kind: Literal["spike", "drop", "shift", "outage", "stuck"]
    alternatives: tuple[int, ...] = ()
    """The flows that would explain it as well."""
    row: int = -1
    """The row in which it shows most clearly."""
    excerpt_start: int = 0
    excerpt: Array | None = None
    """That row's deviations around it. Only the leading incidents have one."""


class Findings(Message):
    incidents: tuple[Incident, ...]
    threshold: float
    bursty: bool
    by_factor: bool
    slot_scores: Array
    cell_scores: Array


class FillReport(Message):
    held_out: int
    errors: tuple[float, ...]
    """The root mean square on the held-out cells, in the input's units: of the blend, of (P1), of interpolation and
    of row means."""
    candidates: tuple[str, ...]
    shares: tuple[float, ...]


class Answer(Message):
    """An agent's part. Only the root has `findings` or `fills`. Sizes are in the units that were solved."""

    findings: Findings | None = None
    filled: Array | None = None
    fills: FillReport | None = None
