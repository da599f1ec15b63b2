"""SIGHUP and a terminal that goes away, and what a stopped run leaves in the temporary folder."""

import asyncio
import os
import signal
import sys

import pytest

from scenarios.runtime.process import stop_on_signals
from tests.mosquitto import Mosquitto
from tests.rankmesh.cli.support import Process, wait_for
from tests.rankmesh.deploy.support import TINY, Trace, summary_of

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="finds a process's descendants in /proc")
slow = pytest.mark.slow

LEISURELY = ("--set", "faults.delay_ms=40")
"""So that a run is still young when the test has seen it begin."""


@pytest.fixture
def desk(tmp_path, monkeypatch):
    """The working directory, with a scenario and an empty temporary folder."""
    (tmp_path / "tiny.toml").write_text(TINY)
    (tmp_path / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "temporary"))
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(autouse=True)
def hang_ups_are_heeded():
    """Even where the tests themselves run under nohup."""
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGHUP, before)


def left_behind(desk):
    return [path for path in (desk / "temporary").rglob("*") if path.is_file() and path.stat().st_size]


@pytest.mark.parametrize("number", [signal.SIGKILL, pytest.param(signal.SIGHUP, marks=slow)])
def test_no_shard_outlives_a_run_with_workers(desk, number):
    with Process("run", "tiny.toml", *LEISURELY, "--workers", 1, "--out", "run") as process:
        Trace(desk / "run").wait_for("tree")
        process.send_signal(number)
        done = process.finish()
    assert list((desk / "temporary").iterdir()) == [] and "Traceback" not in done.stderr
    assert done.returncode == (3 if number == signal.SIGHUP else -number)


@pytest.mark.parametrize("signalled", [True, pytest.param(False, marks=slow)], ids=["hung-up", "disowned"])
def test_a_run_whose_terminal_closes_writes_all_its_files(desk, signalled):
    window, terminal = os.openpty()
    streams = {"stdout": terminal, "stderr": terminal, "env": {"TERM": "xterm"}}
    with Process("run", "tiny.toml", *LEISURELY, "--out", "run", **streams) as process:
        os.close(terminal)
        Trace(desk / "run").wait_for("round")
        os.close(window)
        if signalled:
            process.send_signal(signal.SIGHUP)
        done = process.finish()
    assert (done.returncode, summary_of(desk / "run")["status"]) == (
        (3, "interrupted") if signalled else (0, "converged")
    )
    assert (desk / "run/anomalies.csv").exists() and (desk / "run/checkpoint.bin").exists() == signalled


async def test_under_nohup_a_hang_up_stays_ignored():
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    with stop_on_signals(asyncio.Event()):
        assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN


async def test_sigterm_is_still_taken_where_there_is_no_sighup():
    stop = asyncio.Event()
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(signal, "SIGHUP")
        with stop_on_signals(stop):
            signal.raise_signal(signal.SIGTERM)
            assert await asyncio.wait_for(stop.wait(), 60)


@slow
def test_a_coordinator_winds_down_and_a_worker_just_ends(desk):
    assert Process("split", "tiny.toml", *LEISURELY, "--out", "split").finish().returncode == 0
    with (
        Mosquitto(desk) as broker,
        Process("coordinator", "split", "--broker", broker.url, "--out", "run") as coordinator,
        Process("worker", "split", "--broker", broker.url, "--part", "1/2") as first,
        Process("worker", "split", "--broker", broker.url, "--part", "2/2") as second,
    ):
        Trace(desk / "run").wait_for("round")
        first.send_signal(signal.SIGHUP)
        coordinator.send_signal(signal.SIGHUP)
        assert [each.finish().returncode for each in (coordinator, first, second)] == [3, -signal.SIGHUP, 3]
    assert summary_of(desk / "run")["status"] == "interrupted"


@slow
@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGTERM])
def test_a_sweep_writes_its_table_and_leaves_no_files_or_processes(desk, number):
    pytest.importorskip("distributed")
    sweep = ("sweep", "tiny.toml", *LEISURELY, "--seeds", "0-3", "--jobs", 1, "--out", "sweep")
    with Process(*sweep, start_new_session=True) as process:
        wait_for(lambda: any((desk / "temporary").rglob("trace.jsonl")), "a cell to begin")
        os.killpg(process.pid, number)
        done = process.finish()
    assert done.returncode == 3 and "Traceback" not in done.stderr
    assert "interrupted" in (desk / "sweep/sweep.csv").read_text()
    assert left_behind(desk) == []
