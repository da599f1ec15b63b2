"""All that a comparison found, from which its tables and figures are made."""

from dataclasses import dataclass, field
from functools import cached_property
from math import inf, isclose
from pathlib import Path

from rankmesh.comparing.contenders import Contender
from rankmesh.comparing.instance import Optimum
from rankmesh.comparing.spread import Band, Spread, band_of, spread_of
from rankmesh.comparing.trial import FURTHER_COSTS, Trial
from scenarios.schema import Scenario

ALIKE = 0.05
"""Two counts that are this near each other would give the same figure."""
AXES = ("rounds", "bytes_published", "bytes_delivered", "time", *FURTHER_COSTS)


@dataclass(frozen=True)
class Standing:
    """One contender, over the seeds."""

    contender: Contender
    supervision: str
    trials: list[Trial]
    tolerance: float

    @property
    def ended(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.ended]

    @property
    def reached(self) -> int:
        return sum(trial.cost_to(self.tolerance, "rounds") < inf for trial in self.ended)

    def cost(self, key: str) -> Spread:
        return spread_of(trial.cost_to(self.tolerance, key) for trial in self.ended)

    @property
    def final_distance(self) -> Spread:
        return spread_of(trial.final_distance for trial in self.ended)

    def rank_by(self, cost: str) -> tuple[float, ...]:
        """Lower is better. Among those that mostly fall short of the tolerance, the nearest is best."""
        return (self.cost(cost).median, -self.reached, self.final_distance.median) if self.ended else (inf, 1)

    @cached_property
    def bands(self) -> dict[str, Band]:
        return {axis: band for axis in AXES if (band := band_of(self.trials, axis))}


@dataclass(eq=False, repr=False)
class Findings:
    name: str
    scenario: Scenario
    """What the contenders share."""
    contenders: list[Contender]
    supervisions: list[str]
    seeds: list[int]
    folder: Path | None
    best_by: str
    """The cost that picks a grid's best point."""
    fingerprint: str
    """Of what the contenders share, by which a folder is known to hold the same comparison."""
    optima: list[Optimum] = field(default_factory=list)
    trials: list[Trial] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    kept: int = 0
    """How many of the runs the folder held already."""
    interrupted: bool = False

    @property
    def tolerance(self) -> float:
        return self.scenario.solver.tolerance

    @property
    def judge(self) -> str:
        return self.scenario.solver.judge

    @property
    def has_grid(self) -> bool:
        return any(one.grid for one in self.contenders)

    @property
    def telling_counts(self) -> list[str]:
        """Those that are not simply the rounds again."""
        totals = [trial.totals for trial in self.trials if trial.totals]
        return [
            key
            for key in ("exchanges", "local_steps")
            if not all(isclose(one[key], one["rounds"], rel_tol=ALIKE) for one in totals)
        ]

    @property
    def clock(self) -> str:
        return "simulated time" if self.scenario.transport.kind == "virtual" else "time"

    @property
    def complete(self) -> bool:
        """Whether every run came to a result. Falling short of the tolerance is one, and so is diverging."""
        return not self.interrupted and all(trial.status != "failed" for trial in self.trials)

    def standings(self) -> list[Standing]:
        """One for each entry: a grid is shown at its best point."""
        entries: dict[str, list[Standing]] = {}
        for one in self.every_standing():
            entries.setdefault(one.contender.grid or one.contender.name, []).append(one)
        return [min(points, key=lambda one: one.rank_by(self.best_by)) for points in entries.values()]

    def every_standing(self) -> list[Standing]:
        return [
            Standing(one, supervision, [trial for trial in self.trials if trial.contender == one.name], self.tolerance)
            for one, supervision in zip(self.contenders, self.supervisions, strict=True)
        ]
