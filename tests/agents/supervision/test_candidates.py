"""The projection and the sparing cut prove a run in fewer sweeps than the residual alone, and prove nothing false."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from agents.model import penalties
from agents.schedules import continuation
from agents.supervision import certificate, cut, descent, projection
from tests import oracle
from tests.agents.algorithms.test_long_steps import degenerate
from tests.runs import assert_optimal, run, small_problem


@pytest.fixture
def projections(monkeypatch):
    made = []
    monkeypatch.setattr(descent, "PROJECT_FROM", 0)
    monkeypatch.setattr(certificate, "projected", lambda *given: made.append(1) or projection.projected(*given))
    return made


def test_a_projection_proves_a_degenerate_problem_in_fewer_sweeps(monkeypatch):
    dataset, lambdas = degenerate(), {"lambda_nuclear": 0.5, "lambda_l1": 0.05}
    projected = run(dataset, lambdas).summary
    assert projected["status"] == "converged"
    monkeypatch.setattr(projection, "MOST_FLOWS", 0)
    plain = run(dataset, {**lambdas, "max_rounds": 5 * projected["rounds"] // 4}).summary
    assert plain["status"] == "max_rounds" and plain["objective"] >= projected["lower_bound"]


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("solver", [{}, {"nonnegative": True}, {"tolerance": 1e-8}, {"method": "edge"}])
def test_a_projected_bound_is_tight_and_true(projections, solver, signed):
    dataset, lambdas = small_problem("anomalies", agents=3, rows=8, signed=signed)
    outcome = run(dataset, {**lambdas, **solver})
    assert_optimal(outcome)
    model = dataset.Y, dataset.R, "anomalies", *lambdas.values()
    optimum = oracle.cvxpy_optimum(*model, nonnegative=solver.get("nonnegative", False))[0]
    assert projections and outcome.summary["lower_bound"] <= optimum * (1 + 1e-9)


CHANGES = {
    "equal flows": lambda data: replace(data, R=data.R[:, np.arange(14) // 2 * 2]),
    "a sparse R": lambda data: replace(data, R=sparse.csr_array(data.R)),
    "an agent with no rows": lambda data: replace(data, owners=data.owners % 3),
    "uneven flows": lambda data: replace(data, R=data.R * np.logspace(-2, 2, 14)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_projection_takes_any_routing(projections, change):
    dataset, lambdas = small_problem("anomalies")
    assert_optimal(run(CHANGES[change](dataset), lambdas))
    assert projections


def test_a_projection_takes_an_X_of_zero_and_small_batches(projections, monkeypatch):
    monkeypatch.setattr(projection, "BATCH", 1)
    dataset, lambdas = small_problem("anomalies")
    outcome = run(dataset, {**lambdas, "lambda_nuclear": 1e3})
    assert_optimal(outcome)
    assert projections and outcome.summary["rank"] == 0


class Doubled(penalties.Penalty):
    entrywise = True

    def value(self, A):
        return 2 * penalties.L1().value(A)

    def prox(self, V, step):
        return penalties.L1().prox(V, 2 * step)


def test_a_projection_follows_a_plug_in_penalty(projections, monkeypatch):
    monkeypatch.setitem(penalties.PENALTIES, "doubled", lambda _: Doubled())
    monkeypatch.setattr(continuation, "PEAK_OVER_L1", np.inf)
    dataset, lambdas = small_problem("anomalies")
    plain = run(dataset, lambdas).summary
    doubled = run(dataset, {**lambdas, "lambda_l1": lambdas["lambda_l1"] / 2, "penalty": "doubled"}).summary
    assert projections and doubled["rounds"] == plain["rounds"]
    assert doubled["lower_bound"] == pytest.approx(plain["lower_bound"], rel=1e-5)


@pytest.mark.parametrize("options", [{"observed": 0.9}, {"rows": 13}])
def test_no_projection_is_tried_with_gaps_or_few_columns(projections, options):
    dataset, lambdas = small_problem("anomalies", **options)
    assert_optimal(run(dataset, lambdas))
    assert not projections


def test_nor_where_the_systems_would_be_large(projections, monkeypatch):
    monkeypatch.setattr(projection, "MOST_WORK", 1)
    dataset, lambdas = small_problem("anomalies")
    assert_optimal(run(dataset, lambdas))
    assert not projections


@pytest.mark.parametrize(("timeout", "tried"), [("auto", True), (8, False)])
def test_nor_where_a_message_could_outlast_a_time_out(projections, timeout, tried):
    dataset, lambdas = small_problem("anomalies")
    assert_optimal(run(dataset, lambdas, faults={"bandwidth_kbps": 40, "timeout": timeout}))
    assert bool(projections) == tried


def test_a_cut_that_spares_the_outliers_leaves_a_far_narrower_gap(monkeypatch):
    dataset, lambdas = small_problem("rpca", agents=2, rows=20, columns=60)
    solver = {**lambdas, "lambda_nuclear": 3.0, "max_rounds": 20, "tolerance": 1e-10}
    sparing = run(dataset, solver).summary
    monkeypatch.setattr(cut, "SPARING_UP_TO", 0)
    plain = run(dataset, solver).summary
    assert sparing["objective"] == plain["objective"] and sparing["duality_gap"] < plain["duality_gap"] / 10
    optimum = oracle.cvxpy_optimum(dataset.Y, None, "rpca", 3.0, lambdas["lambda_l1"])[0]
    assert sparing["lower_bound"] <= optimum * (1 + 1e-9)
