import networkx as nx
import numpy as np
import pytest

from agents.schedules.asynchronous import Asynchronous
from scenarios.errors import InputError
from tests.runs import QUICK_METHODS, assert_optimal, excess, run, small_problem

RING, LINE = nx.cycle_graph(5), nx.path_graph(5)


def faulty(method, *events, graph=RING, problem="anomalies", solver=None, **faults):
    dataset, lambdas = small_problem(problem, graph=graph, columns=6)
    return run(dataset, {"method": method, **lambdas, **(solver or {})}, faults={"events": list(events), **faults})


def event(kind, *agents, at=0.25, **more):
    return {"kind": kind, "agents": list(map(str, agents)), "at": at, **more}


def changes(outcome):
    return {record["change"] for record in outcome.trace if record["event"] == "link"}


@pytest.mark.parametrize("method", QUICK_METHODS)
@pytest.mark.parametrize("agent", [0, 2])
def test_an_agent_that_restarts_rejoins(method, agent):
    outcome = faulty(method, event("crash", agent, until=0.6), graph=LINE)
    assert_optimal(outcome)
    assert "rejoined" in changes(outcome)
    assert [record["time"] for record in outcome.trace if record["event"] == "fault"] == [0.25, 0.6]


@pytest.mark.parametrize("method", QUICK_METHODS)
@pytest.mark.parametrize(("kind", "faults"), [("leave", {}), ("crash", {"evict_after": 2})])
def test_the_rest_go_on_without_one_that_is_gone(method, kind, faults):
    outcome = faulty(method, event(kind, 3), **faults)
    assert_optimal(outcome, "converged_partial")
    gone = outcome.dataset.owners == 3
    assert outcome.summary["rows_left_out"] == list(np.array(outcome.dataset.row_labels)[gone])
    assert np.isnan(outcome.arrays["X"][gone]).all()


@pytest.mark.parametrize("method", QUICK_METHODS)
def test_silence_is_not_convergence(method):
    summary = faulty(method, event("crash", 3)).summary
    assert summary["status"] == "partitioned" and "No word from 3" in summary["reason"]


@pytest.mark.parametrize("method", ["tree", "edge", "collect"])
@pytest.mark.parametrize("at", [0.0, 0.02])
def test_the_survivors_of_a_root_that_crashes_early_still_give_an_estimate(method, at):
    dataset, _ = small_problem("rpca", graph=nx.cycle_graph(5))
    root = next(record["agent"] for record in run(dataset, {}).trace if record["event"] == "tree")
    outcome = run(dataset, {"method": method}, faults={"events": [{"kind": "crash", "agents": [root], "at": at}]})
    assert outcome.summary["status"] == "partitioned" and "faults.evict_after" in outcome.summary["reason"]
    assert outcome.summary["agents_left_out"] == [root] and outcome.summary["lower_bound"] is None
    assert excess(outcome) < 1e-4


@pytest.mark.parametrize(("kind", "faults"), [("leave", {}), ("crash", {"evict_after": 2})])
def test_losing_the_only_bridge_is_a_partition(kind, faults):
    summary = faulty("edge", event(kind, 2), graph=LINE, **faults).summary
    assert summary["status"] == "partitioned" and summary["sides"] == [["0", "1"], ["3", "4"]]


@pytest.mark.parametrize("method", QUICK_METHODS)
def test_partitions(method):
    healed = faulty(method, event("partition", 0, 1, until=500.0))
    assert_optimal(healed)
    assert changes(healed) == {"link_down", "link_up"} and healed.summary["rounds"] < 3000
    lasting = faulty(method, event("partition", 0, 1, at=0.35))
    assert lasting.summary["status"] == "partitioned" and lasting.summary["sides"] == [["2", "3", "4"], ["0", "1"]]
    assert np.isfinite(lasting.arrays["X"]).all()


