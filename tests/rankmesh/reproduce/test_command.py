import numpy as np
import pytest
import typer
from scipy.io import savemat
from typer.testing import CliRunner

from rankmesh.cli.reproduce import register
from rankmesh.reproduce.bench import Bench, scenario_of
from rankmesh.reproduce.compose import reproduce
from scenarios.errors import InputError


def command(*arguments):
    app = typer.Typer()
    register(app)
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0
    return result.output


def rows_of(out):
    lines = (out / "table.md").read_text().splitlines()[2:]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line.startswith("|")]


@pytest.mark.slow
def test_the_quick_version_reaches_the_central_errors_and_says_where_the_data_is(tmp_path):
    output = command(1, 2, 3, 4, 5, "--quick", "--out", tmp_path)
    page = (tmp_path / "report.html").read_text()
    for figure in ("1-network", "2-duna-consensus", "2-duna-error", "4-drpca-error", "5-dmc-error"):
        assert f'id="figure-{figure}"' in page
    for file in ("SAND_TM_Estimation_Data.mat", "PlanetLabData_1"):
        assert f"{file} was not found" in page
        assert f"{file} was not found" in output
    compared = [row for row in rows_of(tmp_path) if row[-1].startswith("central")]
    assert {row[0] for row in compared} == {"2", "4", "5"}
    for *_, tree, central in compared:
        assert float(tree) == pytest.approx(float(central.split()[1]), rel=0.05)


def test_a_run_is_reused_until_its_settings_change_or_it_is_cut_short(tmp_path):
    told = []
    bench = Bench(tmp_path, tell=told.append)
    settings = {"network.agents": 3, "data.rows": 12, "data.columns": 12, "solver.lambda_nuclear": 1.0}
    first, again = (bench.run("t", scenario_of("completion", settings), "tree") for _ in range(2))
    assert (first, len(told)) == (again, 1)
    for change in ({"solver.lambda_nuclear": 2.0}, {"data.noise": 0.1}):
        assert bench.run("t", scenario_of("completion", settings | change), "tree").folder != first.folder
    (first.folder / "summary.json").unlink()
    assert bench.run("t", scenario_of("completion", settings), "tree").summary["status"] == "converged"
    assert len(told) == 4


def test_bad_arguments_and_files_are_refused(tmp_path):
    savemat(tmp_path / "SAND_TM_Estimation_Data.mat", {"X": np.ones((4, 3)), "A": np.ones((2, 3))})
    (tmp_path / "scenario.toml").touch()
    for bench, parts, message in (
        (Bench(tmp_path / "out"), ["6"], "no figure '6'"),
        (Bench(tmp_path / "out", tmp_path / "nowhere"), ["1"], "not a folder"),
        (Bench(tmp_path / "scenario.toml"), ["1"], "is a file"),
        (Bench(tmp_path), ["1"], "holds a run"),
        (Bench(tmp_path / "out", tmp_path), ["3"], "not the published file"),
    ):
        with pytest.raises(InputError, match=message):
            reproduce(bench, parts)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_quick_version_reads_all_the_public_data(shared, tmp_path):
    assert "not found" not in command("--quick", "--data", shared / "data", "--out", tmp_path)
    tree = {row[1]: row[5] for row in rows_of(tmp_path)}
    assert float(tree["Abilene, low-rank flows, 1% spikes: P_D at P_FA 0.001"]) >= 0.98
    assert {"PlanetLab, 80% hidden: median relative error", "POWDER: median localisation error"} <= tree.keys()
