"""`solver.supervision = "observer"`: the links carry nothing but the algorithm, and the runner judges it."""

import asyncio
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from agents import codec
from agents.algorithms.edge import Proposal
from agents.algorithms.paper import Copies, Paper
from agents.messages import Envelope
from broker import wire
from rankmesh.cli.deploy import write_shards
from scenarios.errors import InputError
from scenarios.runtime.solve.runner import resume_run
from tests.rankmesh.cli.support import cli
from tests.runs import PROBLEMS, assert_optimal, excess, interrupting, run, small_problem
from tests.scenarios.runtime.test_behaviour import wide_problem

OWN = {"edge": Proposal, "paper": Copies}


def observed(method, problem="anomalies", solver=None, **more):
    dataset, lambdas = small_problem(problem, graph=nx.cycle_graph(4), columns=6)
    return run(dataset, {"method": method, "supervision": "observer", **lambdas, **(solver or {})}, **more)


@pytest.mark.parametrize("kind", ["virtual", pytest.param("mqtt", marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", OWN)
def test_the_transport_carries_only_the_algorithms_own_messages(monkeypatch, method, kind):
    packets, encode = [], wire.encode

    def watched(run, sender, sequence, body, *audience):
        if not isinstance(body, dict):
            packets.append(codec.decode_packet(body.values, body.arrays))
        return encode(run, sender, sequence, body, *audience)

    monkeypatch.setattr(wire, "encode", watched)
    outcome = observed(method, kind=kind)
    assert_optimal(outcome)
    summary = outcome.summary
    assert sum(len(packet.headers) for packet in packets) >= summary["messages"] > 100
    for packet in packets:
        (envelope,) = packet.items or [packet.datagram]
        assert type(envelope) is Envelope and type(envelope.content) is OWN[method] and not packet.flags
    assert summary["supervision"] == "observer" and summary["tuning_sweeps"] == summary["bound_sweeps"] == 0
    assert not any(value for phase in ("tuning", "proving") for value in summary["phases"][phase].values())
    assert "tree" not in {record["event"] for record in outcome.trace}


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_runner_supplies_the_lambdas_and_the_rank_that_the_agents_would_choose(problem):
    dataset, _ = small_problem(problem, observed=0.9)
    outcome, own = run(dataset, {"supervision": "observer"}), run(dataset, {}).summary
    assert_optimal(outcome)
    assert outcome.summary["method"] == "edge" and outcome.summary["tuning_sweeps"] == 0
    for key in ("lambda_nuclear", "lambda_l1"):
        assert (outcome.summary[key] or 0) == pytest.approx(own[key] or 0, rel=0.02)
    assert outcome.summary["rank_bound"] == (0 if problem == "lasso" else own["rank"] + 1)


def test_the_observer_never_changes_an_iterate(monkeypatch):
    """With the same start, `paper` takes the same steps whoever supervises it."""
    seen, update = [], Paper.update

    def recording(self, received):
        update(self, received)
        if self.local.index == 0:
            seen[-1].append(np.concatenate([self.Q.ravel(), self.A.ravel()]))

    monkeypatch.setattr(Paper, "update", recording)
    for supervision in ("observer", "network"):
        seen.append([])
        observed("paper", solver={"supervision": supervision, "rank": 3, "c": 0.5, "max_rounds": 45})
    assert len(seen[0]) == 45
    np.testing.assert_array_equal(*seen)


@pytest.mark.parametrize("method", OWN)
def test_other_endings_are_told_as_they_are(method):
    short = observed(method, solver={"max_rounds": 13})
    assert (short.summary["status"], short.summary["rounds"]) == ("max_rounds", 13)
    assert 1e-3 < excess(short) == pytest.approx(short.summary["duality_gap"], abs=1e-4)
    narrow = run(wide_problem(), {"method": method, "supervision": "observer", "lambda_nuclear": 1.0, "rank": 3})
    assert narrow.summary["status"] == "rank_too_low" and "to 6 or more" in narrow.summary["reason"]


def test_a_diverging_run_says_so():
    assert observed("paper", solver={"c": 0.1, "mu": 50.0}).summary["status"] == "diverged"


@pytest.mark.parametrize("method", OWN)
def test_loss_and_a_restart(method):
    crash = {"kind": "crash", "agents": ["1"], "at": 0.3, "until": 0.6}
    assert_optimal(observed(method, "rpca", faults={"loss": 0.3, "jitter_ms": 10, "events": [crash]}))


@pytest.mark.parametrize(("method", "status"), [("edge", "max_rounds"), ("paper", "failed")])
@pytest.mark.parametrize("at", [0.0, 0.05])
def test_an_agent_that_is_gone_for_good(method, status, at):
    gone = {"kind": "leave", "agents": ["1"], "at": at}
    summary = observed(method, solver={"max_rounds": 150}, faults={"events": [gone]}).summary
    assert summary["status"] == status and (method == "edge" or "0 waits for 1" in summary["reason"])


@pytest.mark.parametrize(
    ("method", "kind"),
    [("edge", "virtual"), ("paper", "virtual"), pytest.param("edge", "mqtt", marks=pytest.mark.slow)],
)
def test_resuming(tmp_path, method, kind):
    faults = {"delay_ms": 5}
    controls = interrupting(tmp_path, 7)
    before = observed(method, "rpca", kind=kind, controls=controls, faults=faults)
    assert before.summary["status"] == "interrupted"
    after = asyncio.run(resume_run(tmp_path))
    assert_optimal(replace(after, dataset=before.dataset))
    if kind == "virtual":
        np.testing.assert_array_equal(after.arrays["X"], observed(method, "rpca", faults=faults).arrays["X"])


@pytest.mark.slow
def test_workers_get_the_setup_and_the_closing_lines_and_the_report_name_the_mode(tmp_path):
    small = ("network.agents=4", "data.columns=24", "solver.supervision=observer")
    done = cli("run", "demo", "--workers", 2, "--report", "-o", tmp_path, *(f"--set={each}" for each in small))
    assert done.returncode == 0 and "supervised by an observer" in done.stdout, done.stderr
    assert "observer supervision" in (tmp_path / "report.html").read_text()


def test_what_an_observer_cannot_do_is_refused(tmp_path):
    with pytest.raises(InputError, match="no tree is built"):
        observed("tree")
    with pytest.raises(InputError, match="coordinator of a split has none"):
        write_shards("completion", tmp_path / "split", ["solver.supervision=observer"])
    assert not (tmp_path / "split").exists()
