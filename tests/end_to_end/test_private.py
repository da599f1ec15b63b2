"""A private run finds what an open one does, and sends nothing that is not listed."""

import asyncio

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import rankmesh
from agents.messages import PrivacyError
from agents.notes import ExtraRound
from agents.supervision import privacy, survey
from scenarios.errors import InputError
from scenarios.runtime.solve.runner import Controls, resume_run
from scenarios.store.folder import CHECKPOINT, read_binary
from tests.runs import assert_optimal, interrupting, run, scaled, small_problem

PROBLEMS = ("rpca", "completion", "lasso")
PRIVATE = {"private": True}
pytestmark = pytest.mark.filterwarnings("ignore:a private run")


def problem_of(problem, **options):
    dataset, lambdas = small_problem(problem, observed=0.8, **options)
    return dataset, lambdas | PRIVATE


@pytest.mark.parametrize("problem", PROBLEMS)
def test_it_is_optimal_in_any_units_and_repeats_bit_for_bit(problem):
    dataset, lambdas = small_problem(problem, observed=0.8)
    first, second = (run(dataset, lambdas | PRIVATE, faults={"loss": 0.2}) for _ in range(2))
    assert_optimal(first)
    assert all(np.array_equal(array, second.arrays[name], equal_nan=True) for name, array in first.arrays.items())
    assert first.summary["bytes_published"] == second.summary["bytes_published"]
    for unit in (1e-60, 1e-6, 1e9):
        other, weights = scaled(dataset, lambdas, unit)
        summary = run(other, weights | PRIVATE).summary
        assert summary["status"] == "converged"
        assert summary["objective"] / unit**2 == pytest.approx(first.summary["objective"], rel=1e-4)


@pytest.mark.parametrize("tolerance", [1e-6, 1e-9])
def test_a_wide_table_is_proved_to_a_tight_tolerance(tolerance):
    dataset, solver = problem_of("completion", rows=5, columns=80)
    assert_optimal(run(dataset, solver | {"tolerance": tolerance, "max_rounds": 100}))


@pytest.mark.parametrize("problem", PROBLEMS)
def test_it_survives_a_crash_and_a_resume_with_no_key_on_disk(problem, tmp_path):
    dataset, solver = problem_of(problem)
    faults = {"events": [{"kind": "crash", "agents": ["1"], "at": 0.2, "until": 0.5}]}
    stopped = run(dataset, solver, controls=interrupting(tmp_path, 4), faults=faults)
    assert stopped.summary["status"] == "interrupted" and read_binary(tmp_path / CHECKPOINT)["exact"] is None
    assert_optimal(asyncio.run(resume_run(tmp_path)))


@pytest.mark.parametrize(("agents", "status"), [(4, "converged_partial"), (3, "partitioned")])
def test_it_goes_on_after_a_departure_only_with_three(agents, status):
    faults = {"events": [{"kind": "leave", "agents": ["0"], "at": 0}]}
    summary = run(*problem_of("rpca", graph=nx.complete_graph(agents)), faults=faults).summary
    assert summary["status"] == status and ("3 or more agents" in summary["reason"]) == (agents == 3)


def test_agents_without_readings_do_not_count():
    dataset, solver = problem_of("rpca", agents=3)
    dataset.Y[dataset.owners == 0] = np.nan
    assert run(dataset, solver).summary["status"] == "partitioned"


def both(problem, Y, *settings, **options):
    options |= {"agents": 4, "transport": "virtual", "time_axis": "columns"}
    return (
        rankmesh.solve(problem, Y, settings=[*settings, *more], **options) for more in ([], ["solver.private=true"])
    )


def daily(random, rows=16, slots=288):
    shapes = np.stack([np.ones(slots), *(wave(np.arange(slots) * np.pi / 12) for wave in (np.sin, np.cos))])
    Y = random.uniform(1, 3, (rows, 3)) * [5, 1, 1] @ shapes + random.normal(0, 0.05, (rows, slots))
    return pd.DataFrame(Y, [f"s{n}" for n in range(rows)], pd.date_range("2026-03-01", periods=slots, freq="h"))


