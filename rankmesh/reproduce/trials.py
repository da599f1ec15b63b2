"""Detection on Abilene: settings are chosen on the first half of the week, and judged on the second."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from rankmesh.reproduce.bench import Bench, Run, scenario_of
from rankmesh.reproduce.detectors import Mask, detection_rate, scores_of, solved_residual
from rankmesh.reproduce.public import Traffic
from rankmesh.scoring import refit
from scenarios.building import dataset_from_objects
from scenarios.central import CentralSolution, solve_central
from scenarios.data.common import stream
from scenarios.dataset import Array, Dataset, Problem
from scenarios.runtime.plan import as_solved
from scenarios.runtime.steps import choices_for, prepared
from scenarios.schema import Scenario

_SINGULAR_VALUES = (8, 16)
_L1_MULTIPLES = (1.2, 2.5)
_QUICK_COLUMNS = 192


def shortened_week(bench: Bench, traffic: Traffic) -> Array:
    return traffic.flows[:, :_QUICK_COLUMNS] if bench.quick else traffic.flows


def split_flows(flows: Array) -> tuple[Array, Array]:
    """The paper's "ground truth", X and A: a robust PCA of the flows, central so that it owes nothing to the agents."""
    weight = float(np.linalg.svd(flows, compute_uv=False)[: _SINGULAR_VALUES[0] + 1][-1])
    found = solve_central(flows, None, "rpca", weight, 1.5 * weight / max(flows.shape) ** 0.5, tolerance=1e-4)
    assert found.X is not None and found.A is not None
    return found.X, found.A


def largest(A: Array, share: float) -> Array:
    """All but this share of each half's entries set to zero."""
    halves = np.array_split(A, 2, axis=1)
    return np.hstack([half * (np.abs(half) >= np.quantile(np.abs(half), 1 - share)) for half in halves])


def spikes(flows: Array, share: float, multiple: float) -> Array:
    """This multiple of the mean flow, at this share of the entries."""
    planted: Array = multiple * flows.mean() * (stream(0, "injected").random(flows.shape) < share)
    return planted


@dataclass(frozen=True)
class Trial:
    name: str
    problem: Problem
    traffic: Traffic
    flows: Array
    anomalies: Array
    """Their true sizes, which `flows` includes."""
    false_alarm: float

    @property
    def R(self) -> Array | None:
        return self.traffic.R if self.problem == "anomalies" else None

    def sizes(self, half: int) -> Array:
        return np.array_split(self.anomalies, 2, axis=1)[half]

    def truth(self, half: int) -> Mask:
        truth: Mask = self.sizes(half) != 0
        return truth

    def Y(self, half: int) -> Array:
        flows = np.array_split(self.flows, 2, axis=1)[half]
        return flows if self.R is None else self.R @ flows

    def rate(self, scores: Array, half: int = 1) -> float:
        return detection_rate(scores, self.truth(half), self.false_alarm)

    def dataset(self, scenario: Scenario, half: int) -> Dataset:
        """A router holds the links or flows that start at it."""
        rows = self.traffic.flow_names if self.R is None else self.traffic.link_names
        edges = [link.split("-") for link in self.traffic.link_names]
        return dataset_from_objects(scenario, self.Y(half), self.R, [row.split("-")[0] for row in rows], edges)

    def prepared(self, scenario: Scenario, half: int) -> Dataset:
        dataset = self.dataset(scenario, half)
        return prepared(dataset, choices_for(scenario, dataset))


@dataclass(frozen=True)
class Detection:
    """On the second half."""

    run: Run
    scores: dict[str, Array]
    chosen: Array
    rate: float
    sizes: Array
    """A, refitted to the residual."""


def choose(bench: Bench, trial: Trial) -> dict[str, Any]:
    """The scenario's `settings`, and the `score`, that detect most in the first half."""
    inputs = trial.Y(0), trial.R, trial.truth(0), trial.false_alarm, _SINGULAR_VALUES, _L1_MULTIPLES
    tried = bench.remember(f"{trial.name}-settings", inputs, lambda: _try_settings(trial))
    return dict(max(tried, key=lambda entry: (entry["rate"], entry["stricter_rate"])))


def _try_settings(trial: Trial) -> list[dict[str, Any]]:
    tried = []
    for scaled in (False, True) if trial.R is not None else (False,):
        dataset = trial.prepared(scenario_of(trial.problem, {"data.scale_rows": scaled}), 0)
        Y, R = as_solved(dataset)
        values = np.linalg.svd(Y, compute_uv=False)
        reach = (1.0 if R is None else float(np.sqrt((R * R).sum() / R.shape[1]))) / Y.shape[1] ** 0.5
        found: CentralSolution | None = None
        for index, multiple in product(_SINGULAR_VALUES, _L1_MULTIPLES):
            nuclear = float(f"{values[: index + 1][-1]:.3g}")
            l1 = float(f"{multiple * nuclear * reach:.3g}")
            found = solve_central(Y, R, trial.problem, nuclear, l1, tolerance=1e-3, max_iterations=150, start=found)
            assert found.X is not None and found.A is not None
            X = found.X if dataset.row_scale is None else found.X * dataset.row_scale[:, None]
            settings = {"data.scale_rows": scaled, "solver.lambda_nuclear": nuclear, "solver.lambda_l1": l1}
            for name, scores in scores_of(dataset.Y, trial.R, X, found.A, dataset.row_scale).items():
                # Many settings may find everything, and a tenth of the false alarms tells those apart.
                stricter = detection_rate(scores, trial.truth(0), trial.false_alarm / 10)
                tried.append(
                    {"settings": settings, "score": name, "rate": trial.rate(scores, 0), "stricter_rate": stricter}
                )
    return tried


def judge(bench: Bench, trial: Trial, choice: dict[str, Any], method: str, rounds: int = 0) -> Detection:
    scenario = scenario_of(trial.problem, choice["settings"])
    dataset = trial.dataset(scenario, 1)
    run = bench.run(trial.name, scenario, method, rounds, dataset)
    A = run.array("A")
    estimate = dataset.Y, trial.R, run.array("X"), A, trial.prepared(scenario, 1).row_scale
    scores, sizes = scores_of(*estimate), refit(*solved_residual(*estimate), A)[0]
    return Detection(run, scores, scores[choice["score"]], trial.rate(scores[choice["score"]]), sizes)


def in_words(choice: dict[str, Any]) -> str:
    settings = choice["settings"]
    return (
        f"lambda_nuclear {settings['solver.lambda_nuclear']:.3g}, lambda_l1 {settings['solver.lambda_l1']:.3g}, "
        f"rows {'scaled' if settings['data.scale_rows'] else 'not scaled'}, scored by {choice['score']} "
        f"(P_D {choice['rate']:.2f} on the first half)"
    )
