import numpy as np
import pytest

from rankmesh.report import reference
from rankmesh.report.history import History
from rankmesh.report.reference import References
from scenarios.central import solve_central
from tests.rankmesh.report.support import altered


@pytest.mark.parametrize(
    ("problem", "overrides"),
    [
        ("anomalies", {}),
        ("completion", {}),
        ("lasso", {"solver.nonnegative": True}),
        ("rpca", {"solver.penalty": "group"}),
        ("rpca", {"data.scale_rows": True}),
    ],
)
def test_the_optimum_lies_between_the_agents_bound_and_their_objective(make, problem, overrides):
    run = make(problem, overrides or ())
    found = References(1).of(run)
    assert run.converged and found.central
    assert run.summary["lower_bound"] * (1 - 1e-9) <= found.value <= run.objective * (1 + 1e-6)


def test_a_partial_run_is_measured_on_the_rows_that_remain(partial):
    assert partial.status == "converged_partial"
    found, Y = References(1).of(partial), partial.dataset.Y[partial.outline.owners != 3]
    cold = solve_central(Y, None, "rpca", partial.lambda_nuclear, partial.lambda_l1)
    assert found.value == pytest.approx(cold.objective, rel=2e-6)
    assert "rows that remain" in found.explanation


def test_samples_from_before_an_agent_left_are_not_set_against_the_smaller_problem(partial):
    history = History.of(partial)
    whole = np.array([len(sample["residuals"]) == 4 for sample in history.samples])
    objective = history.column("objective")[:-1]
    assert whole.any() and np.isnan(objective[whole]).all() and np.isfinite(objective[~whole]).any()


def test_a_wrong_estimate_does_not_move_the_optimum(make):
    run = make("completion")
    wrong = altered(run, arrays={name: 3 * array for name, array in run.arrays.items()})
    assert References(1).of(wrong).value == pytest.approx(References(1).of(run).value, rel=2e-6)


@pytest.mark.parametrize(("limit", "why"), [("MOST_ENTRIES", "too large"), ("WORK", "too long"), (None, "available")])
def test_the_agents_bound_stands_in_and_the_report_says_why(make, monkeypatch, limit, why):
    run = make("completion")
    if limit:
        monkeypatch.setattr(reference, limit, 10)
    found = References(1).of(run if limit else altered(run, dataset=None))
    assert (found.value, found.central) == (run.summary["lower_bound"], False)
    assert why in found.explanation


def test_only_a_run_without_a_proof_is_solved_again_unless_the_reference_must_be_tight(make):
    run = make("completion")
    found = References(1, tight=False).of(run)
    assert (found.value, found.central) == (run.summary["lower_bound"], False) and "own proof" in found.explanation
    assert References(1, tight=False).of(altered(run, summary=run.summary | {"status": "max_rounds"})).central


def test_an_unfinished_central_solve_is_not_called_the_optimum(make, monkeypatch):
    monkeypatch.setattr(reference, "ITERATIONS", (1, 2))
    run = make("anomalies")
    found = References(1).of(altered(run, summary=run.summary | {"status": "max_rounds"}))
    assert not found.central and "after 2 iterations" in found.explanation
