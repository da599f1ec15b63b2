"""What `collect` sends, and that it gets through slow links."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from agents.supervision import collecting
from tests.agents.supervision.spectra import thresholding_optimum
from tests.runs import PROBLEMS, assert_optimal, run, small_problem

PLAIN = {"answer": {"incidents": False, "fills": False}}


def collected(dataset, solver, **faults):
    return run(dataset, {"method": "collect", **solver}, faults=faults, **PLAIN)


@pytest.mark.parametrize(("precision", "width"), [("auto", 4), ("float32", 4), ("float64", 8)])
@pytest.mark.parametrize("observed", [1.0, 0.4])
def test_only_observed_cells_travel_in_the_precision_that_is_set(precision, width, observed):
    dataset, lambdas = small_problem("completion", agents=2, rows=800, columns=200, observed=observed)
    summary = collected(dataset, {**lambdas, "lambda_nuclear": 3.0, "precision": precision}).summary
    cells = np.isfinite(dataset.Y).sum() / 2
    assert summary["status"] == "converged" and 0.98 * width < summary["bytes_published"] / cells < width + 0.7


@pytest.mark.parametrize("kbps", [10, 100, 1000])
@pytest.mark.parametrize("faults", [{}, {"timeout": 600}], ids=str)
def test_a_slow_ring_neither_resends_nor_falls_apart(kbps, faults):
    dataset, _ = small_problem("completion", rows=2000, columns=50, graph=nx.cycle_graph(10))
    outcome = collected(dataset, {"lambda_nuclear": 4.0}, bandwidth_kbps=kbps, **faults)
    summary, mean_hops = outcome.summary, 2.5
    assert summary["status"] == "converged" and summary["resends"] == 0
    assert sum(record["event"] == "tree" for record in outcome.trace) == 1
    assert summary["bytes_published"] < (1.8 if kbps == 10 else 1.2) * mean_hops * 4 * dataset.Y.size


def test_rows_may_take_far_longer_than_a_link_may_be_silent():
    dataset, _ = small_problem("completion", rows=2000, columns=50, graph=nx.cycle_graph(10))
    outcome = collected(dataset, {"lambda_nuclear": 4.0}, bandwidth_kbps=100, evict_after=2)
    assert outcome.summary["status"] == "converged" and outcome.summary["time"] > 15
    assert sum(record["event"] == "tree" for record in outcome.trace) == 1


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_rows_that_travel_one_by_one_are_put_together_again(monkeypatch, problem, is_sparse):
    monkeypatch.setattr(collecting, "MOST_BYTES", 1)
    dataset, lambdas = small_problem(problem, observed=0.8, graph=nx.path_graph(5))
    given = dataset = replace(dataset, owners=np.where(dataset.owners == 1, 0, dataset.owners))
    if is_sparse and dataset.R is not None:
        given = replace(dataset, R=sparse.csr_array(dataset.R))
    elif is_sparse and problem == "completion":
        seen = np.nonzero(~np.isnan(dataset.Y))
        given = replace(dataset, Y=sparse.csr_array((dataset.Y[seen], seen), dataset.Y.shape))
    assert_optimal(replace(collected(given, lambdas, loss=0.2), dataset=dataset))


@pytest.mark.parametrize("tolerance", [1e-4, 1e-9])
@pytest.mark.parametrize("seed", range(4))
def test_the_proof_is_of_the_readings_and_not_of_their_rounding(seed, tolerance):
    dataset, lambdas = small_problem("completion", seed)
    summary = collected(dataset, {**lambdas, "precision": "float32", "tolerance": tolerance}).summary
    optimum = thresholding_optimum(dataset.Y, lambdas["lambda_nuclear"])
    assert summary["status"] == "converged"
    assert summary["lower_bound"] <= optimum * (1 + 1e-13) and summary["objective"] <= optimum * (1 + tolerance)
