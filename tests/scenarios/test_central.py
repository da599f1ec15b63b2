import json

import numpy as np
import pytest
from scipy import sparse

from scenarios.building import build_dataset
from scenarios.central import duality_gap, objective, solve_central
from scenarios.errors import InputError
from scenarios.schema import load_scenario
from tests import oracle

MODELS = [("completion", "l1", False)] + [
    (problem, penalty, nonnegative)
    for problem in ("anomalies", "rpca", "lasso")
    for penalty in ("l1", "group", "hierarchical")
    for nonnegative in (False, True)
]


def small(problem, seed=0):
    random = np.random.default_rng(seed)
    R = {"anomalies": 1.0 * (random.random((8, 11)) < 0.3), "lasso": random.normal(size=(8, 11))}.get(problem)
    if R is not None:
        R[:, 4] = 0
    A = 5.0 * (random.random((8 if R is None else 11, 9)) < 0.1)
    Y = random.normal(size=(8, 2)) @ random.normal(size=(2, 9)) + (A if R is None else R @ A)
    Y += 0.1 * random.normal(size=Y.shape)
    Y[random.random(Y.shape) < 0.15] = np.nan
    return Y, R


@pytest.mark.parametrize(("problem", "penalty", "nonnegative"), MODELS)
def test_matches_cvxpy(problem, penalty, nonnegative):
    Y, R = small(problem)
    # A row's 2-norm is the smaller penalty; at the same weight, A would take all of X.
    model = (Y, R, problem, 1.0, 0.9 if penalty == "group" and not nonnegative else 0.5)
    options = {"penalty": penalty, "group_share": 0.3, "nonnegative": nonnegative}
    best, _, _ = oracle.cvxpy_optimum(*model, **options)
    found = solve_central(*model, **options)
    assert found.converged
    assert found.objective == pytest.approx(best, rel=2e-6)
    assert found.lower_bound <= best
    assert found.objective == pytest.approx(oracle.objective(*model, found.X, found.A, **options), rel=1e-12)
    assert found.X is None if problem == "lasso" else found.X.any()
    assert found.A is None if problem == "completion" else found.A.any()

    early = solve_central(*model, **options, max_iterations=3)
    assert (early.converged, early.iterations) == (False, 3)
    excess = objective(*model, early.X, early.A, **options) / best - 1
    assert duality_gap(*model, early.X, early.A, **options) >= excess > 0


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scale_changes_nothing(scale):
    Y, R = small("anomalies")
    plain = solve_central(Y, R, "anomalies", 1.0, 0.5)
    model = (scale * Y, sparse.csr_array(R), "anomalies", scale, 0.5 * scale)
    assert solve_central(*model).objective / scale**2 == pytest.approx(plain.objective, rel=2e-6)
    assert oracle.cvxpy_optimum(*model)[0] / scale**2 == pytest.approx(plain.objective, rel=2e-6)


def test_plug_in_penalty():
    class TwiceL1:
        def value(self, A):
            return 2 * np.abs(A).sum()

        def prox(self, V, step):
            return np.sign(V) * np.maximum(np.abs(V) - 2 * step, 0)

    Y, R = small("anomalies")
    found = solve_central(Y, R, "anomalies", 1.0, 0.25, penalty=TwiceL1())
    assert found.converged
    assert found.objective == pytest.approx(solve_central(Y, R, "anomalies", 1.0, 0.5).objective, rel=2e-6)


def test_warm_start_saves_iterations():
    Y, R = small("anomalies")
    cold = solve_central(Y, R, "anomalies", 1.0, 0.5)
    assert solve_central(Y, R, "anomalies", 1.0, 0.5, start=cold).iterations < cold.iterations / 2


def test_gross_glitch_on_a_tall_matrix():
    Y = small("rpca")[0].T.copy()
    Y[0, 0] = 1e5
    found = solve_central(Y, None, "rpca", 1.0, 0.5)
    assert found.converged
    assert found.A[0, 0] == pytest.approx(1e5, rel=1e-3)


def test_zero_data_is_solved_at_once():
    found = solve_central(np.zeros((3, 4)), np.zeros((3, 2)), "anomalies", 1.0, 1.0)
    assert (found.objective, found.converged, found.iterations) == (0, True, 1)


def test_unknown_penalty():
    with pytest.raises(InputError, match="unknown penalty 'l2'"):
        solve_central(np.ones((2, 2)), None, "rpca", 1.0, 1.0, penalty="l2")


SLOW = ["backbone", "abilene-links", "abilene-gaps", "abilene-flows", "planetlab"]


@pytest.mark.parametrize(
    "case", ["regression", "completion", "outliers", *(pytest.param(case, marks=pytest.mark.slow) for case in SLOW)]
)
def test_reaches_the_certified_optimum(shared, case):
    scenario = load_scenario(shared / "cases" / f"{case}.toml")
    data = build_dataset(scenario)
    lambdas = [
        None if value == "auto" else value
        for value in map(scenario.value, ("solver.lambda_nuclear", "solver.lambda_l1"))
    ]
    found = solve_central(data.Y, data.R, data.problem, *lambdas)
    certified = json.loads((shared / "cases" / "optima.json").read_text())[case]
    assert found.converged
    assert certified["lower"] * (1 - 1e-12) <= found.objective <= certified["upper"] * (1 + 1e-6)
    assert found.lower_bound <= certified["upper"] * (1 + 1e-12)
