"""Small random problems, run through the product and judged by cvxpy."""

import asyncio
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from scenarios.dataset import Dataset, Network
from scenarios.runtime.controls import Controls
from scenarios.runtime.plan import as_solved
from scenarios.runtime.solve.runner import run_scenario
from scenarios.schema import scenario_from_dict
from tests import oracle

PROBLEMS = ("anomalies", "rpca", "completion", "lasso")
METHODS = ("tree", "edge", "paper")
FIRST_ORDER = ("dgd", "pg-extra", "nids", "gradient-tracking")
QUICK_METHODS = ("tree", "edge", pytest.param("paper", marks=pytest.mark.slow))
"""For tests of what all methods share, where `paper` only adds time."""


def network_of(graph):
    near, out = (tuple(tuple(sorted(each[n])) for n in sorted(graph)) for each in (graph.to_undirected(), graph))
    return Network(tuple(map(str, sorted(graph))), near, None, out if graph.is_directed() else None)


def random_graph(random, agents):
    graph = nx.random_labeled_tree(agents, seed=int(random.integers(2**31)))
    for _ in range(random.integers(agents + 1) if agents > 2 else 0):
        graph.add_edge(*map(int, random.choice(agents, 2, replace=False)))
    return graph


def small_problem(problem, seed=0, agents=4, rows=10, columns=12, flows=14, observed=1.0, signed=False, graph=None):
    """A dataset, and lambdas at which X and A are both in use."""
    random = np.random.default_rng(seed)
    graph = graph or random_graph(random, agents)
    R, Y = None, 0.05 * random.standard_normal((rows, columns))
    flows = {"rpca": rows, "completion": 0}.get(problem, flows)
    if problem != "lasso":
        Y += random.standard_normal((rows, 2)) @ random.standard_normal((2, columns))
    A = 4 * random.choice([-1.0, 1.0, 1.0], (flows, columns)) * (random.random((flows, columns)) < 0.08)
    if problem in ("anomalies", "lasso"):
        R = (random.random((rows, flows)) < 0.25) * (random.standard_normal((rows, flows)) if signed else 1.0)
        R[:, 0] = 0
    if flows:
        Y += A if R is None else R @ A
    Y[random.random(Y.shape) > observed] = np.nan
    labels = [
        tuple(f"{kind}{i}" for i in range(size)) for kind, size in zip("rtf", (rows, columns, flows), strict=True)
    ]
    owners = random.permutation(rows) % len(graph)
    lambdas = {"lambda_nuclear": 1.0} if problem != "lasso" else {}
    if problem != "completion":
        lambdas["lambda_l1"] = 0.4
    return Dataset(problem, Y, R, owners, network_of(graph), *labels), lambdas


def scaled(dataset, lambdas, factor):
    return replace(dataset, Y=dataset.Y * factor), {key: value * factor for key, value in lambdas.items()}


def scenario_for(dataset, solver, kind="virtual", **sections):
    raw = {"problem": dataset.problem, "solver": solver, **sections}
    raw["transport"] = {"kind": kind, **sections.get("transport", {})}
    return scenario_from_dict(raw, Path.cwd())


def run(dataset, solver, kind="virtual", controls=None, **sections):
    scenario = scenario_for(dataset, solver, kind, **sections)
    return asyncio.run(run_scenario(scenario, controls or Controls(), dataset))


def interrupting(folder, at_round):
    """Controls that stop a run at this round, and leave it ready to resume."""
    stop = asyncio.Event()
    return Controls(
        folder, keep_inputs=True, stop=stop, on_event=lambda r: r.get("round", 0) >= at_round and stop.set()
    )


def excess(outcome):
    """How far the estimate lies above cvxpy's optimum, on the rows that the run kept."""
    dataset, summary, solver = outcome.dataset, outcome.summary, outcome.scenario.solver
    kept = ~np.isin(dataset.row_labels, summary["rows_left_out"])
    X, A = outcome.arrays.get("X"), outcome.arrays.get("A")
    (Y, R), (X, A) = as_solved(dataset), outcome.outline.units.as_solved(X, A, dataset.problem)
    model = (Y[kept], None if R is None else R[kept], dataset.problem)
    model += (summary["lambda_nuclear"], summary["lambda_l1"])
    penalty = {"penalty": solver.penalty, "group_share": solver.group_share, "nonnegative": solver.nonnegative}
    optimum = oracle.cvxpy_optimum(*model, **penalty)[0]
    A = A[kept] if dataset.problem == "rpca" else A
    return oracle.objective(*model, None if X is None else X[kept], A, **penalty) / optimum - 1


def assert_optimal(outcome, status="converged"):
    assert outcome.summary["status"] == status, outcome.summary["reason"]
    assert -1e-5 < excess(outcome) <= 1e-4
