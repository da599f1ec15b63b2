import itertools
import zlib

import numpy as np
import pytest
from sklearn.linear_model import Lasso

from tests.end_to_end.draws import PENALTIES, draw
from tests.runs import METHODS, PROBLEMS, QUICK_METHODS, assert_optimal, excess, run, small_problem

SETTINGS = [
    (problem, penalty, nonnegative)
    for problem, penalty, nonnegative in itertools.product(PROBLEMS, PENALTIES, (False, True))
    if problem != "completion" or (penalty, nonnegative) == ("l1", False)
]


def random_run(method, problem, penalty, nonnegative, repeat, **settings):
    dataset, solver = draw(problem, zlib.crc32(repr((method, problem, penalty, nonnegative, repeat)).encode()))
    if problem != "completion":
        solver |= {"penalty": penalty, "nonnegative": nonnegative}
    return run(dataset, {"method": method, **solver, **settings})


@pytest.mark.parametrize("repeat", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 6))])
@pytest.mark.parametrize(("problem", "penalty", "nonnegative"), SETTINGS)
@pytest.mark.parametrize("method", QUICK_METHODS)
def test_random_problems_reach_the_optimum(method, problem, penalty, nonnegative, repeat):
    assert_optimal(random_run(method, problem, penalty, nonnegative, repeat))


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("method", METHODS)
def test_a_run_cut_short_never_overstates_itself(method, problem):
    outcome = random_run(method, problem, "l1", False, "short", max_rounds=6)
    summary, found = outcome.summary, excess(outcome)
    assert summary["rounds"] <= 6
    assert summary["status"] == "max_rounds" or (summary["status"] == "converged" and found <= 1e-4)
    assert summary["lower_bound"] <= summary["objective"] / (1 + found) * (1 + 1e-6)


@pytest.mark.parametrize("observed", [1.0, 0.8])
@pytest.mark.parametrize("method", QUICK_METHODS)
def test_anomalies_with_both_parts_in_use(method, observed):
    dataset, lambdas = small_problem("anomalies", observed=observed)
    outcome = run(dataset, {"method": method, **lambdas})
    assert_optimal(outcome)
    assert np.linalg.norm(outcome.arrays["X"]) > 1 and np.abs(outcome.arrays["A"]).max() > 1


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_lasso_coefficients_match_scikit_learn(method, nonnegative):
    dataset, lambdas = small_problem("lasso", rows=40, columns=3, flows=10, signed=True)
    outcome = run(dataset, {"method": method, "nonnegative": nonnegative, "tolerance": 1e-8, **lambdas})
    model = Lasso(lambdas["lambda_l1"] / 40, fit_intercept=False, positive=nonnegative, tol=1e-12, max_iter=10**5)
    expected = model.fit(dataset.R, dataset.Y).coef_.T
    assert np.abs(expected).max() > 1
    np.testing.assert_allclose(outcome.arrays["A"], expected, atol=1e-3)
