"""The objectives of an algorithm's snapshots, and what their trend says."""

from dataclasses import dataclass, field
from math import inf, log

from agents.model.problem import Lambdas, Survey
from agents.saving import saved

STALL_ROUNDS = 100
"""A trend is judged over this many rounds."""
KEPT = 41
"""The most snapshots that it is judged from."""
STALL_OF_TOLERANCE = 0.1
"""An algorithm has stalled if its objective moves by less than this share of the tolerance in that time."""
STALL_OF_GAP = 0.02
"""Or by less than this share of its gap."""
DIVERGED = 1e12
"""No sound iterate has an objective this many times that of a plain start."""


def has_diverged(objective: float, survey: Survey, lambdas: Lambdas, rank: int) -> bool:
    return not objective <= DIVERGED * (survey.norm * survey.norm + lambdas.lambda_nuclear * survey.columns * rank)


@saved
@dataclass
class History:
    points: list[tuple[int, float]] = field(default_factory=list)
    """Rounds and objectives."""

    def add(self, rounds: int, objective: float) -> None:
        self.points = [*self.points, (rounds, objective)][-KEPT:]

    def _split(self, rounds: int) -> tuple[list[float], list[float]]:
        """The objectives from at least this many rounds ago, and the later ones."""
        earlier = [objective for when, objective in self.points if when <= self.points[-1][0] - rounds]
        return earlier, [objective for _, objective in self.points[len(earlier) :]]

    def drift(self, rounds: int) -> float:
        """The objective's range over at least this many of the latest rounds."""
        earlier, later = self._split(rounds)
        return max(earlier[-1], *later) - min(earlier[-1], *later) if earlier else inf

    def rounds_until(self, bound: float, goal: float) -> float:
        """How long the objective would take to reach `goal`, at the rate at which it last neared `bound`."""
        if len(self.points) < 2:
            return inf
        (then, before), (now, latest) = self.points[-2:]
        if not (bound < goal < latest < before and then < now):
            return inf
        rate = log((before - bound) / (latest - bound)) / (now - then)
        return log((latest - bound) / (goal - bound)) / rate if rate > 0 else inf

    def circling(self, bound: float, share: float = 1.0) -> bool:
        """Whether the latest rounds have stayed above this share of the gap that earlier ones reached."""
        earlier, later = self._split(STALL_ROUNDS)
        return bool(earlier) and min(later) - bound > share * (min(earlier) - bound)

    def stalled(self, bound: float, tolerance: float) -> bool:
        gap = self.points[-1][1] - bound if self.points else 0.0
        return self.drift(STALL_ROUNDS) < max(STALL_OF_TOLERANCE * tolerance * bound, STALL_OF_GAP * gap)