@pytest.mark.parametrize("method", QUICK_METHODS)
def test_a_link_that_works_one_way_is_routed_around(method):
    assert_optimal(faulty(method, links=[{"between": ["0", "1"], "one_way": True, "loss": 1.0}]))


def test_nobody_left_is_a_failure_that_names_them():
    summary = faulty("tree", event("crash", 0, 1, 2, 3, 4)).summary
    assert summary["status"] == "failed" and "nothing is heard from 0, 1, 2, 3, 4" in summary["reason"]


@pytest.mark.slow
def test_edge_needs_at_most_twice_the_steps_at_30_percent_loss():
    """Runs this short vary by a third with the seed, so three are added up."""
    dataset, lambdas = small_problem("anomalies", graph=RING, columns=6)
    clean, lossy = (
        [run(dataset, {"method": "edge", **lambdas}, seed=seed, faults={"loss": loss}) for seed in range(3)]
        for loss in (0, 0.3)
    )
    assert_optimal(lossy[0])
    assert lossy[0].summary["lost"] > 0.25 * lossy[0].summary["messages"]
    assert sum(one.summary["rounds"] for one in lossy) <= 2 * sum(one.summary["rounds"] for one in clean)


def test_tree_is_exact_under_loss_and_counts_its_resends():
    clean, lossy = faulty("tree"), faulty("tree", loss=0.3, duplicate=0.2, jitter_ms=30)
    np.testing.assert_array_equal(lossy.arrays["X"], clean.arrays["X"])
    assert clean.summary["resends"] == 0 < lossy.summary["resends"]


def test_reusing_stale_values_goes_wrong_and_the_certificate_says_so():
    stale = {"reuse_stale": True, "max_rounds": 600}
    assert_optimal(faulty("paper", problem="lasso", solver=stale))
    outcome = faulty("paper", problem="lasso", solver=stale, loss=0.3)
    assert outcome.summary["status"] == "max_rounds" and "reuse_stale" in outcome.summary["reason"]
    assert 1e-3 < excess(outcome) == pytest.approx(outcome.summary["duality_gap"], abs=1e-4)


@pytest.mark.parametrize("bound", [None, 2])
def test_fast_agents_run_ahead_of_a_straggler_unless_staleness_is_bounded(monkeypatch, bound):
    lags, update = [], Asynchronous._update

    def recording(self, received):
        lags.append(self.progress.rounds - min(self.heard_at.values()))
        update(self, received)

    monkeypatch.setattr(Asynchronous, "_update", recording)
    solver = {"max_staleness": bound} if bound else {}
    assert_optimal(faulty("edge", problem="completion", solver=solver, agents=[{"agent": "1", "slow": 6}]))
    assert max(lags) == 1 if bound else max(lags) >= 5


@pytest.mark.parametrize("method", QUICK_METHODS)
def test_an_hour_of_delay_on_every_link(method):
    outcome = faulty(method, problem="completion", delay_ms=3.6e6)
    assert_optimal(outcome)
    assert outcome.summary["time"] > 10 * 3600 and not changes(outcome)


@pytest.mark.parametrize("faults", [{"loss": 0.3, "delay_ms": 20}, {"agents": [{"agent": "1", "slow": 6}]}])
def test_auto_picks_the_method_that_takes_less_simulated_time_and_fewer_bytes(faults):
    chosen, edge = (faulty(method, problem="completion", **faults).summary for method in ("auto", "edge"))
    assert chosen["time"] < edge["time"] and chosen["bytes_published"] < edge["bytes_published"]


def test_auto_picks_edge_for_a_setting_that_only_edge_reads():
    assert faulty("auto", problem="completion", solver={"max_staleness": 3}).summary["method"] == "edge"


@pytest.mark.parametrize(
    ("events", "message"), [([event("crash", 9)], "unknown agent '9'"), ([event("cut", 0, 2)], "not neighbours")]
)
def test_faults_must_name_what_exists(events, message):
    with pytest.raises(InputError, match=message):
        faulty("edge", *events)
