"""The experiments on generated data: Figures 1 and 2, and the left halves of 4 and 5."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rankmesh.reproduce import drawing
from rankmesh.reproduce.bench import METHODS, Bench, Run, scenario_of
from rankmesh.reproduce.section import Section
from scenarios.building import build_dataset
from scenarios.central import solve_central
from scenarios.schema import Scenario, with_overrides

SEED = 60
"""Its graph has the paper's 106 links."""
DUNA_ROUNDS = 5000
"""Enough to converge, since its error falls until the end."""
DRPCA_ROUNDS = 300
DMC_ROUNDS = 400
_QUICK_AGENTS = 4
_QUICK_SIDE = 30


def _scenario(bench: Bench, problem: str, settings: Mapping[str, Any]) -> Scenario:
    size: dict[str, Any] = {"network.agents": 20, "network.radius": 0.35}
    if bench.quick:
        rows = None if problem == "anomalies" else _QUICK_SIDE
        size = {"network.agents": _QUICK_AGENTS, "data.columns": _QUICK_SIDE, "data.rows": rows}
    return scenario_of(problem, {"seed": SEED, "data.generator": "paper", **size, **settings})


def _l1(bench: Bench, full_size: float) -> float:
    """With few columns, the same weight would let A swallow X."""
    return 5 * full_size if bench.quick else full_size


def _central_error(bench: Bench, name: str, scenario: Scenario, part: str) -> float:
    data, solver = build_dataset(scenario), scenario.solver
    nuclear, l1 = (None if weight == "auto" else weight for weight in (solver.lambda_nuclear, solver.lambda_l1))

    def compute() -> float:
        found, truth = solve_central(data.Y, data.R, data.problem, nuclear, l1, tolerance=1e-4), data.truth
        assert truth is not None and truth.left is not None and truth.right is not None
        estimate, planted = (found.A, truth.A) if part == "A" else (found.X, truth.left @ truth.right.T)
        return float(np.linalg.norm(np.asarray(estimate) - planted) / np.linalg.norm(np.asarray(planted)))

    return float(bench.remember(name, (data.Y, data.R, nuclear, l1, part), compute))


def _compare(
    bench: Bench, section: Section, algorithm: str, scenarios: Mapping[str, Scenario], rounds: int, caption: str
) -> dict[str, dict[str, Run]]:
    """Each setting by each method, against the central solution: a row of the table each, and one figure."""
    part, name = "X" if algorithm == "DMC" else "A", algorithm.lower()
    runs: dict[str, dict[str, Run]] = {}
    central = {}
    # The paper chose its c by trial, and gives it for DUNA only. At 0.1, DMC's error still swings after 600 rounds.
    penalty = {"solver.c": 0.1 if algorithm == "DUNA" else 1.0}
    for setting, scenario in scenarios.items():
        runs[setting] = {
            method: bench.run(name, with_overrides(scenario, penalty if method == "paper" else {}), method, rounds)
            for method in METHODS
        }
        central[setting] = _central_error(bench, name, scenario, part)
        errors = {method: run.cell(f"{run.summary[f'error_{part}']:#.3g}") for method, run in runs[setting].items()}
        measure = f"{algorithm}, {setting}: relative error of {part}"
        section.add_row(measure, "nears the central error", errors, f"central {central[setting]:#.3g}")
    caption += f" paper has c = mu = {penalty['solver.c']:g}."
    caption += f" paper and edge are stopped at {bench.cap('paper', rounds)} rounds if they have not converged."
    section.figures.append((drawing.error_figure(runs, central, part), f"{section.name}-{name}-error", caption))
    return runs


def network(bench: Bench, section: Section) -> None:
    data = build_dataset(_scenario(bench, "anomalies", {}))
    size = f"{len(data.network.names)}, {len(data.row_labels)}, {len(data.flow_labels)}"
    section.add_row("Agents, links, flows", "20, 106, 380", dict.fromkeys(METHODS, size))
    caption = f"A random geometric graph with {len(data.row_labels)} directed links, used in Figures 2, 4 and 5."
    section.figures.append((drawing.network_figure(data.network), "1-network", caption))


def duna(bench: Bench, section: Section) -> None:
    solver = {"solver.lambda_nuclear": 0.5, "solver.lambda_l1": _l1(bench, 0.05), "solver.rank": 3}
    scenarios = {
        f"sparsity {share:g}": _scenario(bench, "anomalies", {**solver, "data.sparsity": share})
        for share in ((0.01,) if bench.quick else (0.001, 0.01, 0.03))
    }
    caption = (
        f"Estimation error at noise 0.01, rank bound 3, lambda_nuclear 0.5, lambda_l1 {_l1(bench, 0.05):g}. Flows that "
        "cross can trade anomalies, so A is not unique: equally optimal answers differ somewhat in this error."
    )
    runs = _compare(bench, section, "DUNA", scenarios, DUNA_ROUNDS, caption)["sparsity 0.01"]
    copies = {method: runs[method] for method in ("paper", "edge")}
    worst = {method: max(run.samples()[-1]["consensus_Q"].values()) for method, run in copies.items()}
    cells = {method: copies[method].cell(f"{value:.1e}") for method, value in worst.items()}
    section.add_row("DUNA, sparsity 0.01: largest consensus error of Q", "tends to 0", {**cells, "tree": "0"})
    agents = list(runs["paper"].samples()[-1]["consensus_Q"])
    caption = "Consensus error of some agents at sparsity 0.01. Under tree every agent has the same Q and A throughout."
    figure = drawing.consensus_figure(copies, agents[:: max(len(agents) // 4, 1)])
    section.figures.insert(0, (figure, "2-duna-consensus", caption))


def drpca(bench: Bench, section: Section) -> None:
    solver = {"solver.lambda_nuclear": 0.5, "solver.lambda_l1": _l1(bench, 0.04)}
    scenarios = {
        f"rank bound {rank}": _scenario(bench, "rpca", {**solver, "solver.rank": rank})
        for rank in ((5,) if bench.quick else (3, 5, 10))
    }
    caption = (
        f"Estimation error at noise 0.01, sparsity 0.01, rank 3, lambda_nuclear 0.5, lambda_l1 {_l1(bench, 0.04):g}."
    )
    _compare(bench, section, "DRPCA", scenarios, DRPCA_ROUNDS, caption)


def dmc(bench: Bench, section: Section) -> None:
    scenarios, side = {}, _QUICK_SIDE if bench.quick else 106
    for noise, observed in ((0.1, 0.6),) if bench.quick else ((0.01, 0.6), (0.01, 0.3), (0.1, 0.6), (0.1, 0.3)):
        weight = round(3 * noise * (observed * side) ** 0.5, 3)
        settings = {"data.noise": noise, "data.observed": observed, "solver.lambda_nuclear": weight, "solver.rank": 3}
        scenarios[f"noise {noise:g}, {observed:.0%} observed"] = _scenario(bench, "completion", settings)
    caption = "Estimation error at rank bound 3, with lambda_nuclear at 1.5 times the noise's expected spectral norm."
    _compare(bench, section, "DMC", scenarios, DMC_ROUNDS, caption)
