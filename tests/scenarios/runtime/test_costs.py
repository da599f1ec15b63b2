"""The summary's phases account for everything that a run sent, and for all of its time."""

import pytest

from broker import wire
from scenarios.runtime.controls import Controls
from tests.runs import run, small_problem


def assert_adds_up(summary):
    phases = summary["phases"]
    assert list(phases) == ["tuning", "solving", "proving", "answering"]
    for key in ("messages", "bytes_published", "time"):
        assert sum(cost[key] for cost in phases.values()) == pytest.approx(summary[key])
        assert min(cost[key] for cost in phases.values()) > 0
    assert (phases["tuning"]["rounds"], phases["solving"]["rounds"]) == (summary["tuning_sweeps"], summary["rounds"])
    assert phases["proving"]["rounds"] > summary["bound_sweeps"]


@pytest.mark.parametrize("method", ["tree", "edge"])
def test_phases_add_up_and_tuning_is_what_crossed_before_the_lambdas_were_agreed(monkeypatch, method):
    sizes, marks, encode = [], {}, wire.encode

    def measured(*arguments):
        sizes.append(len(payload := encode(*arguments)))
        return payload

    monkeypatch.setattr(wire, "encode", measured)
    controls = Controls(on_event=lambda record: marks.setdefault(record.get("phase"), sum(sizes)))
    summary = run(small_problem("rpca")[0], {"method": method}, controls=controls).summary
    assert_adds_up(summary)
    assert summary["phases"]["tuning"]["bytes_published"] == pytest.approx(marks["solving"] - marks["tuning"], rel=0.02)


def test_given_lambdas_cost_no_tuning():
    dataset, lambdas = small_problem("completion")
    assert not any(run(dataset, lambdas).summary["phases"]["tuning"].values())


def test_separate_workers_count_what_one_process_counts():
    dataset, _ = small_problem("rpca")
    alone, apart = run(dataset, {}).summary, run(dataset, {}, "mqtt", Controls(workers=2)).summary
    assert_adds_up(apart)
    for phase in ("tuning", "proving"):
        assert apart["phases"][phase]["rounds"] == alone["phases"][phase]["rounds"]
        sent = apart["phases"][phase]["bytes_published"]
        assert sent == pytest.approx(alone["phases"][phase]["bytes_published"], rel=0.1)


def test_an_asynchronous_rounds_bytes_do_not_depend_on_how_often_it_is_sampled():
    dataset, lambdas = small_problem("completion")
    solver = {"method": "edge", "supervision": "observer", "max_rounds": 40, "tolerance": 1e-9, **lambdas}
    traces = [run(dataset, solver, output={"trace_every": every}).trace for every in (1, 20)]
    often, seldom = (next(r["bytes_published"] for r in trace if r.get("round") == 20) for trace in traces)
    assert often == seldom
