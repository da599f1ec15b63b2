"""The same answer however the agents run: observed, under faults, resumed, and with no data at the coordinator."""

import asyncio

import numpy as np
import pytest

import rankmesh
from scenarios.runtime.controls import Controls
from scenarios.runtime.solve.runner import run_scenario
from tests.monitoring import SPIKES, assert_lists, dated, sensors, solve, spans
from tests.mosquitto import Mosquitto
from tests.rankmesh.deploy.support import rankmesh as cli

UNITS = 10.0 ** (np.arange(12) % 4)
CRASH = {"kind": "crash", "agents": ["1"], "at": 1.0, "until": 1.5}


def messy():
    """Counters in mixed units, with a marker and a wild reading."""
    Y = 1e9 + np.cumsum(900 * sensors() * UNITS[:, None], axis=1)
    Y[0], Y[1, [5, 30, 60]] = sensors()[0] + 1e5, -9999
    Y[0, 88] = 1e30
    return dated(Y)


def assert_right(result):
    assert list(result.summary["prepared"]) == [
        f"data.{key}" for key in ["markers", "counters", "centre", "scale_rows", "robust_noise"]
    ]
    assert_lists(result, {**SPIKES, (0, 88): 1e30}, UNITS)


@pytest.mark.parametrize(
    "settings",
    [
        pytest.param({"solver.method": "edge", "solver.tolerance": 1e-3}, marks=pytest.mark.slow),
        pytest.param({"solver.supervision": "observer", "solver.tolerance": 1e-3}, marks=pytest.mark.slow),
        {"faults.loss": 0.2, "faults.events": [CRASH]},
    ],
    ids=["edge", "observer", "faults"],
)
def test_the_answer_does_not_depend_on_how_the_agents_run(settings):
    assert_right(solve("rpca", messy(), settings))


def test_a_crash_while_answering_costs_only_time():
    whole = solve("rpca", messy())
    (began,) = (record["time"] for record in whole.trace if record.get("phase") == "answering")
    assert whole.summary["phases"]["answering"]["messages"] > 0
    assert_right(solve("rpca", messy(), {"faults.events": [CRASH | {"at": began + 0.02, "until": began + 1}]}))


def test_an_evicted_agent_takes_only_its_own_incidents_with_it():
    settings = {"faults.evict_after": 5, "faults.events": [{"kind": "crash", "agents": ["0"], "at": 0.0}]}
    edges = [("0", "1"), ("1", "2"), ("2", "0")]
    result = rankmesh.solve("rpca", dated(sensors() + 1e5), edges=edges, transport="virtual", settings=settings)
    assert result.status == "converged_partial" and spans(result) == [(7, 48, 48), (10, 76, 76)]


@pytest.mark.parametrize("kind", ["virtual", "mqtt"])
def test_a_prepared_run_resumes_and_reopens(tmp_path, kind):
    messy().to_csv(tmp_path / "in.csv")
    whole, stop = solve("rpca", tmp_path / "in.csv", transport=kind), asyncio.Event()
    controls = Controls(
        tmp_path / "run", stop=stop, on_event=lambda record: record.get("phase") == "tuning" and stop.set()
    )
    assert asyncio.run(run_scenario(whole.scenario, controls)).summary["status"] == "interrupted"
    assert_right(rankmesh.resume(tmp_path / "run"))
    loaded = rankmesh.load_run(tmp_path / "run")
    assert_right(loaded)
    np.testing.assert_array_equal(loaded.dataset.Y, whole.dataset.Y)


@pytest.mark.slow
def test_a_coordinator_without_data_gets_the_same_files(spawn, tmp_path):
    messy().rename_axis("when").to_csv(tmp_path / "in.csv")
    solve("rpca", tmp_path / "in.csv", out=tmp_path / "whole")
    assert cli("split", tmp_path / "whole/scenario.toml", "--out", tmp_path / "split").returncode == 0
    (tmp_path / "in.csv").unlink()
    with Mosquitto(tmp_path) as broker:
        spawn("worker", tmp_path / "split", "--broker", broker.url)
        done = cli("coordinator", tmp_path / "split", "--broker", broker.url, "--out", tmp_path / "apart")
    assert done.returncode == 0 and "rates per second" in done.stderr
    for name in ("incidents.csv", "scores.csv", "cleaned.csv"):
        assert (tmp_path / "apart" / name).read_text() == (tmp_path / "whole" / name).read_text()
    assert (tmp_path / "apart/cleaned.csv").read_text().startswith("when,s0,")
    assert "incident-1" in rankmesh.load_run(tmp_path / "apart").report().read_text()
