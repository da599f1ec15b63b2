"""One contender on one seed, reduced to its distance from the optimum against what it had spent."""

from dataclasses import dataclass, field
from math import inf, isfinite, nan
from typing import Self

import numpy as np

from rankmesh.comparing.instance import Optimum
from rankmesh.report.history import History, floats, left_out
from rankmesh.results.run import Run
from scenarios.dataset import Array
from scenarios.store.folder import Record

FIRST_COSTS = ("rounds", "bytes_published", "bytes_delivered", "messages", "time")
FURTHER_COSTS = ("exchanges", "local_steps", "busiest_link")
COSTS = (*FIRST_COSTS, *FURTHER_COSTS)
MEASURES = ("worst_distance", "average_distance", "consensus_error")
_IN_THE_TRACE = {"rounds": "round"}


@dataclass(frozen=True)
class Trial:
    contender: str
    seed: int
    status: str
    reason: str
    folder: str | None = None
    """Relative to the comparison's."""
    totals: dict[str, float] = field(default_factory=dict)
    """The `COSTS` of the whole run."""
    curve: dict[str, Array] = field(default_factory=dict)
    """The `COSTS`, `objective` and the `MEASURES`, at each sample and then at the end. `distance` is the one judged."""
    final_distance: float = inf
    """Infinite if the run diverged, or left no estimate of the whole problem."""

    @classmethod
    def of(cls, contender: str, run: Run, optimum: Optimum, judge: str, folder: str | None) -> Self:
        history = History.of(run)
        curve = {key: history.column(_IN_THE_TRACE.get(key, key)) for key in (*COSTS, "objective")}
        for whose, objective in (("worst", history.column("worst_objective")), ("average", curve["objective"])):
            curve[f"{whose}_distance"] = np.maximum(np.abs(objective / optimum.objective - 1), optimum.gap)
        curve["distance"] = curve[f"{judge}_distance"]
        curve["consensus_error"] = floats([*map(_consensus_error, history.samples), None])
        # Without some agents' rows, the objective is that of another problem.
        kept = np.isfinite(curve["distance"]) & (not left_out(run))
        final = float(curve["distance"][-1]) if kept[-1] and run.status != "diverged" else inf
        totals = {key: run.trace[-1][_IN_THE_TRACE.get(key, key)] for key in COSTS}
        curve = {key: column[kept] for key, column in curve.items()}
        return cls(contender, optimum.seed, run.status, run.reason, folder, totals, curve, final)

    @property
    def ended(self) -> bool:
        """An interrupted run says nothing of where its method would have got to."""
        return self.status != "interrupted"

    @property
    def points(self) -> int:
        return len(self.curve.get("distance", ()))

    def cost_to(self, tolerance: float, cost: str) -> float:
        """At the first point from which the run stays within the tolerance, since an oscillation may only pass by."""
        if self.status == "failed" or not self.final_distance <= tolerance:
            return inf
        outside = np.flatnonzero(self.curve["distance"] > tolerance)
        return float(self.curve[cost][outside[-1] + 1 if len(outside) else 0])

    def total(self, cost: str) -> float:
        return self.totals.get(cost, nan)

    def final(self, measure: str) -> float:
        """The latest that was measured, or infinity."""
        values = self.curve[measure].tolist() if self.final_distance < inf else []
        return next(filter(isfinite, reversed(values)), inf)


def _consensus_error(sample: Record) -> float:
    """The largest relative distance of any agent's Q or A from the mean."""
    return float(floats([*sample["consensus_Q"].values(), *sample["consensus_A"].values()]).max())
