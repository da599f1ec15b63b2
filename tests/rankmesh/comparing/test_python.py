"""`rankmesh.compare`: fairness, and runs that go wrong."""

from math import inf

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import rankmesh
from agents.algorithms.nids import Nids
from agents.schedules.registry import METHODS
from rankmesh.comparing import running
from rankmesh.comparing.figures import distance_figure
from rankmesh.report import reference
from tests.plugins import Silent, tall_lasso
from tests.rankmesh.comparing.support import SMALL


@pytest.mark.parametrize("solver", ["central", "tree"])
def test_the_optimum_is_cvxpys(solver, monkeypatch):
    if solver == "tree":
        monkeypatch.setattr(reference, "MOST_ENTRIES", 0)
    optimum, data = rankmesh.compare(SMALL, "collect").optima[0], rankmesh.run(SMALL, transport="virtual").dataset
    A = cp.Variable((12, data.Y.shape[1]))
    best = cp.Problem(cp.Minimize(cp.sum_squares(data.Y - data.R @ A) / 2 + optimum.lambda_l1 * cp.sum(cp.abs(A))))
    assert optimum.solver == solver and optimum.gap <= 1e-5
    assert optimum.objective == pytest.approx(best.solve(solver=cp.CLARABEL), rel=optimum.gap + 1e-7)


def test_supervision_is_the_observers_unless_the_user_says():
    table = rankmesh.compare(SMALL, {"free": "nids", "paying": "nids+supervision=network"}).table()
    assert table["supervision"].tolist() == ["observer", "network"]
    assert table.loc["free", "bytes_published_median"] < table.loc["paying", "bytes_published_median"] < inf
    for given, expected in (("network", ["network", "network"]), ("observer", ["network", "observer"])):
        table = rankmesh.compare(SMALL, ["tree", "nids"], settings={"solver.supervision": given}).table()
        assert table["supervision"].tolist() == expected


def test_a_method_that_sends_nothing_never_arrives(monkeypatch, tmp_path, undrawn):
    monkeypatch.setitem(METHODS, "silent", Silent)
    methods, options = "silent,silent+supervision=network,nids", {"max_rounds": 100, **tall_lasso()}
    table = rankmesh.compare("lasso", methods, out=tmp_path, **options).table()
    assert table["reached"].tolist() == [0, 0, 1] and table.loc["silent", "final_average_distance_median"] < 1e-4
    assert table.loc["silent", "final_distance_median"] == table.loc["silent", "final_worst_distance_median"] > 1e-3
    assert rankmesh.run(tmp_path / "runs/nids/seed-0/scenario.toml").converged
    assert rankmesh.compare("lasso", "silent", judge="average", **options).table()["reached"].tolist() == [1]


def test_a_grid_is_shown_at_its_best():
    for cost, best in (("bytes_delivered", "Ours+p=0.4"), ("rounds", "Ours+p=1")):
        comparison = rankmesh.compare(SMALL, "tree,Ours=proxskip+step=0.9+p=[0.001, 0.4, 1]", best_by=cost)
        grid = comparison.grid().query("grid == 'Ours'")
        assert comparison.table().index.tolist() == ["tree", best] and grid["reached"].tolist() == [0, 1, 1]
        assert grid[f"{cost}_median"].idxmin() == grid["best"].idxmax() == best


def test_all_share_a_directed_graph_or_none_does():
    options = {**tall_lasso(60), "agents": None, "edges": nx.cycle_graph(4, nx.DiGraph), "max_rounds": 5}
    assert rankmesh.compare("lasso", "push-pull", **options).optima[0].diameter == 3
    with pytest.warns(UserWarning, match="both ways"):
        assert rankmesh.compare("lasso", "collect,nids", **options).optima[0].diameter == 2
    with pytest.raises(rankmesh.InputError, match='"nids" needs two-way links'):
        rankmesh.compare("lasso", "push-pull,nids", **options)


@pytest.mark.parametrize("x_axis", ["log", "linear"])
def test_the_figure_ends_near_the_tolerance_and_converged_runs_end_below_it(x_axis):
    findings = rankmesh.compare(SMALL, "collect,nids,pg-extra", seeds="0-1")._findings
    (axes,) = distance_figure(findings, findings.standings(), ["rounds"], "distance", x_axis).axes
    ends = [line.get_ydata()[0] for line in axes.lines if len(line.get_ydata()) == 1]
    assert (
        axes.get_xscale() == x_axis and len(ends) == 3 and 1e-5 < axes.get_ylim()[0] <= min(ends) <= max(ends) <= 1e-3
    )


def test_prepared_rows_are_the_same_for_all(tmp_path, undrawn):
    random = np.random.default_rng(0)
    readings = np.outer(random.uniform(1, 2, 6), np.sin(np.arange(30) / 3)) + random.normal(0, 0.05, (6, 30))
    pd.DataFrame((readings + 500) * np.logspace(0, 5, 6)[:, None], list("abcdef")).to_csv(tmp_path / "table.csv")
    scenario = {"problem": "rpca", "data": {"observations": str(tmp_path / "table.csv"), "hide": 0.05}}
    options = {"agents": 3, "tolerance": 1e-3}
    alone = rankmesh.run(scenario, transport="virtual", **options)
    assert "data.scale_rows" in alone.summary["prepared"]
    comparison = rankmesh.compare(scenario, "tree,edge", out=tmp_path / "out", **options)
    assert comparison.table()["reached"].tolist() == [1, 1]
    assert comparison.optima[0].objective == pytest.approx(alone.objective, rel=1e-3)
    again = rankmesh.run(tmp_path / "out/runs/edge/seed-0/scenario.toml")
    assert again.objective == pytest.approx(comparison.curves()["objective"].iloc[-1], rel=1e-9)


def test_a_method_that_raises_loses_no_other(monkeypatch):
    class Broken(Nids):
        def __init__(self, *arguments):
            raise ZeroDivisionError("a slip")

    monkeypatch.setitem(METHODS, "broken", Broken)
    with pytest.warns(UserWarning, match="broken failed on seed 0, 1: .*a slip"):
        comparison = rankmesh.compare(SMALL, "broken,tree", seeds=range(2))
    table = comparison.table()
    assert not comparison.complete and table["status"].tolist() == ["failed", "converged"]
    assert table["rounds_median"].tolist()[0] == inf


def test_an_interruption_keeps_the_seeds_that_are_done(monkeypatch):
    fix = running.fix_instance

    def stop_at_the_second(problem, dataset):
        if problem.seed == 1:
            raise KeyboardInterrupt
        return fix(problem, dataset)

    monkeypatch.setattr(running, "fix_instance", stop_at_the_second)
    with pytest.warns(UserWarning, match="interrupted"):
        comparison = rankmesh.compare(SMALL, "tree,collect", seeds="0-2")
    assert not comparison.complete and comparison.runs()["seed"].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"seeds": []}, "seeds"),
        ({"method": "edge"}, "`methods`"),
        ({"x_axis": "lin"}, "log or linear"),
        ({"best_by": "bytes"}, "bytes_delivered"),
        ({"edges": [(0, 1)]}, "go with `data`"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(rankmesh.InputError, match=cause):
        rankmesh.compare(SMALL, "tree", **options)
