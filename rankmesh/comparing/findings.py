"""All that a comparison found, from which its tables and figures are made."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from rankmesh.comparing.contenders import Contender
from rankmesh.comparing.instance import Optimum
from rankmesh.comparing.spread import Band, Spread, band_of, spread_of
from rankmesh.comparing.trial import Trial
from scenarios.schema import Scenario

AXES = ("rounds", "bytes_published", "bytes_delivered", "time")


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
        return sum(trial.cost_to(self.tolerance, "rounds") < float("inf") for trial in self.ended)

    def cost(self, key: str) -> Spread:
        return spread_of(trial.cost_to(self.tolerance, key) for trial in self.ended)

    @property
    def final_distance(self) -> Spread:
        return spread_of(trial.final_distance for trial in self.ended)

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
    optima: list[Optimum] = field(default_factory=list)
    trials: list[Trial] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    interrupted: bool = False

    @property
    def tolerance(self) -> float:
        return self.scenario.solver.tolerance

    @property
    def clock(self) -> str:
        return "simulated time" if self.scenario.transport.kind == "virtual" else "time"

    @property
    def complete(self) -> bool:
        """Whether every run came to a result. Falling short of the tolerance is one, and so is diverging."""
        return not self.interrupted and all(trial.status != "failed" for trial in self.trials)

    def standings(self) -> list[Standing]:
        return [
            Standing(one, supervision, [trial for trial in self.trials if trial.contender == one.name], self.tolerance)
            for one, supervision in zip(self.contenders, self.supervisions, strict=True)
        ]
