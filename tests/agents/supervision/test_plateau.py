"""A lasso's default lambda, where the path stops on shrinkage and not on the noise."""

import asyncio
import shutil

import numpy as np
import pytest

import rankmesh
from agents.model import gram_step
from agents.supervision import plateau
from agents.supervision.plateau import Plateau
from scenarios.runtime.controls import Controls
from scenarios.runtime.solve import simulate
from scenarios.runtime.solve.runner import resume_run
from scenarios.store.folder import RunFolder
from tests.runs import run, small_problem

NOISE = 0.05
DESIGNS = {
    "independent": lambda R: R,
    "with a common part": lambda R: R[:, :1] + 0.3 * R[:, ::-1],
    "random walks": lambda R: R.cumsum(axis=0),
    "in four groups": lambda R: R[:, np.arange(R.shape[1]) % 4] + 0.3 * R[::-1],
}


def regression(design, rows, regressors, in_use, columns=1, seed=0, noise=NOISE):
    random = np.random.default_rng(seed)
    R, A = DESIGNS[design](random.standard_normal((rows, regressors))), np.zeros((regressors, columns))
    A[:in_use] = (-1) ** np.arange(in_use)[:, None] * random.uniform(1, 3, (in_use, columns))
    return 5 + R @ A + random.normal(0, noise, (rows, columns)), R, A


def solve(Y, R, **options):
    return rankmesh.solve("lasso", Y, routing=R, agents=3, transport="virtual", time_axis="columns", **options)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("rows", "regressors", "in_use"), [(50, 20, 12), (100, 150, 8)])
def test_the_noise_and_the_coefficients_are_found(design, rows, regressors, in_use):
    Y, R, A = regression(design, rows, regressors, in_use)
    result = solve(Y, R)
    assert result.converged and 0.6 < result.summary["noise"] / NOISE < 1.6
    assert np.linalg.norm(result.A - A) < 0.05 * np.linalg.norm(A)


@pytest.mark.parametrize("seed", range(2))
def test_so_they_are_where_a_common_part_dwarfs_the_rest(seed):
    random, a = np.random.default_rng(seed), np.pad([2.0, -2.0] * 4, (0, 12))
    R = 0.2 * random.standard_normal((100, 20)) + random.choice([-5, 5], (100, 1))
    result = solve((R @ a + random.normal(0, NOISE, 100))[:, None], R)
    assert result.converged and np.linalg.norm(result.A[:, 0] - a) < 0.05 * np.linalg.norm(a)


@pytest.mark.parametrize("seed", range(2))
def test_so_they_are_where_a_gap_would_put_off_the_gram_steps(monkeypatch, seed):
    monkeypatch.setattr(gram_step, "ENTRIES_FOR_A_SWEEP", 50)
    random, A = np.random.default_rng(seed), np.pad([[2.0, 1.0], [-2.0, -1.0]] * 2, ((0, 76), (0, 0)))
    R = 0.1 * random.standard_normal((50, 80)) + random.standard_normal((50, 1))
    Y = R @ A + random.normal(0, NOISE / 5, (50, 2))
    Y[5, 0] = np.nan
    result = solve(Y, R)
    assert result.converged and np.linalg.norm(result.A - A) < 0.05 * np.linalg.norm(A)


@pytest.mark.parametrize("options", [{"method": "collect"}, {"method": "edge"}, {"penalty": "group"}])
def test_so_they_are_with_gaps_and_other_settings(options):
    Y, R, A = regression("with a common part", 80, 20, 10, columns=3)
    Y[np.random.default_rng(1).random(Y.shape) < 0.1] = np.nan
    result = solve(Y, R, **options)
    assert result.converged and np.linalg.norm(result.A - A) < 0.05 * np.linalg.norm(A)


@pytest.mark.parametrize(("rows", "regressors"), [(10, 6), (40, 200)])
@pytest.mark.parametrize("seed", range(3))
def test_a_fit_to_pure_noise_is_not_taken_for_a_lower_noise(monkeypatch, rows, regressors, seed):
    Y, R, _ = regression("independent", rows, regressors, 0, seed=seed)
    looked = solve(Y, R)
    monkeypatch.setattr(plateau, "WORTH_TESTING", 0)
    assert looked.lambda_l1 == solve(Y, R).lambda_l1


