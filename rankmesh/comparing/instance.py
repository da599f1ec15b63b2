"""One seed's problem, fixed once so that every contender solves the same, and its certified optimum."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from agents.shard import Steps
from rankmesh.api import run_dataset
from rankmesh.report.reference import References
from rankmesh.result import Result
from scenarios.dataset import Dataset
from scenarios.errors import InputError
from scenarios.runtime.graph_facts import graph_facts
from scenarios.runtime.plan import as_solved
from scenarios.runtime.process import lean_numerics
from scenarios.runtime.steps import steps_for
from scenarios.schema import Scenario, with_overrides

_MARGIN = 100
"""The optimum is proved to the tolerance over this, so that its own error does not show in a figure."""
_LEAST_TOLERANCE = 1e-10
_LEAST_SWEEPS = 5000
"""The first solve may take so many, however few rounds the contenders are given."""
_LAMBDAS = ("lambda_nuclear", "lambda_l1")
_OF_THE_PROBLEM = {*_LAMBDAS, "penalty", "group_share", "nonnegative", "select", "folds"}


@dataclass(frozen=True)
class Optimum:
    seed: int
    objective: float
    gap: float
    """Relative, and proved by duality. A smaller distance cannot be told from zero."""
    solver: str
    """`central`, which shares no code with the agents, or `tree` where that one cannot be afforded."""
    lambda_nuclear: float | None
    lambda_l1: float | None
    agents: int
    diameter: int | None
    spectral_gap: float | None


@dataclass(frozen=True)
class Instance:
    scenario: Scenario
    """With numbers for lambdas, and no step of preparing left for a run to decide."""
    dataset: Dataset
    derived: bool
    """Whether the rows differ from those that the scenario names, so that a run folder needs its own copy."""
    optimum: Optimum
    warnings: tuple[str, ...]


def fix_instance(shared: Scenario, dataset: Dataset) -> Instance:
    """A `tree` solve on a faultless network prepares the rows and picks the lambdas, as `rankmesh run` would."""
    pilot, interrupted = run_dataset(_pilot(shared), dataset, {})
    if interrupted:
        raise KeyboardInterrupt
    optimum = _optimum(pilot, shared)
    if shared.network.directed is True:
        facts: dict[str, Any] = graph_facts(dataset.network, moving=False)
        optimum = replace(optimum, **facts)
    fixed: dict[str, object] = {f"solver.{key}": value for key in _LAMBDAS if (value := pilot.summary[key])}
    derived, steps = False, steps_for(shared, dataset)
    # Given lambdas switch off the automatic steps, and these lambdas are for the rows as those steps left them.
    if any(getattr(steps, step.name) == "auto" for step in fields(Steps) if step.name != "limit_fills"):
        fixed |= {f"data.{step.name}": False for step in fields(Steps)}
        assert pilot.dataset is not None
        if derived := pilot.dataset.solved is not None:
            Y, R = as_solved(pilot.dataset)
            dataset, fixed["data.hide"] = replace(dataset, Y=Y, R=R, extras={}), None
    return Instance(with_overrides(shared, fixed), dataset, derived, optimum, tuple(pilot.summary["warnings"]))


def _pilot(shared: Scenario) -> Scenario:
    solver = {
        **shared.solver.model_dump(include=_OF_THE_PROBLEM),
        "method": "tree",
        "tolerance": max(shared.solver.tolerance / _MARGIN, _LEAST_TOLERANCE),
        "max_rounds": max(shared.solver.max_rounds, _LEAST_SWEEPS),
    }
    cleared = with_overrides(shared, dict.fromkeys(("solver", "faults", "transport", "output")))
    return with_overrides(cleared, {"solver": solver, "transport.kind": "virtual", "network.directed": False})


def _optimum(pilot: Result, shared: Scenario) -> Optimum:
    with lean_numerics(), np.errstate(all="ignore"):
        reference = References(1).of(pilot)
    objective, gap = (
        (reference.value, reference.accuracy) if reference.central else (pilot.objective, pilot.duality_gap)
    )
    if objective == 0:
        raise InputError("the optimum is zero, so no distance can be relative to it. The observations are all zero")
    if objective is None or gap is None or gap > max(shared.solver.tolerance / 2, _LEAST_TOLERANCE):
        raise InputError(
            f"no optimum could be proved to measure against: `tree` ended as {pilot.status} after "
            f"{pilot.summary['rounds']} sweeps. Raise solver.max_rounds beyond that, solver.tolerance or the lambdas"
        )
    facts = (pilot.summary[key] for key in (*_LAMBDAS, "agents", "diameter", "spectral_gap"))
    return Optimum(shared.seed, objective, max(gap, 1e-12), "central" if reference.central else "tree", *facts)
