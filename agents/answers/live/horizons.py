"""What all agents know about a stream's slots, which are numbered from 0."""

from dataclasses import dataclass

from agents.answers.timeline import DAY, LEAST_PHASES, UNDATED_HALF, half_window

BLOCK = 24
"""The model changes only at multiples of so many slots, and no round spans one. So a round may take several slots at
once when the agents are behind, and still give what single slots would."""
MOST_PHASES = 288
"""The same time of day is kept to five minutes, however short the slots are."""


@dataclass(frozen=True)
class Horizons:
    """How far back the agents look, for each purpose. Lengths are in slots."""

    step: float | None
    """The seconds from one to the next, if they are dated."""
    half: int
    """As in `Timeline`."""
    period: float | None
    history: int
    settle: int
    """An incident that lasts longer is the new usual."""
    forgetting: float
    """What is left of the subspace's past after each slot."""

    @classmethod
    def of(
        cls, step: float | None, period: int | None, history: int, settle: int | None, forgetting: float
    ) -> "Horizons":
        """A `period` of None is a day, and 0 is none."""
        half = half_window(step) if step else UNDATED_HALF
        cycle = DAY / step if step and period is None else period or 0
        return cls(step, half, cycle if cycle >= LEAST_PHASES else None, history, settle or half, forgetting)

    @property
    def phases(self) -> int:
        return min(int(self.period or 0), MOST_PHASES)