@pytest.mark.parametrize("jitter", [0, 0.02])
@pytest.mark.parametrize("seed", range(3))
def test_nor_is_a_fit_to_repeated_rows_wherever_they_are_held(monkeypatch, seed, jitter):
    Y, R, _ = regression("independent", 40, 100, 0, seed=seed)
    random = np.random.default_rng(seed)
    rows = random.permutation(np.arange(120) % 40)
    Y, R = Y[rows], R[rows] + random.normal(0, jitter, (120, 100))
    looked = solve(Y, R)
    monkeypatch.setattr(plateau, "WORTH_TESTING", 0)
    assert looked.lambda_l1 == solve(Y, R).lambda_l1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("owners", [list("abcdefghi") + ["j"] * 71, ["a", "b"] * 40], ids=["a large tenth", "two"])
def test_a_fair_share_is_held_out_of_an_uncentred_R_whoever_owns_it(owners, seed):
    Y, R, A = regression("independent", 80, 20, 10)
    Y, R, settings = Y - 5 + 10 * A.sum(), R + 10, {"data.intercept": False}
    result = rankmesh.solve(
        "lasso", Y[:, 0], routing=R, owners=owners, transport="virtual", seed=seed, settings=settings
    )
    assert np.linalg.norm(result.A - A) < 0.05 * np.linalg.norm(A)


@pytest.mark.parametrize(
    ("design", "options", "advised"),
    [
        ("with a common part", {}, True),
        ("random walks", {}, True),
        ("in four groups", {}, True),
        ("independent", {}, False),
        ("with a common part", {"select": "holdout"}, False),
        ("with a common part", {"lambda_l1": 20.0}, False),
    ],
)
def test_cross_validation_is_advised_where_the_check_may_fail(monkeypatch, design, options, advised):
    Y, R, _ = regression(design, 30, 40, 3)
    R[:, -1] = 0
    options = {**options, "settings": {"data.intercept": True}}
    assert not any("cv" in line for line in solve(Y, R, **options).summary["advice"])
    monkeypatch.setattr(gram_step, "GRAM_UP_TO", 0)
    assert any("solver.select = cv" in line for line in solve(Y, R, **options).summary["advice"]) == advised


def test_a_plateau_that_is_only_twice_the_noise_is_left():
    problems = [regression("with a common part", 200, 60, 10, seed=seed, noise=1.0) for seed in range(5)]
    assert np.median([np.linalg.norm(solve(Y, R).A - A) / np.linalg.norm(A) for Y, R, A in problems]) < 0.4


@pytest.mark.parametrize(("settings", "named"), [({}, True), ({"data.intercept": True}, False)])
def test_advice_on_a_lambda_names_the_steps_that_it_would_turn_off(settings, named):
    Y, R, _ = regression("independent", 50, 20, 12)
    (advice,) = solve(Y, R, settings=settings).summary["advice"]
    assert "Raise solver.lambda_l1" in advice and ("data.intercept" in advice) == named


def test_a_run_resumes_from_below_the_plateau(tmp_path, monkeypatch):
    write, after_level, levels = RunFolder.write_checkpoint, Plateau.after_level, []

    def copying(self, body):
        if len(levels) == 1 and not (tmp_path / "copy").exists():
            write(self, body)
            shutil.copytree(self.path, tmp_path / "copy")

    monkeypatch.setattr(Plateau, "after_level", lambda *given: levels.append(1) or after_level(*given))
    monkeypatch.setattr(RunFolder, "write_checkpoint", copying)
    dataset, _ = small_problem("lasso", agents=2, rows=30, columns=2, signed=True)
    controls = Controls(tmp_path / "whole", keep_inputs=True)
    whole = run(dataset, {}, controls=controls, output={"checkpoint_seconds": 0}).summary
    monkeypatch.setattr(simulate.Session, "checkpoint_due", False)
    resumed = asyncio.run(resume_run(tmp_path / "copy")).summary
    assert resumed == {**whole, "wall_seconds": resumed["wall_seconds"]}
