"""The joint step and the Gram step, against plain steps and against cvxpy."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from agents.algorithms import tree_root
from agents.model import step_control
from agents.model.gram_step import many_steps
from agents.model.penalties import L1
from agents.network.collectives import Tree, alone
from scenarios.data import build_dataset
from scenarios.schema import load_scenario
from tests import oracle
from tests.runs import assert_optimal, network_of, run, small_problem


def degenerate():
    """The paper's traffic on ten routers, where some rows of A are in use in most columns. Two agents hold it."""
    scenario = load_scenario("backbone", ["seed=1", "network.agents=10", "network.radius=0.5", "data.columns=80"])
    dataset = build_dataset(scenario)
    return replace(dataset, owners=dataset.owners % 2, network=network_of(nx.path_graph(2)))


def collinear(columns, observed):
    """Each agent's rows see every coefficient, and neighbouring columns of R are nearly alike."""
    dataset, _ = small_problem("lasso", agents=3, rows=24, columns=columns, flows=20, observed=observed)
    R = np.exp(-np.square(np.linspace(0, 1, 24)[:, None] - np.linspace(0, 1, 20)) / 0.1)
    return replace(dataset, R=R, Y=dataset.Y / 20 + R[:, [3, 12][:columns]]), {"lambda_l1": 0.002}


@pytest.mark.parametrize("active_set", [pytest.param(False, marks=pytest.mark.slow), True])
def test_joint_steps_finish_a_degenerate_problem_in_fewer_sweeps(monkeypatch, active_set):
    if active_set:
        monkeypatch.setattr(step_control, "ACTIVE_FROM", 0)
        monkeypatch.setattr(step_control, "ACTIVE_SHARE", 1.0)
    dataset, lambdas = degenerate(), {"lambda_nuclear": 0.5, "lambda_l1": 0.05}
    joint = run(dataset, lambdas).summary
    assert joint["status"] == "converged"
    monkeypatch.setattr(step_control.StepControl, "wants_joint_step", False)
    plain = run(dataset, {**lambdas, "max_rounds": 3 * joint["rounds"] // 2}).summary
    assert plain["status"] == "max_rounds" and plain["objective"] >= joint["lower_bound"]


@pytest.mark.parametrize("penalty", [{"penalty": "group"}, {"penalty": "hierarchical"}, {"nonnegative": True}])
def test_joint_steps_suit_gaps_and_every_penalty(monkeypatch, penalty):
    monkeypatch.setattr(step_control.StepControl, "wants_joint_step", True)
    dataset, lambdas = small_problem("anomalies", agents=3, observed=0.85)
    assert_optimal(run(dataset, {**lambdas, **penalty}))


@pytest.mark.parametrize(("columns", "observed"), [pytest.param(2, 1.0, marks=pytest.mark.slow), (1, 0.9)])
def test_gram_steps_finish_a_collinear_lasso_in_fewer_sweeps(monkeypatch, columns, observed):
    by_gram = run(*collinear(columns, observed))
    assert_optimal(by_gram)
    sweeps = by_gram.summary["rounds"]
    assert sweeps > tree_root.GRAM_FROM
    monkeypatch.setattr(tree_root, "GRAM_UP_TO", 0)
    dataset, lambdas = collinear(columns, observed)
    assert run(dataset, {**lambdas, "max_rounds": 2 * sweeps}).summary["status"] == "max_rounds"


def test_a_lasso_with_gaps_in_different_rows_keeps_its_momentum():
    dataset, _ = small_problem("lasso", agents=1, rows=40, columns=4, flows=30, observed=0.5)
    R = np.random.default_rng(0).standard_normal(dataset.R.shape)
    outcome = run(
        replace(dataset, R=R, Y=dataset.Y / 50 + R[:, :4] - R[:, 4:8]), {"lambda_l1": 0.05, "max_rounds": 400}
    )
    assert_optimal(outcome)
    assert outcome.summary["rounds"] > tree_root.GRAM_FROM


@pytest.mark.parametrize(
    ("problem", "sizes"),
    [
        ("anomalies", np.logspace(-1, 1, 14)),
        ("anomalies", np.logspace(-2, 2, 14)),
        ("anomalies", np.where(np.arange(14) == 3, 1e-30, 1.0)),
        ("lasso", np.where(np.arange(14) == 3, 1e-30, 1.0)),
    ],
)
def test_columns_of_R_may_differ_in_size(problem, sizes):
    dataset, lambdas = small_problem(problem, signed=True)
    uneven = replace(dataset, R=dataset.R * sizes, owners=dataset.owners % 2, network=network_of(nx.path_graph(2)))
    assert_optimal(run(uneven, {**lambdas, "max_rounds": 200}))


def test_one_gram_step_solves_a_well_conditioned_lasso():
    random = np.random.default_rng(0)
    R, Y = random.standard_normal((30, 8)), random.standard_normal((30, 3))
    model = Y, R, "lasso", None, 2.0
    A = alone(many_steps(R.T @ R, np.zeros((8, 3)), R.T @ Y, L1(), 2.0, Tree().rest))
    assert 0 < np.count_nonzero(A) < A.size
    assert oracle.objective(*model, None, A) == pytest.approx(oracle.cvxpy_optimum(*model)[0], rel=1e-6)
