"""The joint, reweighted and Gram steps, against plain steps and against cvxpy."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from agents.algorithms import tree_homes, tree_root
from agents.model import gram_step, step_control
from agents.model.gram_step import many_steps
from agents.model.penalties import L1
from agents.network.collectives import Tree, alone
from scenarios.building import build_dataset
from scenarios.schema import load_scenario
from tests import oracle
from tests.runs import assert_optimal, network_of, run, small_problem


@pytest.fixture
def gram_steps(monkeypatch):
    taken = []
    monkeypatch.setattr(tree_homes, "many_steps", lambda *given: taken.append(1) or many_steps(*given))
    return taken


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


@pytest.mark.parametrize(("bursting", "observed", "lambda_l1"), [(1, 1.0, 0.2), (3, 0.9, 0.15)])
def test_reweighting_finishes_an_rpca_in_which_a_few_rows_dwarf_the_rest(monkeypatch, bursting, observed, lambda_l1):
    dataset, _ = small_problem("rpca", agents=2, rows=20, columns=100, observed=observed)
    random, lambdas = np.random.default_rng(0), {"lambda_nuclear": 1.0, "lambda_l1": lambda_l1}
    burst = 1e6 * (random.random(100) < 0.3) * random.uniform(0.5, 1, 100)
    dataset.Y[:bursting] += burst * np.linspace(1, 0.5, bursting)[:, None]
    reweighted = run(dataset, {**lambdas, "max_rounds": 300}).summary
    assert reweighted["status"] == "converged"
    monkeypatch.setattr(tree_root, "REWEIGHT_FROM", np.inf)
    plain = run(dataset, {**lambdas, "max_rounds": 2 * reweighted["rounds"]}).summary
    assert plain["status"] == "max_rounds" and plain["objective"] >= reweighted["lower_bound"]


@pytest.mark.parametrize("observed", [1.0, 0.7])
def test_reweighted_steps_reach_the_optimum_of_an_ordinary_problem(monkeypatch, observed):
    monkeypatch.setattr(tree_root, "REWEIGHT_FROM", 0)
    assert_optimal(run(*small_problem("rpca", observed=observed)))


@pytest.mark.parametrize(("columns", "observed"), [pytest.param(2, 1.0, marks=pytest.mark.slow), (1, 0.9), (2, 0.9)])
def test_gram_steps_finish_a_collinear_lasso_in_fewer_sweeps(monkeypatch, gram_steps, columns, observed):
    by_gram = run(*collinear(columns, observed))
    assert_optimal(by_gram)
    sweeps = by_gram.summary["rounds"]
    assert gram_steps
    monkeypatch.setattr(gram_step, "GRAM_UP_TO", 0)
    dataset, lambdas = collinear(columns, observed)
    assert run(dataset, {**lambdas, "max_rounds": 2 * sweeps}).summary["status"] == "max_rounds"


@pytest.mark.parametrize("gaps", [np.s_[:0], np.s_[5], np.s_[5, 0]], ids=["no gap", "a row", "one agent's cell"])
def test_gram_steps_serve_coefficients_that_only_one_agent_sees(gram_steps, gaps):
    dataset, lambdas = collinear(2, 1.0)
    own_rows = [list(dataset.owners).index(n) for n in range(3)]
    R, Y = np.column_stack([dataset.R, np.eye(24)[:, own_rows], np.zeros(24)]), dataset.Y.copy()
    Y[own_rows] += 1
    Y[gaps] = np.nan
    outcome = run(replace(dataset, R=R, Y=Y, flow_labels=tuple(map(str, range(24)))), {**lambdas, "max_rounds": 120})
    assert_optimal(outcome)
    assert gram_steps


@pytest.mark.parametrize(("gaps", "taken"), [(np.s_[5], True), (np.s_[5, 0], False)], ids=["a row", "a cell"])
def test_gram_steps_wait_where_each_column_would_need_its_own_matrix(monkeypatch, gram_steps, gaps, taken):
    monkeypatch.setattr(gram_step, "ENTRIES_FOR_A_SWEEP", 10)
    dataset, lambdas = collinear(2, 1.0)
    dataset.Y[gaps] = np.nan
    run(dataset, {**lambdas, "max_rounds": 40})
    assert bool(gram_steps) == taken
    assert_optimal(run(dataset, {**lambdas, "max_rounds": 140}))


def test_joint_steps_do_not_cycle_where_one_column_of_R_is_huge():
    random = np.random.default_rng(0)
    R = random.standard_normal((16, 5))
    Y = R @ (4 * (random.random((5, 4)) < 0.1)) + random.standard_normal((16, 2)) @ random.standard_normal((2, 4))
    Y += 0.05 * random.standard_normal(Y.shape)
    R[:, -1] *= 1000
    Y[1:, 0] = np.nan
    dataset = replace(small_problem("anomalies", agents=1, rows=16, columns=4, flows=5)[0], R=R, Y=Y)
    assert_optimal(run(dataset, {"lambda_nuclear": 1.0, "lambda_l1": 0.4, "max_rounds": 1200}))


def test_a_lasso_with_half_its_entries_missing_is_not_slow(gram_steps):
    dataset, _ = small_problem("lasso", agents=1, rows=40, columns=4, flows=30, observed=0.5)
    R = np.random.default_rng(0).standard_normal(dataset.R.shape)
    outcome = run(
        replace(dataset, R=R, Y=dataset.Y / 50 + R[:, :4] - R[:, 4:8]), {"lambda_l1": 0.05, "max_rounds": 400}
    )
    assert_optimal(outcome)
    assert gram_steps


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
    A = alone(many_steps((R.T @ R)[None], np.zeros((8, 3)), R.T @ Y, L1(), 2.0, Tree().rest))
    assert 0 < np.count_nonzero(A) < A.size
    assert oracle.objective(*model, None, A) == pytest.approx(oracle.cvxpy_optimum(*model)[0], rel=1e-6)


@pytest.mark.parametrize("rows", [(2, 1, 0), (2, 3, 4), (7, 1, 2)], ids=["factors", "outgrown", "a square"])
@pytest.mark.parametrize("with_gaps", [(), (0,), (1,), (0, 1, 2)])
def test_the_agents_gram_matrices_add_up_in_either_form(rows, with_gaps):
    random, flows, total, expected = np.random.default_rng(0), np.array([0, 2, 3, 4]), None, np.zeros((3, 5, 5))
    for agent, count in enumerate(rows):
        R, seen = random.standard_normal((count, 4)), np.ones((count, 3), bool)
        seen[:1, agent] = agent not in with_gaps
        own = gram_step.routing_gram(R, flows, 5, seen)
        total = own if total is None else total + own
        expected[:, flows[:, None], flows] += np.einsum("it,if,ig->tfg", seen, R, R)
    np.testing.assert_allclose(np.broadcast_to(total.whole(), expected.shape), expected, atol=1e-12)


def wide_and_collinear():
    dataset, _ = small_problem("lasso", rows=12, columns=1, flows=400, graph=nx.path_graph(3))
    R = 0.1 * np.random.default_rng(0).standard_normal((12, 400)) + np.linspace(1, 2, 12)[:, None]
    return replace(dataset, R=R, Y=R[:, :1] - R[:, 1:2] + R[:, 2:3]), {"lambda_l1": 0.01}


def test_an_agent_of_few_rows_sends_no_whole_gram_matrix(gram_steps):
    outcome = run(*wide_and_collinear())
    assert_optimal(outcome)
    assert gram_steps and outcome.summary["bytes_delivered"] < 8 * 400 * 400 * 2


def test_no_gram_matrix_is_sent_that_would_outlast_a_time_out(gram_steps):
    dataset, lambdas = wide_and_collinear()
    faults = {"bandwidth_kbps": 100, "timeout": 8}
    assert run(dataset, {**lambdas, "max_rounds": 80}, faults=faults).summary["status"] == "max_rounds"
    assert not gram_steps


def test_a_split_on_slow_links_names_the_time_out():
    summary = run(*wide_and_collinear(), faults={"bandwidth_kbps": 10, "timeout": 1}).summary
    assert summary["status"] == "partitioned" and "faults.timeout" in summary["reason"]
