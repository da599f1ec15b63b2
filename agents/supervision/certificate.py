"""The certificate: the objective of the tree algorithm's iterate, and the best lower bound that its residual leads to.

The first candidate for `dual_bound` is the residual itself. If its bound falls short, two more may follow:

1. In `anomalies`, its `projection` onto the conditions that hold at the optimum.
2. A `cut` of the better of those two.

Measuring a spectral norm takes the largest message of a run. So where there is no R and the agents have many rows, the
residual is first cut along X, which needs no such message, and is measured only if that can complete the proof.
"""

from dataclasses import dataclass
from math import inf, isfinite, sqrt

from agents.messages import Message
from agents.model.linear import dense
from agents.network.collectives import Collective
from agents.supervision.cut import cut, cut_along_X, is_worth_cutting, most_cuts, suits_a_cut_along_X
from agents.supervision.dual_bound import DualBound, dual_bound
from agents.supervision.node import Call, Node
from agents.supervision.projection import can_project, projected
from agents.supervision.snapshot import objective_of
from agents.supervision.spectrum import Spectrum
from agents.types import Matrix

MARGIN = 0.99
"""Of the tolerance. The rest covers the rounding of an objective that someone else recomputes from the estimate."""
REACH = 4
"""In tolerances. If scaling into the dual ball already leaves a wider gap than this, a cut will hardly close it, so the
spectral norm is not worth measuring."""
PROJECTION_REACH = 1.5
"""The same for a projection, which about squares the gap. So this is a multiple of the tolerance's square root."""


def proves(bound: float, objective: float, tolerance: float) -> bool:
    return objective <= bound * (1 + MARGIN * tolerance)


def _gap(objective: float, bound: float) -> float:
    return objective / bound - 1 if bound > 0 else inf


@dataclass(frozen=True)
class Certificate:
    objective: float
    bound: float
    """Zero, which is always true, where the attempt was given up."""
    gap: float
    """For planning the next attempt, so it must fall like the root of the objective's error. That is true of the
    bound's gap, unless a projection can be made. Then this is the gap to the residual's own `best_case`."""
    gap_needed: float
    """What `gap` must fall to, for that attempt to succeed."""
    spectrum: Spectrum | None = None
    """Of the first candidate that was not given up, with its columns scaled into the dual ball."""
    has_projected: bool = False


class Objective(Message):
    value: float


class Certify(Call[Certificate]):
    tolerance: float
    """The relative gap that would do."""
    thorough: bool = True
    """Otherwise the attempt is given up as soon as the tolerance is out of reach."""
    directions: int = 0
    """How many of the residual's leading directions outside Q are wanted."""
    may_project: bool = False

    def run(self, node: Node) -> Collective[Certificate]:
        node.spend_round()
        E = node.sweeps.residual()
        summed = yield from objective_of(node, E)
        floor = 0.0 if self.thorough and isfinite(summed) else summed / (1 + REACH * MARGIN * self.tolerance)
        cuts_first = not self.thorough and suits_a_cut_along_X(node)
        first = yield from dual_bound(node, E, self.directions, inf if cuts_first else floor)
        objective = (yield from node.tree.broadcast(Objective, lambda: Objective(summed))).value
        if not isfinite(objective):
            return Certificate(objective, 0.0, inf, self.tolerance)
        if cuts_first and first.best_case >= objective / (1 + REACH * MARGIN * self.tolerance):
            W = yield from cut_along_X(node, first.in_ball)
            first = yield from dual_bound(node, W, 0, objective / (1 + MARGIN * self.tolerance))
        if self.may_project and not self._is_enough(first.value, objective) and (yield from can_project(node)):
            return (yield from self._by_projection(node, E, first, objective))
        bound = yield from self._best_of_cuts(node, first, objective)
        return Certificate(objective, bound, _gap(objective, bound or first.best_case), self.tolerance, first.spectrum)

    def _by_projection(self, node: Node, E: Matrix, first: DualBound, objective: float) -> Collective[Certificate]:
        gap, unit = _gap(objective, first.best_case), sqrt(self.tolerance)
        if gap > PROJECTION_REACH * unit:
            bound = yield from self._best_of_cuts(node, first, objective)
            return Certificate(objective, bound, gap, PROJECTION_REACH * unit, first.spectrum)
        second = yield from dual_bound(node, (yield from projected(node, dense(E))))
        bound = yield from self._best_of_cuts(node, second if second.value > first.value else first, objective)
        # The projection's gap falls like the square of the residual's own.
        needed = max(gap * unit / sqrt(max(_gap(objective, bound), self.tolerance)), self.tolerance)
        return Certificate(objective, bound, gap, needed, first.spectrum or second.spectrum, has_projected=True)

    def _is_enough(self, bound: float, objective: float) -> bool:
        return bound >= objective / (1 + MARGIN * self.tolerance)

    def _best_of_cuts(self, node: Node, latest: DualBound, objective: float) -> Collective[float]:
        """They are repeated while each halves the gap."""
        best = latest.value
        for _ in range(most_cuts(node)):
            spectrum, gap_before = latest.spectrum, objective - best
            if self._is_enough(best, objective) or spectrum is None or not is_worth_cutting(node, spectrum):
                break
            latest = yield from dual_bound(node, (yield from cut(node, latest.in_ball, spectrum)))
            best = max(best, latest.value)
            if objective - best > gap_before / 2:
                break
        return best
