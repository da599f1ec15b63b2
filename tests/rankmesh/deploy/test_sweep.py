import asyncio
import csv
import json
import subprocess
import sys

import numpy as np
import pytest

from rankmesh.sweep.grid import make_cells, parse_axes
from rankmesh.sweep.running import run_sweep
from scenarios.errors import InputError
from scenarios.runtime.controls import Controls
from scenarios.runtime.solve.runner import run_scenario
from scenarios.schema import changed_inputs, load_scenario
from tests.mosquitto import free_port
from tests.rankmesh.deploy.support import ROOT, rankmesh


def test_axes_keep_lists_and_quoted_text_whole():
    axes = parse_axes(["data.missing=[0, -1],[], 7", 'description="a, b",c'], "0-2,9,1")
    assert axes == {"data.missing": ["[0, -1]", "[]", "7"], "description": ['"a, b"', "c"], "seed": list("0129")}


@pytest.mark.parametrize(
    ("vary", "seeds"),
    [([], None), (["seed"], None), (["seed=1,,2"], None), (["seed=1"], "2"), ([], "3-1"), ([], "x"), ([], "0-9999999")],
)
def test_a_bad_grid_is_refused(vary, seeds):
    with pytest.raises(InputError):
        parse_axes(vary, seeds)


def test_a_bad_value_fails_its_cell_but_a_misspelt_key_fails_the_sweep(tiny):
    good, bad = make_cells(str(tiny), (), {"solver.rank": ["2", "-1"]})
    assert (good.scenario.solver.rank, bad.scenario) == (2, None)
    assert "solver.rank" in bad.refusal
    with pytest.raises(InputError, match=r"solver\.rank"):
        make_cells(str(tiny), (), {"solver.rnak": ["2", "3"]})


@pytest.fixture
def own(tmp_path):
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(16, 2)) @ rng.normal(size=(2, 20))
    np.save(tmp_path / "Y.npy", np.where(rng.random(Y.shape) < 0.8, Y, np.nan))
    text = 'problem = "completion"\ndata.observations = "Y.npy"\nnetwork.agents = 4\ntransport.kind = "virtual"\n'
    (tmp_path / "own.toml").write_text(text + "solver.lambda_nuclear = 0.5\n")
    return tmp_path / "own.toml"


def test_a_cell_that_another_release_named_is_not_run_again(own, tmp_path):
    axes, out = {"seed": ["1"]}, tmp_path / "out"
    (cell,) = make_cells(str(own), (), axes)
    asyncio.run(run_scenario(cell.scenario, Controls(out / "cells/seed-1_0123456789ab")))
    (row,) = run_sweep(str(own), (), axes, out, None, 1, False, print)
    assert row["folder"] == "cells/seed-1_0123456789ab" and row["worst_gap"] == row["duality_gap"] < 1e-4


def test_a_cells_name_follows_its_settings_and_the_content_of_its_inputs(own):
    def name(*settings):
        return make_cells(str(own), settings, {"description": ["../../x"]})[0].name

    before = name()
    assert before == name() != name("seed=1")
    assert "/" not in before
    np.save(own.with_name("Y.npy"), np.ones((16, 20)))
    assert name() != before


@pytest.fixture
def scheduler(tmp_path):
    """A scheduler and two worker processes of their own."""
    pytest.importorskip("distributed")
    address, local = f"tcp://127.0.0.1:{(port := free_port())}", ["--host", "127.0.0.1", "--no-dashboard"]
    dask, local = [sys.executable, "-m", "dask"], [*local, "--dashboard-address", "127.0.0.1:0"]
    commands = [[*dask, "scheduler", "--port", str(port), *local]]
    commands += [[*dask, "worker", address, "--nthreads", "1", "--no-nanny", *local]] * 2
    with (tmp_path / "dask.log").open("w") as log:
        processes = [subprocess.Popen(each, cwd=ROOT, stdout=log, stderr=log) for each in commands]
    try:
        from distributed import Client

        with Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address
    finally:
        for process in processes:
            process.kill()
            process.wait()


def table(out):
    with (out / "sweep.csv").open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
async def test_a_sweep_on_a_scheduler_equals_single_runs_survives_failures_and_resumes(own, scheduler, tmp_path):
    out = tmp_path / "sweep"
    sweep = ["sweep", own, "--vary", "solver.method=tree,nonesuch,edge", "--scheduler", scheduler, "--out", out]
    done = rankmesh(*sweep, "--seeds", "0-1")
    assert done.returncode == 3, done.stderr
    rows = table(out)
    assert [row["status"] for row in rows] == ["converged"] * 2 + ["failed"] * 2 + ["converged"] * 2
    assert "nonesuch" in rows[2]["reason"]
    assert (out / "report.html").is_file()
    for row in rows[:2] + rows[4:]:
        single = await run_scenario(load_scenario(own, [f"{key}={row[key]}" for key in ("solver.method", "seed")]))
        cell = out / row["folder"]
        summary = json.loads((cell / "summary.json").read_text())
        assert {**summary, "wall_seconds": 0} == {**single.summary, "wall_seconds": 0}
        assert float(row["objective"]) == pytest.approx(single.summary["objective"], rel=1e-14)
        np.testing.assert_array_equal(np.load(cell / "estimate.npz")["X"], single.arrays["X"])
        assert not changed_inputs(load_scenario(cell / "scenario.toml"))

    (out / rows[0]["folder"] / "summary.json").unlink()
    again = rankmesh(*sweep, "--seeds", "0-2")
    assert "6 of 9 cells to run; 3 are done already" in again.stderr
    assert table(out)[1] == rows[1]
    assert table(out)[0]["objective"] == rows[0]["objective"]


@pytest.mark.slow
def test_a_sweep_starts_its_own_cluster_and_runs_either_transport(own, tiny, tmp_path):
    pytest.importorskip("distributed")
    out = tmp_path / "sweep"
    done = rankmesh("sweep", own, "--vary", "transport.kind=virtual,mqtt", "--jobs", 2, "--out", out)
    assert done.returncode == 0, done.stderr
    virtual, mqtt = (float(row["objective"]) for row in table(out))
    assert mqtt == pytest.approx(virtual, rel=1e-4)
    other = rankmesh("sweep", tiny, "--seeds", 0, "--out", out)
    assert (other.returncode, "--force" in other.stderr) == (2, True)
