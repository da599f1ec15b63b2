import re
from dataclasses import fields, replace

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from agents.model import step_control
from agents.supervision import spectrum
from scenarios.building import build_dataset
from scenarios.runtime.host import Host
from scenarios.runtime.plan import Plan, deal
from scenarios.schema import load_scenario
from tests.runs import (
    METHODS,
    PROBLEMS,
    QUICK_METHODS,
    assert_optimal,
    excess,
    run,
    scaled,
    scenario_for,
    small_problem,
)


@pytest.mark.parametrize("method", QUICK_METHODS)
def test_scaling_the_data_scales_the_answer(method):
    dataset, lambdas = small_problem("anomalies")
    plain = run(dataset, {"method": method, **lambdas})
    for factor in (1e-6, 1e9):
        other, weights = scaled(dataset, lambdas, factor)
        outcome = run(other, {"method": method, **weights})
        assert outcome.summary["status"] == "converged"
        assert outcome.summary["rounds"] == pytest.approx(plain.summary["rounds"], rel=0.15)
        np.testing.assert_allclose(outcome.arrays["X"] / factor, plain.arrays["X"], atol=0.02)


@pytest.mark.parametrize("factor", [1e-30, 1e18, 1e40])
def test_data_that_float32_cannot_hold_is_solved_even_if_float32_is_asked_for(factor):
    dataset, lambdas = small_problem("anomalies")
    other, weights = scaled(dataset, lambdas, factor)
    summary = run(other, {"precision": "float32", **weights}).summary
    assert summary["status"] == "converged"
    assert summary["objective"] / factor**2 == pytest.approx(run(dataset, lambdas).summary["objective"], rel=1e-4)


def test_a_wide_gap_is_told_as_a_percentage():
    dataset, lambdas = small_problem("anomalies")
    summary = run(dataset, {"max_rounds": 3, **lambdas}).summary
    assert float(re.search(r"within (\S+)% of", summary["reason"])[1]) == pytest.approx(
        100 * summary["duality_gap"], 0.01
    )


@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_shard_holds_only_its_agents_rows(problem):
    dataset, lambdas = small_problem(problem)
    plan = Plan.of(scenario_for(dataset, lambdas), dataset.network, (*dataset.Y.shape, len(dataset.flow_labels)))
    for shard in deal(dataset, plan):
        mine = dataset.owners == shard.index
        arrays = {f.name: value for f in fields(shard) if isinstance(value := getattr(shard, f.name), np.ndarray)}
        assert set(arrays) <= {"rows", "Y", "flows", "R"}
        assert not any(np.shares_memory(array, dataset.Y) for array in arrays.values())
        np.testing.assert_array_equal(shard.Y, dataset.Y[mine])
        if dataset.R is not None:
            assert not np.shares_memory(shard.R, dataset.R)
            np.testing.assert_array_equal(shard.R, dataset.R[mine][:, dataset.R[mine].any(axis=0)])


def wide_problem():
    dataset, _ = small_problem("completion", rows=14, columns=16)
    random = np.random.default_rng(1)
    return replace(dataset, Y=random.standard_normal((14, 6)) @ random.standard_normal((6, 16)))


@pytest.mark.parametrize("method", METHODS)
def test_the_default_rank_grows_and_a_fixed_one_is_called_too_low(method):
    grown = run(wide_problem(), {"method": method, "lambda_nuclear": 1.0})
    assert_optimal(grown)
    assert grown.summary["rank"] == 6
    fixed = run(wide_problem(), {"method": method, "lambda_nuclear": 1.0, "rank": 3})
    assert fixed.summary["status"] == "rank_too_low" and "solver.rank" in fixed.summary["reason"]
    assert excess(fixed) > 1e-2 and fixed.summary["spectral_ratio"] > 1.5