def test_preparing_tuning_and_episodes_are_those_of_an_open_run():
    Y = daily(np.random.default_rng(0))
    Y.iloc[1, 50] += 4
    Y.iloc[[2, 9, 15], 120:124] -= 3
    Y.iloc[12, 200:240] = Y.iloc[12, 200]
    Y.iloc[6, 215] += 4
    Y.iloc[3] *= 1000
    opened, private = both("rpca", Y)
    assert private.converged and private.summary["prepared"] == opened.summary["prepared"] != {}
    assert private.lambda_nuclear == pytest.approx(opened.lambda_nuclear, rel=1e-3)
    columns = ["start", "peak", "end", "where", "incidents"]
    assert len(opened.episodes()) >= 4 and private.episodes()[columns].equals(opened.episodes()[columns])
    assert private.episodes()["score"].tolist() == pytest.approx(opened.episodes()["score"].tolist(), rel=1e-3)
    assert private.incidents()[["flow", "start", "episode"]].equals(opened.incidents()[["flow", "start", "episode"]])
    assert [warning for warning in private.summary["warnings"] if "leaves out data.markers" in warning]


def test_fills_are_those_of_an_open_run():
    Y = daily(random := np.random.default_rng(0), slots=96)
    opened, private = both("completion", Y.mask(random.random(Y.shape) < 0.3))
    assert np.abs(private.table() - opened.table()).max(axis=None) < 0.01 < np.abs(private.table() - Y).max(axis=None)


@pytest.mark.filterwarnings("ignore:nothing is observed")
@pytest.mark.parametrize("select", ["noise", "cv"])
def test_a_lasso_with_gaps_an_intercept_and_regressors_in_unlike_units(select):
    random, units = np.random.default_rng(0), 10.0 ** np.linspace(-6, 9, 6)
    R, A = random.normal(1, 1, (80, 6)), np.array([[2.0, 0, -1, 0, 0, 3], [0, 1, 0, 0, -2, 0]]).T
    Y = np.where(random.random((80, 2)) < 0.2, np.nan, 7 + R @ A + random.normal(0, 0.05, (80, 2)))
    opened, private = both("lasso", Y, f"solver.select={select}", "solver.folds=2", routing=R * units)
    assert private.converged and np.abs(private.A * units[:, None] - A).max() < 0.1
    assert private.intercept == pytest.approx(opened.intercept, rel=1e-3)


@pytest.mark.parametrize(
    ("problem", "agents", "settings", "words"),
    [
        ("anomalies", 4, {}, "share A by design"),
        ("rpca", 2, {}, "3 or more agents with rows, not 2"),
        ("rpca", 4, {"method": "collect"}, 'needs solver.method "tree"'),
        ("rpca", 4, {"compression": "quantize"}, 'needs solver.method "tree"'),
        ("rpca", 4, {"share_anomalies": True}, "the others' rows of A"),
    ],
)
def test_what_cannot_be_private_is_refused(problem, agents, settings, words):
    dataset, solver = problem_of(problem, agents=agents)
    with pytest.raises(InputError, match=words):
        run(dataset, solver | settings)


def test_markers_workers_and_watches_are_refused():
    with pytest.raises(InputError, match=r"data\.missing"):
        run(*problem_of("rpca"), data={"markers": True})
    with pytest.raises(InputError, match="rankmesh split"):
        run(*problem_of("rpca"), "mqtt", Controls(workers=2))
    with pytest.raises(InputError, match="cannot be private"):
        next(rankmesh.watch("rpca", daily(np.random.default_rng(0)).T, settings=["solver.private=true"]))


def test_a_kind_that_is_not_listed_never_leaves_an_agent(monkeypatch):
    with pytest.raises(PrivacyError, match="ExtraRound"):
        privacy.told(ExtraRound("tuning"))
    monkeypatch.setattr(survey.Totals, "is_common", True)
    with pytest.raises(PrivacyError, match="may not send Totals"):
        run(*problem_of("rpca"))
