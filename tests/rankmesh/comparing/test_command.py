"""`rankmesh compare`: its table, its files, and what it refuses."""

import json
import re
import signal
from statistics import median

import numpy as np
import pytest
from matplotlib.image import imread

import rankmesh
from rankmesh.comparing.contenders import parse_contenders
from rankmesh.comparing.trial import COSTS, MEASURES
from tests.manual import text
from tests.plugins import tall_lasso
from tests.rankmesh.cli.support import Process, cli, wait_for
from tests.rankmesh.comparing.support import read

ODD = "@$x^$<b>"


@pytest.fixture(scope="module")
def compared(small, tmp_path_factory):
    out = tmp_path_factory.mktemp("compared")
    methods = f"tree,collect,nids,dgd,{ODD}=dgd+step=50"
    return out, cli("compare", small, "--methods", methods, "--seeds", "0-2", "--out", out)


def test_the_table(compared):
    out, done = compared
    assert done.returncode == 0, done.stderr
    table = {row["method"]: row for row in read(out / "compare.csv")}
    assert [(name, row["status"], row["reached"], row["cost_includes"]) for name, row in table.items()] == [
        ("tree", "converged", "3", "tree + proof"),
        ("collect", "converged", "3", "rows + answer"),
        ("nids", "converged", "3", "own messages"),
        ("dgd", "max_rounds", "0", "own messages"),
        (f"'{ODD}", "diverged", "0", "own messages"),
    ]
    assert table["dgd"]["rounds_median"] == "" and float(table["dgd"]["final_distance_least"]) > 1e-3
    assert re.search(r"dgd +max_rounds +0/3 +never +never +never", done.stdout)
    spent = [float(row["bytes_delivered"]) for row in read(out / "runs.csv") if row["method"] == "nids"]
    assert len(set(spent)) > 1
    shown = [float(table["nids"][f"bytes_delivered_{part}"]) for part in ("median", "least", "most")]
    assert shown == [median(spent), min(spent), max(spent)]


def test_the_curves_are_the_traces_of_one_problem(compared):
    out, _ = compared
    optima, curves = json.loads((out / "compare.json").read_text())["optima"], read(out / "curves.csv")
    assert len({optimum["lambda_l1"] for optimum in optima}) == 3
    for row in read(out / "runs.csv"):
        run, optimum = rankmesh.load_run(out / row["folder"]), optima[int(row["seed"])]
        assert run.lambda_l1 == optimum["lambda_l1"] and not run.summary["tuning_sweeps"]
        assert run.summary["transport"] == "virtual" and not run.summary["answer"]
        points = [point for point in curves if (point["method"], point["seed"]) == (row["method"], row["seed"])]
        assert (len(points) == 1) == (row["method"] == "collect")
        if run.status != "diverged":
            assert int(points[-1]["bytes_published"]) == run.summary["bytes_published"]
            for column, objective in (
                ("distance", run.summary["worst_objective"]),
                ("average_distance", run.objective),
            ):
                distance = max(abs(objective / optimum["objective"] - 1), optimum["gap"])
                assert float(points[-1][column]) == pytest.approx(distance)
            busiest = [float(point["busiest_link"]) for point in points]
            assert busiest == sorted(busiest) and busiest[-1] == max(size for *_, size in run.summary["links"])
    assert cli("inspect", out / "runs/nids/seed-1").returncode == 0


