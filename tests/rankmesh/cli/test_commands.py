import csv
import json
import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import rankmesh
from rankmesh.cli import main
from rankmesh.cli.progress import Gauge
from tests.rankmesh.api.support import network
from tests.rankmesh.cli.support import QUICK, Process, cli


def test_solve_goes_from_a_file_to_an_answer_and_a_picture(finished):
    folder, done = finished
    assert done.returncode == 0
    assert done.stdout.startswith("converged: ")
    assert re.search(r"score.*\n  a-c +spike of \S+ +2024-01-13.07:00", done.stdout)
    assert (
        f"files in {folder}: episodes.csv, incidents.csv, scores.csv, anomalies.csv, cleaned.csv, report.html"
        in done.stdout
    )
    assert re.match(r"loads.csv: 24 x 8, .*one row per time\nrouting.csv: 8 x 12", done.stderr)
    assert "\x1b" not in done.stderr and "\r" not in done.stderr


def test_a_run_is_replaced_only_by_force(finished, solving, tmp_path):
    folder = shutil.copytree(finished[0], tmp_path / "run")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    again = (*solving, *QUICK, "--out", folder, "--no-report", "--set", "solver.max_rounds=2")
    refused = cli(*again)
    assert refused.returncode == 2 and "--force" in refused.stderr
    assert cli(*again, "--force", "--routing", "absent.csv").returncode == 2
    assert before == {path: path.read_bytes() for path in folder.iterdir()}
    forced = cli(*again, "--force")
    assert forced.returncode == 3 and forced.stdout.startswith("max_rounds: ")
    assert not (folder / "report.html").exists()


def test_a_users_file_named_like_a_result_is_kept(inputs, tmp_path):
    own = Path(shutil.copy(inputs / "loads.csv", tmp_path / "cleaned.csv"))
    assert "would replace cleaned.csv" in cli("solve", "rpca", inputs / "loads.csv", "--out", tmp_path).stderr
    assert "is an input" in cli("solve", "rpca", own, "--out", tmp_path, "--force").stderr
    assert own.read_bytes() == (inputs / "loads.csv").read_bytes()


