"""Rounds without an exchange, and the time that computing takes."""

import asyncio

import networkx as nx
import numpy as np
import pytest

import rankmesh
from agents.algorithms.edge import Edge
from agents.algorithms.nids import Nids
from agents.algorithms.proxskip import ProxSkip
from agents.schedules.registry import METHODS
from scenarios.runtime.solve.runner import resume_run
from tests.plugins import Silent
from tests.runs import assert_optimal, interrupting, run, small_problem

DATASET, LAMBDAS = small_problem("lasso", rows=24, columns=2, flows=5, signed=True, graph=nx.cycle_graph(4))
OBSERVED = {"supervision": "observer", **LAMBDAS}


def test_proxskip_that_never_skips_is_nids_where_the_penalty_vanishes():
    solver = {"max_rounds": 10, "precision": "float64", **OBSERVED, "lambda_l1": 1e-14, "tolerance": 0.1}
    always, nids = (
        run(DATASET, solver | own) for own in ({"method": "proxskip", "params": {"p": 1}}, {"method": "nids"})
    )
    np.testing.assert_allclose(always.arrays["A"], nids.arrays["A"], atol=1e-12)


def test_a_skipped_round_sends_nothing_and_waits_for_nothing():
    summary = run(DATASET, {"method": "proxskip", "max_rounds": 40, **OBSERVED}, faults={"delay_ms": 500}).summary
    exchanges = int((np.random.default_rng([0, 3]).random(40) < 0.2).sum())
    assert (summary["rounds"], summary["exchanges"], summary["local_steps"]) == (40, exchanges, 40)
    assert summary["messages"] == 8 * exchanges and summary["time"] == pytest.approx(0.4 + 0.5 * exchanges)


@pytest.mark.parametrize("supervision", ["network", "observer"])
def test_skipping_under_loss_and_a_crash(supervision):
    faults = {"loss": 0.2, "jitter_ms": 10, "events": [{"kind": "crash", "agents": ["2"], "at": 0.25, "until": 0.6}]}
    assert_optimal(run(DATASET, {"method": "proxskip", **LAMBDAS, "supervision": supervision}, faults=faults))


def test_agents_that_skip_different_rounds_are_told_so(monkeypatch):
    class OwnCoin(ProxSkip):
        def begin(self):
            super().begin()
            self.coin = np.random.default_rng(self.local.index)

    monkeypatch.setitem(METHODS, "mine", OwnCoin)
    with pytest.raises(ValueError, match=r"OwnCoin\.send skipped round .* seeds alike"):
        run(DATASET, {"method": "mine", **OBSERVED})


class Hiding(Nids):
    hidden, declared = rankmesh.Parameter(0), rankmesh.Parameter(0)

    def advance(self, pull):
        for _ in range(self.hidden):
            self.local.gradient(self.x)
        self.local.count_steps(self.declared)
        super().advance(pull)


@pytest.mark.parametrize(("params", "steps"), [({}, 1), ({"hidden": 4}, 5), ({"declared": 7}, 7)])
def test_steps_inside_a_round_are_counted_and_take_time(monkeypatch, params, steps):
    monkeypatch.setitem(METHODS, "mine", Hiding)
    outcome = run(DATASET, {"method": "mine", "params": params, "max_rounds": 10, **OBSERVED})
    assert outcome.summary["local_steps"] == 10 * steps and outcome.summary["time"] == pytest.approx(0.1 * steps)
    first = next(record for record in outcome.trace if record["event"] == "round")
    assert first["local_steps"] == steps and first["time"] == pytest.approx(0.01 * steps)


def test_an_asynchronous_algorithm_pays_for_its_start(monkeypatch):
    class Honest(Silent):
        def start(self, neighbours):
            self.local.count_steps(100)

    monkeypatch.setitem(METHODS, "mine", Honest)
    summary = run(DATASET, {"method": "mine", "max_rounds": 1, **OBSERVED}).summary
    assert summary["local_steps"] == 100 and summary["time"] == pytest.approx(0.99)


def test_an_asynchronous_algorithm_skips_too(monkeypatch):
    class Sparing(Edge):
        sends = 0

        def send(self, neighbours):
            self.sends += 1
            return rankmesh.SKIP if self.sends % 4 else super().send(neighbours)

    monkeypatch.setitem(METHODS, "mine", Sparing)
    summary = run(DATASET, {"method": "mine", "max_rounds": 20, **OBSERVED}).summary
    assert (summary["rounds"], summary["exchanges"], summary["messages"]) == (20, 5, 8 * 5)


def test_an_agent_that_computes_for_long_is_not_taken_for_dead(monkeypatch):
    monkeypatch.setitem(METHODS, "mine", Hiding)
    solver = {"method": "mine", "params": {"declared": 300}, "max_rounds": 2, **LAMBDAS}
    outcome = run(DATASET, solver, faults={"timeout": 2})
    assert outcome.summary["status"] == "max_rounds" and outcome.summary["time"] > 6
    assert not any(record["event"] == "link" for record in outcome.trace)


def test_a_resume_keeps_the_coin_and_the_counts(tmp_path):
    solver = {"method": "proxskip", "params": {"p": 0.3}, **OBSERVED}
    assert run(DATASET, solver, controls=interrupting(tmp_path, 7)).summary["status"] == "interrupted"
    resumed, straight = asyncio.run(resume_run(tmp_path)), run(DATASET, solver)
    np.testing.assert_array_equal(resumed.arrays["A"], straight.arrays["A"])
    assert resumed.summary["exchanges"] == straight.summary["exchanges"] < straight.summary["rounds"]
