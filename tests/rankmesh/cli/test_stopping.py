"""Real processes, stopped by real signals."""

import json
import os
import signal
import sys

import pytest

import rankmesh
from tests.rankmesh.cli.support import LAMBDAS, Process, cli, wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="finds a process's descendants in /proc")
slow = pytest.mark.slow


def started(solving, folder, transport):
    settings = ("solver.method=edge", f"transport.kind={transport}", "output.checkpoint_seconds=0.05")
    options = [word for setting in settings for word in ("--set", setting)]
    return Process(*solving, *LAMBDAS, *options, "--no-report", "--out", folder, start_new_session=True)


def await_text(path, text=b""):
    wait_for(lambda: path.exists() and text in path.read_bytes(), f"{text} in {path.name}")


def assert_resumes(folder, finished):
    assert cli("resume", folder).returncode == 0
    assert rankmesh.load_run(folder).objective == pytest.approx(rankmesh.load_run(finished[0]).objective, rel=1e-4)
    assert (folder / "anomalies.csv").exists() and not (folder / "checkpoint.bin").exists()


@pytest.mark.parametrize(
    ("number", "transport"),
    [
        (signal.SIGINT, "mqtt"),
        (signal.SIGTERM, "virtual"),
        pytest.param(signal.SIGINT, "virtual", marks=slow),
        pytest.param(signal.SIGTERM, "mqtt", marks=slow),
    ],
)
def test_a_signal_leaves_an_interrupted_run_with_its_estimate(solving, finished, tmp_path, number, transport):
    with started(solving, tmp_path, transport) as process:
        await_text(tmp_path / "trace.jsonl", b'"event": "round"')
        os.killpg(process.pid, number)  # As a terminal does it: to the whole group.
        done = process.finish()
    assert done.returncode == 3 and "Traceback" not in done.stderr
    assert done.stdout.startswith("interrupted: ") and f"rankmesh resume {tmp_path}" in done.stdout
    assert rankmesh.load_run(tmp_path).X.shape == (8, 24)
    assert_resumes(tmp_path, finished)


MOMENTS = {
    "start": ("scenario.toml",),
    "first-round": ("trace.jsonl", b'"event": "round"'),
    "checkpoint": ("checkpoint.bin",),
    "end": ("estimate.npz",),
}


@pytest.mark.parametrize(
    ("moment", "transport"),
    [
        pytest.param(*case, marks=() if case == ("checkpoint", "mqtt") else slow)
        for case in ((moment, transport) for moment in MOMENTS for transport in ("mqtt", "virtual"))
    ],
)
def test_after_a_kill_inspect_reads_the_run_and_resume_finishes_it(solving, finished, tmp_path, moment, transport):
    name, *text = MOMENTS[moment]
    with started(solving, tmp_path, transport) as process:
        await_text(tmp_path / name, *text)
        had_broker = len(process.family()) > 1
        process.kill()
        process.finish()
    status = json.loads(cli("inspect", tmp_path, "--json").stdout)["status"]
    if moment != "end":
        assert (status, had_broker) == ("interrupted", transport == "mqtt")
    assert_resumes(tmp_path, finished)


@slow
def test_follow_shows_a_live_run_to_its_end(solving, tmp_path):
    with started(solving, tmp_path, "virtual") as process:
        await_text(tmp_path / "trace.jsonl", b"start")
        process.send_signal(signal.SIGSTOP)
        assert cli("inspect", tmp_path).stdout.startswith("running: ")
        assert "another run is writing" in cli("resume", tmp_path).stderr
        process.send_signal(signal.SIGCONT)
        shown = cli("inspect", tmp_path, "--follow").stdout
    assert "round 10:" in shown and "ends as converged\nconverged: " in shown


def test_ctrl_c_before_the_run_begins_is_quiet(monkeypatch):
    def interrupted(*_arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("scenarios.building.build_dataset", interrupted)
    done = cli("run", "lossy")
    assert (done.returncode, done.stdout, done.stderr) == (1, "", "stopped\n")
