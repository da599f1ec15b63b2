"""One contender on one seed, reduced to its distance from the optimum against what it had spent."""

from dataclasses import dataclass, field
from math import inf, nan
from typing import Self

import numpy as np

from rankmesh.comparing.instance import Optimum
from rankmesh.report.history import History, left_out
from rankmesh.results.run import Run
from scenarios.dataset import Array

COSTS = ("rounds", "bytes_published", "bytes_delivered", "messages", "time")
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
    """The `COSTS`, `objective` and `distance`, at each sample and then at the final estimate."""
    final_distance: float = inf
    """Infinite if the run diverged, or left no estimate of the whole problem."""

    @classmethod
    def of(cls, contender: str, run: Run, optimum: Optimum, folder: str | None) -> Self:
        history = History.of(run)
        curve = {key: history.column(_IN_THE_TRACE.get(key, key)) for key in (*COSTS, "objective")}
        curve["distance"] = np.maximum(np.abs(curve["objective"] / optimum.objective - 1), optimum.gap)
        # Without some agents' rows, the objective is that of another problem.
        kept = np.isfinite(curve["distance"]) & (not left_out(run))
        final = float(curve["distance"][-1]) if kept[-1] and run.status != "diverged" else inf
        totals = {key: run.summary[key] for key in COSTS}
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