def test_each_run_gets_a_fresh_folder_and_repeats_its_scenario(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert [cli("run", finished[0] / "scenario.toml").returncode for _ in range(2)] == [0, 0]
    tables = [path.read_bytes() for path in tmp_path.glob("runs/*/anomalies.csv")]
    assert tables == [(finished[0] / "anomalies.csv").read_bytes()] * 2


def test_reader_options(tmp_path):
    (tmp_path / "in.txt").write_text("1;off;4\n-101;4;8\n3;6;12\n4;8;16\n")
    options = ("--missing", "-101", "--missing", "off", "--time-axis", "rows", "--no-header", "--no-row-labels")
    quick = ("--set", "solver.lambda_nuclear=0.05", "--set", "transport.kind=virtual", "--no-report")
    assert cli("solve", "completion", tmp_path / "in.txt", *options, *quick, "--out", tmp_path).returncode == 0
    table = np.loadtxt(tmp_path / "completed.csv", delimiter=",", skiprows=1)[:, 1:]
    np.testing.assert_allclose(table, np.outer([1, 2, 3, 4], [1, 2, 4]), rtol=0.05)


def test_completion_says_when_there_is_nothing_to_fill_and_scores_hidden_entries(tmp_path):
    table = np.outer(np.arange(1.0, 7), np.arange(10.0))
    np.save(tmp_path / "in.npy", table)
    quick = ("--set", "solver.lambda_nuclear=0.5", "--set", "transport.kind=virtual", "--no-report")
    command = ("solve", "completion", tmp_path / "in.npy", *quick, "--out", tmp_path, "--force")
    assert "no gaps to fill. If its 6 zeros mark gaps" in cli(*command).stdout
    shown = cli(*command, "--set", "data.hide=0.1").stdout
    result = rankmesh.load_run(tmp_path)
    hidden = np.isnan(result.dataset.Y)
    error = np.linalg.norm((result.X - table)[hidden]) / np.linalg.norm(table[hidden])
    assert f"filled 6 of 60 entries\n  relative error on the 6 that were hidden: {error:.1%}" in shown


def test_lasso_ends_with_its_coefficients(tmp_path):
    R = np.random.default_rng(0).normal(size=(8, 5))
    np.savez(tmp_path / "in.npz", y=-3 * R[:, 2], R=R)
    quick = ("--set", "solver.lambda_l1=0.01", "--set", "transport.kind=virtual", "--no-report")
    done = cli("solve", "lasso", tmp_path / "in.npz", "--routing", tmp_path / "in.npz", *quick, "--out", tmp_path)
    assert re.search(r"size\n  2 +0 +-2.99", done.stdout)
    written = np.loadtxt(tmp_path / "coefficients.csv", delimiter=",", skiprows=1)[:, 1]
    np.testing.assert_allclose(written, [0, 0, -3, 0, 0], atol=0.01)


@pytest.mark.slow
def test_report_overlays_runs_and_saves_figures(finished, tmp_path):
    done = cli("report", finished[0], finished[0], "--out", tmp_path / "both.html", "--figures", tmp_path / "figures")
    assert (done.returncode, done.stdout) == (0, f"{tmp_path / 'both.html'}\n")
    assert {path.suffix for path in (tmp_path / "figures").iterdir()} == {".png", ".svg"}


def test_a_mat_file_of_flows_brings_its_own_routing(tmp_path):
    flows, routing = np.random.default_rng(0).uniform(1, 2, (30, 12)), network()[1].to_numpy()
    scipy.io.savemat(tmp_path / "traffic.mat", {"X": flows, "A": routing})
    for problem, Y in (("anomalies", routing @ flows.T), ("rpca", flows.T)):
        options = (*QUICK, "--set", "solver.max_rounds=1", "--no-report", "--out", tmp_path / problem)
        assert "time runs down the rows" in cli("solve", problem, tmp_path / "traffic.mat", *options).stderr
        np.testing.assert_allclose(rankmesh.load_run(tmp_path / problem).dataset.Y, Y)


def test_resuming_a_finished_run_prints_its_outcome_and_restores_its_tables(finished, tmp_path):
    folder = shutil.copytree(finished[0], finished[0].with_name(tmp_path.name + "-copy"))
    (folder / "anomalies.csv").unlink()
    done = cli("resume", folder)
    assert (done.returncode, done.stdout) == (0, finished[1].stdout.replace(str(finished[0]), str(folder)))
    assert (folder / "anomalies.csv").read_bytes() == (finished[0] / "anomalies.csv").read_bytes()


def test_inspect(finished):
    folder = finished[0]
    summary = json.loads((folder / "summary.json").read_text())
    shown = cli("inspect", folder).stdout
    assert all(part in shown for part in (summary["reason"], "loads.csv", "log scale", "Worst agents", "Busiest of"))
    assert json.loads(cli("inspect", folder, "--json").stdout).items() >= summary.items()
    assert "b-a, b-c" in cli("inspect", folder, "--agent", "b").stdout
    assert json.loads(cli("inspect", folder, "--agent", "b", "--json").stdout)["neighbours"] == ["a", "c"]
    assert cli("inspect", folder, "--follow", "--json").stdout == (folder / "trace.jsonl").read_text()


def test_inspect_exports_tables(finished, tmp_path):
    def exported(*options):
        return list(csv.DictReader(cli("inspect", finished[0], "--csv", "-", *options).stdout.splitlines()))

    result = rankmesh.load_run(finished[0])
    objectives = [record["objective"] for record in result.trace if record["event"] == "round"]
    assert [float(row["objective"]) for row in exported()] == pytest.approx(objectives)
    assert [row["agent"] for row in exported("--agent", "c")] == ["c"] * len(objectives)
    assert sum(int(row["messages"]) for row in exported("--table", "links")) == result.summary["messages"]
    cli("inspect", finished[0], "--csv", tmp_path / "events.csv", "--table", "events")
    assert (tmp_path / "events.csv").read_text().endswith("end,ends as converged\n")


def test_labels_stay_text_in_an_ascii_terminal(tmp_path):
    loads, _ = network()
    loads.rename(columns=lambda link: f"[red]\x1b[2J東{link}").to_csv(tmp_path / "in.csv")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    options = (*QUICK, "--set", "network.agents=2", "--no-report", "--out", tmp_path)
    done = Process("solve", "rpca", tmp_path / "in.csv", *options, env=ascii_only).finish()
    assert done.returncode == 0 and "\x1b" not in done.stdout + done.stderr
    assert re.search(r"\[red\].*\[2J\\u6771", done.stdout)
    shown = Process("inspect", tmp_path, env=ascii_only).finish()
    assert shown.returncode == 0 and "#" in shown.stdout and "\\u258" not in shown.stdout


def test_a_closed_output_does_not_cost_the_files(monkeypatch, finished, tmp_path):
    folder = shutil.copytree(finished[0], tmp_path / "run", ignore=shutil.ignore_patterns("incidents.csv"))
    monkeypatch.setattr(sys, "argv", ["rankmesh", "resume", str(folder)])
    monkeypatch.setattr(sys, "stdout", None)
    with pytest.raises(SystemExit, match="0"):
        main()
    assert (folder / "incidents.csv").exists()


@pytest.mark.parametrize(("stream", "status"), [("stdout", 1), ("stderr", 0)])
def test_an_output_that_cannot_be_written_does_not_cost_the_files(finished, tmp_path, stream, status):
    folder = shutil.copytree(finished[0], tmp_path / "run", ignore=shutil.ignore_patterns("incidents.csv"))
    with (folder / "scenario.toml").open() as read_only:
        done = Process("resume", folder, **{stream: read_only}).finish()
    assert done.returncode == status and (folder / "incidents.csv").exists()
    assert not status or done.stderr.splitlines()[-1].startswith("error: cannot write to standard output")


def test_a_closed_pipe_is_quiet_and_the_files_are_still_written(finished, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    done = Process("run", finished[0] / "scenario.toml", "--out", tmp_path, stdout=writer).finish()
    os.close(writer)
    assert done.returncode == 0 and "pipe" not in done.stderr.lower()
    assert (tmp_path / "anomalies.csv").exists()


def test_list_and_version():
    assert re.search(r"^backbone-paper +\w", cli("list").stdout, re.M)
    assert cli("--version").stdout == f"rankmesh {rankmesh.__version__}\n"


def test_the_bar_follows_the_exponent_of_the_gap():
    gauge = Gauge(1e-4)
    gauge.add({"event": "phase", "phase": "bounded", "lower_bound": 100.0})
    gauge.add({"event": "round", "round": 20, "objective": 101.0, "bytes_published": 2500})
    assert (gauge.share, gauge.details) == (pytest.approx(0.5), "round 20, objective 101, 2.5 kB")
