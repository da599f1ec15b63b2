"""The commands as separate processes, with real kills."""

import os
import signal
from pathlib import Path

import pytest

from scenarios.runtime.controls import Controls
from scenarios.runtime.solve.runner import run_scenario
from scenarios.schema import load_scenario
from scenarios.store.folder import read_trace
from tests.mosquitto import Mosquitto
from tests.rankmesh.deploy.support import Trace, rankmesh, summary_of, until

LEISURELY = "faults.delay_ms=40"
"""So that a run is still young when the test has seen its first round."""


@pytest.fixture
async def optimum(tiny):
    return (await run_scenario(load_scenario(tiny, ["transport.kind=virtual"]))).summary["objective"]


def assert_converged(out, optimum, *processes):
    for process in processes:
        output = process.communicate(timeout=300)[0]
        assert process.returncode == 0, output
    assert summary_of(out)["status"] == "converged"
    assert summary_of(out)["objective"] == pytest.approx(optimum, rel=1e-4)
    assert "telemetry" not in summary_of(out)["dropped"]


async def test_local_workers_reach_the_optimum(tiny, optimum):
    summary = (await run_scenario(load_scenario(tiny), Controls(workers=2))).summary
    assert (summary["status"], summary["objective"]) == ("converged", pytest.approx(optimum, rel=1e-4))
    assert "telemetry" not in summary["dropped"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tree", "edge", "paper"])
def test_a_run_outlives_a_killed_worker_a_frozen_one_and_a_broker_restart(make_split, spawn, tmp_path, optimum, method):
    folder = make_split(f"solver.method={method}", LEISURELY, "output.checkpoint_seconds=1")
    out, broker = tmp_path / "run", Mosquitto(tmp_path)

    def worker(part):
        return spawn("worker", folder, "--part", f"{part}/3", "--broker", broker.url)

    workers = [worker(3), worker(1)]
    coordinator, trace = spawn("coordinator", folder, "--broker", broker.url, "--out", out), Trace(out)
    with broker:
        victim = worker(2)
        trace.wait_for("round")
        victim.kill()
        workers.append(worker(2))
        trace.wait_for("tree", members=5)
        workers[0].send_signal(signal.SIGSTOP)
        trace.wait_for("link", change="link_down")
        broker.restart()
        workers[0].send_signal(signal.SIGCONT)
        trace.wait_for("link", change="link_up")
        assert_converged(out, optimum, coordinator, *workers)
    assert summary_of(out)["reconnects"] >= 3
    assert (out / "report.html").is_file()


@pytest.mark.slow
def test_a_killed_local_worker_is_started_again(tiny, spawn, tmp_path, optimum):
    out = tmp_path / "run"
    parent = spawn("run", tiny, "--workers", 2, "--set", LEISURELY, "--out", out)
    Trace(out).wait_for("round")
    children = Path(f"/proc/{parent.pid}/task/{parent.pid}/children").read_text().split()
    workers = [int(pid) for pid in children if b"brokered" in Path(f"/proc/{pid}/cmdline").read_bytes()]
    assert len(workers) == 2
    os.kill(workers[1], signal.SIGKILL)
    assert_converged(out, optimum, parent)
    assert any(record.get("change") in ("rejoined", "link_up") for record in read_trace(out)[0])
    assert not Path(f"/proc/{workers[0]}").exists()


@pytest.mark.slow
def test_an_interrupted_coordinator_stops_its_workers_and_can_be_resumed(make_split, spawn, tmp_path, optimum):
    folder, out = make_split(LEISURELY, "output.checkpoint_seconds=1"), tmp_path / "run"
    with Mosquitto(tmp_path) as broker:
        coordinator = spawn("coordinator", folder, "--broker", broker.url, "--out", out)
        worker = spawn("worker", folder, "--broker", broker.url)
        Trace(out).wait_for("round")
        until((out / "checkpoint.bin").exists, "a checkpoint")
        coordinator.terminate()
        assert (coordinator.wait(120), worker.wait(120)) == (3, 3)
        assert summary_of(out)["status"] == "interrupted"
        assert (out / "estimate.npz").is_file()
        assert rankmesh("resume", out, "--workers", 2).returncode == 0
    assert_converged(out, optimum)
