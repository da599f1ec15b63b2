"""`tree` keeps what it has reached when its network changes or its run is resumed."""

import asyncio
from dataclasses import replace
from itertools import count, cycle, pairwise

import networkx as nx
import pytest

from scenarios.runtime.solve import host, simulate
from scenarios.runtime.solve.runner import resume_run
from scenarios.store.records import rebuilt
from tests.runs import assert_optimal, interrupting, run, small_problem

TRACED = {"output": {"trace_every": 1}}


def with_a_glitch(problem):
    """Its size calls for a continuation."""
    dataset, lambdas = small_problem(problem, graph=nx.cycle_graph(6), rows=12, columns=20)
    dataset.Y[3, 4] += 3000
    return dataset, {"method": "tree", **lambdas}


def objectives(outcome):
    return [record["objective"] for record in outcome.trace if record["event"] == "round"]


def largest_setback(outcome):
    """As a ratio to the best objective that had lasted two sweeps. A warm start can dip for one, as it refits L."""
    values = list(map(max, pairwise(objectives(outcome))))
    return max(value / min(values[: place + 1]) for place, value in enumerate(values))


def time_of(outcome, share):
    times = [record["time"] for record in outcome.trace if record["event"] == "round"]
    return times[int(share * len(times))]


def assert_resumes_without_a_setback(folder, monkeypatch, problem, kind, share):
    dataset, solver = with_a_glitch(problem)
    whole = run(dataset, solver, **TRACED)
    controls = interrupting(folder, share * whole.summary["rounds"])
    monkeypatch.setattr(simulate, "layout_digest", count().__next__)
    assert run(dataset, solver, kind, controls, faults={"delay_ms": 5}, **TRACED).summary["status"] == "interrupted"
    resumed = replace(asyncio.run(resume_run(folder)), dataset=dataset)
    assert_optimal(resumed)
    assert largest_setback(resumed) < 1.02 * largest_setback(whole)


@pytest.mark.parametrize("kind", ["virtual", "mqtt"])
@pytest.mark.parametrize("share", [0.5, 0.8])
def test_a_resume_from_memories_does_not_raise_the_lambdas_again(tmp_path, monkeypatch, kind, share):
    assert_resumes_without_a_setback(tmp_path, monkeypatch, "rpca", kind, share)


def test_factors_of_opposite_signs_do_not_cancel(tmp_path, monkeypatch):
    """Two sweeps' factors can differ so, and a stop can fall between them."""
    signs = cycle([1, -1])

    def turned(kind, record):
        memory, sign = rebuilt(kind, record), next(signs)
        return replace(memory, iterate=replace(memory.iterate, L=sign * memory.iterate.L, Q=sign * memory.iterate.Q))

    monkeypatch.setattr(host, "rebuilt", turned)
    assert_resumes_without_a_setback(tmp_path, monkeypatch, "completion", "virtual", 0.8)


@pytest.mark.parametrize("problem", ["anomalies", "completion"])
@pytest.mark.parametrize("link", [["0", "1"], ["2", "3"], ["4", "5"]])
def test_a_link_that_is_cut_in_a_sweep_costs_none_of_the_estimate(problem, link):
    dataset, solver = with_a_glitch(problem)
    whole = run(dataset, solver, **TRACED)
    for share in (0.3, 0.6, 0.9):
        cut = {"kind": "cut", "agents": link, "at": time_of(whole, share)}
        outcome = run(dataset, solver, faults={"events": [cut]}, **TRACED)
        assert_optimal(outcome)
        assert largest_setback(outcome) < 1.02 * largest_setback(whole)


def test_a_glitch_that_a_restarted_agent_forgot_is_found_again():
    dataset, solver = with_a_glitch("rpca")
    whole = run(dataset, solver, **TRACED)
    at = time_of(whole, 0.9)
    crash = {"kind": "crash", "agents": [str(dataset.owners[3])], "at": at, "until": at + 0.1}
    outcome = run(dataset, solver, faults={"events": [crash]})
    assert_optimal(outcome)
    assert outcome.summary["rounds"] < 2.5 * whole.summary["rounds"]
