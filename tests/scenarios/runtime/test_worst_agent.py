"""`worst_gap` and `solver.judge`, against objectives that are worked out here from each agent's own copy."""

import networkx as nx
import numpy as np
import pytest

import rankmesh
from agents.algorithms.mixing import Mixing
from agents.schedules.registry import METHODS
from agents.supervision import monitor
from rankmesh.cli.closing import outcome_lines
from tests import oracle
from tests.plugins import Silent, tall_lasso
from tests.runs import PROBLEMS, assert_optimal, run, small_problem

SUPERVISIONS = ("network", "observer")


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_worst_objective_is_that_of_an_agents_own_copy(monkeypatch, problem):
    agents, update = {}, Mixing.update
    monkeypatch.setattr(Mixing, "update", lambda self, got: update(agents.setdefault(self.local.index, self), got))
    dataset, lambdas = small_problem(problem, columns=6)
    outcome = run(dataset, {"method": "dgd", "max_rounds": 20, "precision": "float64", **lambdas})
    nuclear, l1, objectives = lambdas.get("lambda_nuclear"), lambdas.get("lambda_l1"), []
    for agent in agents.values():
        A, X, Q = agent.A if dataset.R is not None else outcome.arrays.get("A"), None, agent.Q
        if nuclear:
            Z = dataset.Y - (0 if A is None else A if dataset.R is None else dataset.R @ A)
            X = Z @ Q @ np.linalg.solve(Q.T @ Q + nuclear * np.eye(Q.shape[1]), Q.T)
        objectives.append(oracle.objective(dataset.Y, dataset.R, problem, nuclear, l1, X, A))
    summary = outcome.summary
    assert summary["worst_gap"] == pytest.approx(max(objectives) / summary["lower_bound"] - 1, rel=1e-6)
    assert summary["worst_gap"] > summary["duality_gap"]


@pytest.mark.parametrize("supervision", SUPERVISIONS)
def test_agents_that_never_talk_have_only_a_good_average(monkeypatch, supervision):
    monkeypatch.setitem(METHODS, "silent", Silent)
    options = {"method": "silent", "max_rounds": 60, "settings": {"solver.supervision": supervision}, **tall_lasso()}
    average, worst = (rankmesh.solve("lasso", judge=judge, **options) for judge in ("average", "worst"))
    assert average.converged and average.summary["worst_gap"] > 1e-3
    assert any(line.startswith("warning:") and "solver.judge" in line for line in outcome_lines(average))
    assert worst.status == "max_rounds" and "every agent's own copy" in worst.reason


@pytest.mark.parametrize("supervision", SUPERVISIONS)
@pytest.mark.parametrize(("method", "problem"), [("edge", "anomalies"), ("edge", "rpca"), ("nids", "lasso")])
def test_judged_by_the_worst_a_run_goes_on_until_every_copy_is_proved(monkeypatch, method, problem, supervision):
    measured, proves = [], monitor.proves
    monkeypatch.setattr(monitor, "proves", lambda *given: measured.append(given[1]) or proves(*given))
    dataset, lambdas = small_problem(problem, columns=6, graph=nx.path_graph(5))
    outcome = run(dataset, {"method": method, "supervision": supervision, "judge": "worst", **lambdas})
    assert_optimal(outcome)
    assert outcome.summary["worst_gap"] <= 1e-4
    if supervision == "network":
        assert max(measured[-6:]) == pytest.approx(outcome.summary["worst_objective"], rel=1e-7)


def test_after_sweeps_every_agent_has_the_estimate():
    result = rankmesh.solve("lasso", **tall_lasso(200))
    assert result.summary["worst_gap"] == result.summary["duality_gap"]
    assert not any("worst" in line for line in outcome_lines(result))


def test_the_copies_come_back_over_mqtt():
    dataset, lambdas = small_problem("lasso", columns=2)
    there, here = (run(dataset, {"method": "dgd", "max_rounds": 20, **lambdas}, kind) for kind in ("mqtt", "virtual"))
    assert there.summary["worst_objective"] == pytest.approx(here.summary["worst_objective"])