def test_a_diverging_run_says_so():
    dataset, lambdas = small_problem("anomalies")
    summary = run(dataset, {"method": "paper", "c": 0.1, "mu": 50.0, **lambdas}).summary
    assert summary["status"] == "diverged" and summary["rounds"] < 200 and "solver.mu" in summary["reason"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("problem", ["anomalies", "rpca"])
def test_every_agent_can_end_with_the_whole_of_A(monkeypatch, problem, method):
    held, stop = {}, Host.stop

    def recording(host):
        held.update({n: agent.memory().iterate.A for n, agent in host.agents.items()})
        return stop(host)

    monkeypatch.setattr(Host, "stop", recording)
    dataset, lambdas = small_problem(problem)
    outcome = run(dataset, {"method": method, "share_anomalies": True, **lambdas})
    assert len(held) == 4 and outcome.arrays["A"].any()
    for A in held.values():
        np.testing.assert_array_equal(A, outcome.arrays["A"])


@pytest.mark.parametrize("method", METHODS)
def test_holders_that_are_far_apart_with_empty_agents_between(method):
    dataset, lambdas = small_problem("lasso", graph=nx.path_graph(5), columns=3, signed=True)
    assert_optimal(run(replace(dataset, owners=np.arange(10) % 2 * 4), {"method": method, **lambdas}))


@pytest.mark.parametrize("problem", ["anomalies", "rpca"])
def test_a_gross_glitch_does_not_stall_the_default_method(problem):
    dataset, lambdas = small_problem(problem, rows=20, columns=30, flows=20)
    if dataset.R is not None:
        dataset = replace(dataset, R=np.hstack([dataset.R[:, :-1], np.eye(20)[:, 3:4]]))
    usual = run(dataset, lambdas).summary["rounds"]
    dataset.Y[3, 7] = 1e4 * np.abs(dataset.Y).mean()
    outcome = run(dataset, lambdas)
    assert_optimal(outcome)
    assert outcome.summary["rounds"] < usual + 400 and np.abs(outcome.arrays["X"]).max() < 20


@pytest.mark.parametrize("method", METHODS)
def test_sparse_observations_give_the_dense_answer(method):
    dataset, lambdas = small_problem("completion", rows=20, columns=24, observed=0.5)
    seen = np.nonzero(~np.isnan(dataset.Y))
    outcome = run(
        replace(dataset, Y=sparse.csr_array((dataset.Y[seen], seen), dataset.Y.shape)), {"method": method, **lambdas}
    )
    assert_optimal(replace(outcome, dataset=dataset))


@pytest.mark.parametrize(("rank", "status"), [("auto", "converged"), (5, "rank_too_low")])
def test_the_bound_for_large_problems_is_never_below_the_true_norm(monkeypatch, rank, status):
    monkeypatch.setattr(spectrum, "EXACT_ENTRIES", 0)
    outcome = run(wide_problem(), {"lambda_nuclear": 1.0, "rank": rank})
    assert outcome.summary["status"] == status and (excess(outcome) <= 1e-4) == (status == "converged")
    assert outcome.summary["spectral_ratio"] >= np.linalg.norm(outcome.dataset.Y - outcome.arrays["X"], 2) - 1e-9


@pytest.mark.parametrize(
    ("problem", "observed", "nonnegative"),
    [pytest.param("anomalies", 0.8, True, marks=pytest.mark.slow), ("lasso", 1.0, False)],
)
def test_focusing_on_the_support_saves_bytes_and_reaches_the_optimum(monkeypatch, problem, observed, nonnegative):
    dataset, lambdas = small_problem(problem, agents=5, rows=16, columns=20, flows=40, observed=observed, signed=True)
    full = run(dataset, {"nonnegative": nonnegative, **lambdas}).summary
    monkeypatch.setattr(step_control, "ACTIVE_FROM", 0)
    monkeypatch.setattr(step_control, "ACTIVE_SHARE", 1.0)
    focused = run(dataset, {"nonnegative": nonnegative, **lambdas})
    assert_optimal(focused)
    assert focused.summary["bytes_delivered"] / focused.summary["rounds"] < full["bytes_delivered"] / full["rounds"]


@pytest.mark.parametrize("select", ["noise", "holdout", pytest.param("cv", marks=pytest.mark.slow)])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_default_lambdas_follow_the_noise(problem, select):
    dataset, _ = small_problem(
        problem, agents=3, rows=40, columns=2 if problem == "lasso" else 40, flows=12, signed=True
    )
    summary = run(dataset, {"select": select, "folds": 3}).summary
    assert summary["status"] == "converged" and summary["tuning_sweeps"] > 0
    assert 0.025 < summary["noise"] < 0.15
    assert problem == "lasso" or 2 <= summary["rank"] <= 12


@pytest.mark.parametrize("size", [[], ["data.rows=300", "data.flows=1500", "data.sparsity=0.01"]])
def test_the_short_first_steps_of_a_wide_lasso_are_not_taken_for_a_settled_level(size):
    dataset = build_dataset(load_scenario("regression", ["network.agents=2", "network.radius=2", *size]))
    summary = run(dataset, {}).summary
    assert 0.005 < summary["noise"] < 0.02 and summary["error_A"] < 0.1


@pytest.mark.parametrize(
    ("lambdas", "advice"),
    [
        ({"lambda_nuclear": 1e3, "lambda_l1": 3.0}, "X is all zero. Lower solver.lambda_nuclear"),
        ({"lambda_nuclear": 1.0, "lambda_l1": 1e3}, "A is all zero. Lower solver.lambda_l1"),
        ({"lambda_nuclear": 1.0, "lambda_l1": 1e-2}, "Raise solver.lambda_l1"),
    ],
)
def test_a_useless_answer_comes_with_advice(lambdas, advice):
    outcome = run(small_problem("rpca")[0], lambdas, answer={"incidents": False})
    assert_optimal(outcome)
    assert any(advice in line for line in outcome.summary["advice"])


@pytest.mark.parametrize("method", QUICK_METHODS)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_all_zero_data(problem, method):
    dataset, _ = small_problem(problem)
    outcome = run(replace(dataset, Y=0 * dataset.Y), {"method": method})
    assert outcome.summary["status"] == "converged" and outcome.summary["objective"] == 0


@pytest.mark.parametrize("method", METHODS)
def test_the_trace_follows_the_run(method):
    dataset, lambdas = small_problem("anomalies")
    outcome = run(dataset, {"method": method, **lambdas})
    records = [record for record in outcome.trace if record["event"] == "round"]
    assert np.diff([0, *(record["round"] for record in records), outcome.summary["rounds"]]).max() <= 10
    last, optimum = records[-1], outcome.summary["lower_bound"]
    assert optimum <= last["objective"] < 1.01 * optimum < records[1]["objective"]
    assert set(last["consensus_Q"]) == set(last["consensus_A"]) == set(dataset.network.names)
    assert (
        max(last["consensus_Q"].values()) < 0.02 and 0 < last["bytes_delivered"] <= outcome.summary["bytes_delivered"]
    )
    assert (max(records[1]["consensus_A"].values()) > 0) == (method != "tree")
