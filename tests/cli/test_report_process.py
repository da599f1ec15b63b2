"""The second process that draws a command's report, and what the first need not import."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import rankmesh
from rankmesh.cli import report_process
from tests.cli.support import QUICK, Process, wait_for

ON_TWO_FREE_CORES = """
import atexit, sys
from rankmesh.cli import main, report_process
report_process._free_cores = lambda: 2
atexit.register(lambda: print(*sys.modules, file=sys.stderr))
main()
"""


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """A run folder, and the modules that the command's own process imported."""
    table = tmp_path_factory.mktemp("solved") / "table.csv"
    np.savetxt(table, np.random.default_rng(0).normal(size=(3, 12)), delimiter=",")
    out = table.with_name("run")
    command = [sys.executable, "-c", ON_TWO_FREE_CORES, "solve", "rpca", table, *QUICK, "--out", out]
    table.with_name("sitecustomize.py").write_text("print('a banner, which is no part of the page')")
    environment = os.environ | {"PYTHONPATH": str(table.parent)}
    return out, set(subprocess.run(command, capture_output=True, text=True, check=True, env=environment).stderr.split())


def test_a_table_is_solved_and_reported_without_importing_the_slow_libraries(solved):
    out, imported = solved
    assert imported & {"numpy", "matplotlib", "networkx", "pandas", "scipy.optimize", "scipy.spatial"} == {"numpy"}
    page = (out / "report.html").read_text("utf-8")
    assert page.startswith("<!DOCTYPE html>") and 'id="figure-network"' in page


@pytest.mark.slow
def test_the_page_is_the_one_that_a_single_process_draws(solved, tmp_path):
    paths = solved[0] / "report.html", rankmesh.load_run(solved[0]).report(tmp_path / "here.html")
    # A loaded summary has its keys in another order.
    there, here = (path.read_text("utf-8").partition("<summary>Summary")[0] for path in paths)
    assert there == here


def test_the_report_is_drawn_here_if_the_second_process_fails(monkeypatch, tmp_path):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    failing, drawn = subprocess.Popen([sys.executable, "-c", "print('half a page'); exit(1)"], **pipes), []
    monkeypatch.setattr(report_process, "_started", lambda: failing)
    monkeypatch.setattr(report_process, "report_here", drawn.append)
    result = rankmesh.solve("rpca", np.zeros((2, 4)), transport="virtual", out=tmp_path)
    with report_process.reporter(True) as write:
        write(result)
    assert drawn == [result] and not (tmp_path / "report.html").exists()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="finds a process's descendants in /proc")
@pytest.mark.parametrize("number", ["SIGINT", "SIGTERM", "SIGKILL"])
@pytest.mark.parametrize("moment", ["importing", "drawing"])
def test_a_signal_leaves_no_process_behind(solving, tmp_path, number, moment):
    with Process(*solving, "--out", tmp_path, program=("-c", ON_TWO_FREE_CORES)) as process:
        # First come the second process and the broker's. Later, the second process has two workers.
        wait_for(lambda: len(process.family()) >= {"importing": 3, "drawing": 4}[moment], moment)
        os.kill(process.pid, signal.Signals[number])
        done = process.finish()
    assert "Traceback" not in done.stderr and not (tmp_path / "report.html").exists()
    assert done.returncode == (-signal.SIGKILL if number == "SIGKILL" else 1)