def test_the_figures_suit_a_paper(compared):
    out, _ = compared
    assert len(list((out / "figures").iterdir())) == 21
    pdf = (out / "figures/distance-bytes.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf and re.search(rb"/MediaBox \[ 0 0 252 ", pdf)
    assert imread(out / "figures/distance-time.png").shape[1] == 2100
    assert "@$x^$&lt;b&gt;" in (out / "figures/distance.svg").read_text("utf-8")
    page = (out / "report.html").read_text("utf-8")
    assert "@$x^$&lt;b&gt;" in page and ODD not in page and str(out) not in page


def test_the_documented_columns(compared):
    out, _ = compared
    lines = text("outputs.md").splitlines()
    for path in out.glob("*.csv"):
        line = [line for line in lines if line.startswith(f"| `{path.name}`")][-1]
        names = re.findall(r"`(\w+)`", line)
        assert {
            name.replace("COST", cost).replace("MEASURE", one) for name in names for cost in COSTS for one in MEASURES
        } == read(path)[0].keys()


def test_entries():
    events = 'faults.events=[{kind="cut",agents=["0","a+b"],at=1}]'
    first, second, third = parse_contenders(f"A b=edge+top-k+{events}, dgd+step=1e+1,a-b=tree")
    assert (first.name, first.method, first.settings) == ("A b", "edge", ("solver.compression=top-k", events))
    assert (second.name, second.settings) == ("dgd+step=1e+1", ("solver.step=1e+1",))
    assert first.folder == "a-b" != third.folder


@pytest.mark.parametrize(
    ("methods", "cause"),
    [
        ("tree,egde", "Did you mean edge?"),
        ("tree,,edge", "one or more names"),
        ("edge,edge", "twice"),
        ("Ours=proxskip+p=[0.1,0.5],Ours=nids", "'Ours' twice"),
        ("edge+quantize,edge+quantize+bits=4", "same settings"),
        ("edge,tree+quantize", "'tree+quantize': solver.compression is for"),
        ("tree+supervision=observer", "no tree is built"),
        ("edge+step=2", "solver.step is ignored"),
        ("nids+params.p=0.5", "solver.params.p is ignored"),
        ("proxskip+q=0.5", "proxskip has the parameters p"),
        ("proxskip+p=[0.5,2]", "'proxskip+p=2': solver.params.p must be"),
        ("proxskip+p=[]", "a grid takes values"),
        ("edge+judge=average", "one problem"),
        ("edge+zip", "KEY=VALUE"),
        ("edge+quantize+bits=99", "solver.bits"),
        ("edge+lambda_l1=1", "one problem"),
        ("edge+network.topology=star", "one problem"),
    ],
)
def test_bad_methods_are_refused_before_any_run(small, tmp_path, methods, cause):
    done = cli("compare", small, "--methods", methods, "--out", tmp_path / "out")
    assert done.returncode == 2 and cause in done.stderr
    assert not (tmp_path / "out").exists()


def test_only_force_replaces_and_only_its_own_files(small, tmp_path, undrawn):
    command = "compare", small, "--out", tmp_path, "--methods"
    (tmp_path / "curves.csv").write_text("mine")
    assert "has a file curves.csv" in cli(*command, "tree").stderr
    assert cli(*command, "tree,collect", "--force").returncode == 0
    (tmp_path / "runs/tree/seed-0/notes.txt").write_text("mine")
    refused = cli(*command, "nids")
    assert refused.returncode == 2 and "already holds a comparison" in refused.stderr
    assert cli(*command, "nids", "--force").returncode == 0
    assert sorted(path.name for path in (tmp_path / "runs").iterdir()) == ["nids", "tree"]
    assert [path.name for path in (tmp_path / "runs/tree/seed-0").iterdir()] == ["notes.txt"]


def test_the_same_command_goes_on_and_may_add_to_it(small, tmp_path, undrawn):
    def compare(out, methods, seeds, *more):
        return cli("compare", small, "--out", tmp_path / out, "--methods", methods, "--seeds", seeds, *more)

    compare("parts", "tree,nids", "0")
    (tmp_path / "parts/runs/nids/seed-0/summary.json").unlink()
    assert "holds a comparison" in cli("resume", tmp_path / "parts").stderr
    assert "other settings" in compare("parts", "tree,nids", "0", "--set", "data.noise=0.1").stderr
    assert re.findall(r"\] (.*): .*from before", compare("parts", "tree,collect,nids", "0-1").stderr) == [
        "tree, seed 0"
    ]
    assert "other seeds" in compare("parts", "tree,collect,nids", "0").stderr
    compare("whole", "tree,collect,nids", "0-1")
    for name in ("compare.csv", "runs.csv", "curves.csv"):
        assert read(tmp_path / "parts" / name) == read(tmp_path / "whole" / name)


def test_files_as_the_input(tmp_path, undrawn):
    given = tall_lasso(60)
    for name in ("data", "routing"):
        np.save(tmp_path / name, given[name])
    inputs = "lasso", tmp_path / "data.npy", "--routing", tmp_path / "routing.npy", "--set", "solver.lambda_l1=5"
    command = "compare", *inputs, "--methods", "collect", "--judge", "average", "--out", tmp_path / "out"
    assert "the agents' average within" in cli(*command).stdout
    np.testing.assert_array_equal(rankmesh.load_run(tmp_path / "out/runs/collect/seed-0").dataset.Y, given["data"])
    np.save(tmp_path / "data", 2 * given["data"])
    assert "other inputs" in cli(*command).stderr


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_keeps_what_is_done(small, tmp_path, number):
    methods = "tree,dgd+max_rounds=10000000,nids"
    with Process("compare", small, "--methods", methods, "--out", tmp_path) as process:
        wait_for(lambda: list(tmp_path.glob("runs/dgd*/seed-0/trace.jsonl")), "the second run")
        process.send_signal(number)
        done = process.finish()
    assert done.returncode == 3 and (tmp_path / "figures/distance.pdf").exists()
    table = [(row["status"], row["seeds"]) for row in read(tmp_path / "compare.csv")]
    assert table == [("converged", "1"), ("interrupted", "0"), ("not run", "0")]


@pytest.mark.slow
def test_over_mqtt(small, tmp_path):
    done = cli("compare", small, "--methods", "tree,nids", "--transport", "mqtt", "--out", tmp_path)
    assert done.returncode == 0 and "simulated" not in done.stdout
    assert [row["reached"] for row in read(tmp_path / "compare.csv")] == ["1", "1"]
    assert rankmesh.load_run(tmp_path / "runs/nids/seed-0").summary["transport"] == "mqtt"
