"""No bound is ever above the optimum, and every bound's W meets both conditions, whatever the status of the run."""

import itertools
import zlib
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import rankmesh
from agents.model import fixed_point, penalties, step_control
from agents.model.linear import dense, largest_eigenvalues
from agents.supervision import certificate, dual_bound, spectrum
from scenarios.errors import InputError
from tests.agents.supervision.spectra import SPECTRA, descended_objective, thresholding_optimum, with_spectrum
from tests.runs import METHODS, PROBLEMS, assert_optimal, run, small_problem


@pytest.fixture
def bounds(monkeypatch):
    """Each bound that the run makes, with its W, put together from what the agents held."""
    found, held, bounding = [], {}, dual_bound.dual_bound

    def keep_bound(node, *arguments):
        bound = yield from bounding(node, *arguments)
        held[node.local.index] = node.local.shard.rows, dense(bound.in_ball) * bound.factor
        if len(held) == node.survey.agents:
            rows, blocks = map(np.concatenate, zip(*held.values(), strict=True))
            found.append((bound.value, blocks[np.argsort(rows)]))
            held.clear()
        return bound

    monkeypatch.setattr(certificate, "dual_bound", keep_bound)
    return found


def assert_sound(outcome, dataset, bounds, optimum):
    """`optimum` may be any number that is not below the true one."""
    summary, Y = outcome.summary, dataset.Y
    assert summary["status"] != "failed", summary["reason"]
    assert summary["lower_bound"] == max(value for value, _ in bounds) > 0
    for value, W in bounds:
        assert not W[np.isnan(Y)].any()
        assert np.linalg.norm(W, 2) <= summary["lambda_nuclear"] * (1 + 1e-12)
        if dataset.problem != "completion":
            assert np.abs(W if dataset.R is None else dataset.R.T @ W).max() <= summary["lambda_l1"] * (1 + 1e-12)
        assert value == pytest.approx(np.nansum(W * Y) - np.sum(W * W) / 2, rel=1e-11)
        assert value <= optimum * (1 + 1e-12)
    assert summary["status"] != "converged" or summary["objective"] <= optimum * (1 + 1e-4)


def crowded_run(monkeypatch, bounds, name, problem, observed, norm, repeat):
    random = np.random.default_rng(zlib.crc32(repr((name, problem, observed, norm, repeat)).encode()))
    # Either side may be the longer, and both pass the number of singular values that a cut takes.
    rows, columns = random.permutation([int(random.integers(18, 24)), int(random.integers(24, 40))]).tolist()
    dataset = with_spectrum(name, rows, columns, int(random.integers(2**31)), problem, observed)
    solver = {"lambda_nuclear": 1.0, "method": str(random.choice(METHODS if repeat else ["tree", "tree", "edge"]))}
    solver |= {"rank": [1, 3, "auto"][random.integers(3)], "max_rounds": int(random.choice([8, 40, 120]))}
    if problem != "completion":
        solver["lambda_l1"] = float(random.uniform(0.35, 0.6) * (1 if problem == "rpca" else 2))
    monkeypatch.setattr(step_control, "ACTIVE_FROM", 0)
    if norm == "lanczos":
        monkeypatch.setattr(spectrum, "EXACT_ENTRIES", 0)
        # Short runs give a loose bound, which must be as sound as a tight one. Only `tree` copes without a tight one.
        monkeypatch.setattr(spectrum, "LANCZOS_STEPS", 600 if repeat else 40)
        solver["method"] = "tree"
    given = dataset
    if problem == "completion" and observed < 1 and random.random() < 0.5:
        seen = np.nonzero(~np.isnan(dataset.Y))
        given = replace(dataset, Y=sparse.csr_array((dataset.Y[seen], seen), dataset.Y.shape))
    if problem == "completion" and observed == 1:
        optimum = thresholding_optimum(dataset.Y, 1.0)
    else:
        optimum = descended_objective(dataset, 1.0, solver.get("lambda_l1", 0.0))
    assert_sound(run(given, solver), dataset, bounds, optimum)


CASES = list(itertools.product(SPECTRA, PROBLEMS[:3], (1.0, 0.9), ("exact", "lanczos")))
QUICK_CASES = [case for n, case in enumerate(CASES) if case[1] == PROBLEMS[(n // 12 + n % 4) % 3]]
"""Each spectrum, with and without gaps, by both norms, with the problems taking turns."""


@pytest.mark.parametrize(("name", "problem", "observed", "norm"), QUICK_CASES)
def test_every_bound_is_feasible_and_under_the_optimum(monkeypatch, bounds, name, problem, observed, norm):
    crowded_run(monkeypatch, bounds, name, problem, observed, norm, 0)


@pytest.mark.parametrize("share", [spectrum.ROUNDING_SHARE, 3000], ids=["as usual", "very coarse"])
@pytest.mark.parametrize(("name", "problem", "observed", "norm"), [case for case in QUICK_CASES if "exact" in case])
def test_so_it_is_when_every_message_is_rounded(monkeypatch, bounds, name, problem, observed, norm, share):
    monkeypatch.setattr(fixed_point, "ROUND_FROM", 0)
    monkeypatch.setattr(spectrum, "ROUNDING_SHARE", share)
    crowded_run(monkeypatch, bounds, name, problem, observed, norm, 0)


@pytest.mark.slow
@pytest.mark.parametrize("repeat", range(5))
@pytest.mark.parametrize(("name", "problem", "observed", "norm"), CASES)
def test_more_bounds(monkeypatch, bounds, name, problem, observed, norm, repeat):
    crowded_run(monkeypatch, bounds, name, problem, observed, norm, repeat)


@pytest.mark.parametrize(
    ("method", "rank", "status"),
    [("tree", 1, "rank_too_low"), ("tree", "auto", "converged"), ("edge", 1, "rank_too_low")],
)
def test_many_singular_values_just_over_the_threshold(method, rank, status):
    Y = np.diag([30] + [1.05] * 199)
    settings = {"lambda_nuclear": 1.0, "rank": rank, "method": method, "agents": 3, "transport": "virtual"}
    result, optimum = rankmesh.solve("completion", Y, **settings), thresholding_optimum(Y, 1.0)
    assert result.status == status and result.summary["lower_bound"] <= optimum
    assert (result.objective <= optimum * (1 + 1e-4)) == result.converged


@pytest.mark.parametrize("rank", [pytest.param(3, marks=pytest.mark.slow), "auto"])
def test_a_threshold_inside_the_noise_of_a_tall_table(rank):
    random = np.random.default_rng(0)
    Y = random.normal(size=(3000, 3)) @ random.normal(size=(3, 200)) + random.normal(size=(3000, 200))
    result = rankmesh.solve("completion", Y, lambda_nuclear=64.0, rank=rank, agents=3, transport="virtual")
    optimum = thresholding_optimum(Y, 64.0)
    assert result.summary["lower_bound"] <= optimum and result.converged == (rank == "auto")
    assert (result.objective <= optimum * (1 + 1e-4)) == result.converged


@pytest.mark.slow
def test_the_randomised_norm_at_its_own_size():
    random = np.random.default_rng(1)
    Y = random.normal(size=(2010, 2)) @ random.normal(size=(2, 2010)) + random.normal(size=(2010, 2010))
    assert Y.size > spectrum.EXACT_ENTRIES
    result = rankmesh.solve("completion", Y, lambda_nuclear=120.0, agents=2, transport="virtual")
    values = np.sqrt(np.linalg.eigvalsh(Y.T @ Y).clip(0))
    assert result.converged and result.summary["lower_bound"] <= thresholding_optimum(np.diag(values), 120.0)


@pytest.mark.parametrize("method", METHODS)
def test_a_bound_above_the_objective_fails_the_run(monkeypatch, method):
    bounding = dual_bound.dual_bound

    def inflated(*arguments):
        bound = yield from bounding(*arguments)
        return replace(bound, value=1.001 * bound.value)

    monkeypatch.setattr(certificate, "dual_bound", inflated)
    dataset, lambdas = small_problem("completion")
    summary = run(dataset, {"method": method, **lambdas}).summary
    assert summary["status"] == "failed" and "above the objective" in summary["reason"]
    assert summary["lower_bound"] is None and summary["duality_gap"] is None


class Understated(penalties.Penalty):
    """Its `value` is half the norm that its `prox` belongs to."""

    def value(self, A):
        return float(np.abs(A).sum()) / 2

    def prox(self, V, step):
        return np.sign(V) * np.maximum(np.abs(V) - step, 0)


@pytest.mark.parametrize(("method", "kind"), [("tree", "virtual"), ("edge", "virtual"), ("tree", "mqtt")])
def test_a_penalty_that_contradicts_itself_is_not_called_converged(monkeypatch, method, kind):
    monkeypatch.setitem(penalties.PENALTIES, "understated", lambda _: Understated())
    dataset, lambdas = small_problem("rpca")
    summary = run(dataset, {"method": method, "penalty": "understated", **lambdas}, kind).summary
    assert summary["status"] == "failed" and "solver.penalty" in summary["reason"]


@pytest.mark.parametrize(
    ("value", "flaw"),
    [
        (lambda A: np.abs(A).sum() + 1e-3 * (A**2).sum(), "in proportion"),
        (lambda A: (np.sqrt(np.abs(A)).sum(axis=1) ** 2).sum(), "not convex"),
    ],
)
def test_a_penalty_that_is_no_norm_is_refused(monkeypatch, value, flaw):
    kind = type("Mine", (Understated,), {"value": staticmethod(value)})
    monkeypatch.setitem(penalties.PENALTIES, "mine", lambda _: kind())
    dataset, lambdas = small_problem("lasso")
    with pytest.raises(InputError, match=f'"mine" is not a norm, since .*{flaw}'):
        run(dataset, {"penalty": "mine", **lambdas})


def test_a_penalty_cannot_talk_a_candidate_into_the_dual_ball(monkeypatch, bounds):
    monkeypatch.setattr(penalties.L1, "shrink", lambda *_: 1.0)
    dataset, lambdas = small_problem("anomalies")
    outcome = run(dataset, {"max_rounds": 12, **lambdas})
    assert_sound(outcome, dataset, bounds, descended_objective(dataset, **lambdas))


@pytest.mark.parametrize("problem", PROBLEMS)
def test_rounding_is_not_taken_for_a_contradiction(problem):
    dataset, lambdas = small_problem(problem)
    assert_optimal(run(dataset, {"tolerance": 1e-10, **lambdas}))


@pytest.mark.parametrize("crash", [False, True])
def test_no_random_start_is_used_twice(monkeypatch, crash):
    starts, drawing = [], spectrum._fresh_start

    def recorded(node):
        start = drawing(node)
        starts.append(start.tobytes())
        return start

    monkeypatch.setattr(spectrum, "_fresh_start", recorded)
    monkeypatch.setattr(spectrum, "EXACT_ENTRIES", 0)
    dataset, lambdas = small_problem("anomalies")
    solver = {"method": "edge", **lambdas}
    outcome = run(dataset, solver)
    if crash:
        starts.clear()
        bounded = next(record for record in outcome.trace if record.get("phase") == "bounded")
        event = {"kind": "crash", "agents": [bounded["agent"]], "at": bounded["time"], "until": bounded["time"] + 1}
        outcome = run(dataset, solver, faults={"events": [event]})
    assert_optimal(outcome)
    assert len(set(starts)) == len(starts) > 1 + crash


@pytest.mark.parametrize(("method", "exact"), [("tree", True), ("tree", False), ("edge", True)])
def test_a_lambda_whose_square_overflows(monkeypatch, method, exact):
    monkeypatch.setattr(spectrum, "EXACT_ENTRIES", spectrum.EXACT_ENTRIES * exact)
    dataset, _ = small_problem("completion")
    summary = run(dataset, {"method": method, "lambda_nuclear": 1e200, "precision": "float64"}).summary
    assert summary["status"] == "converged"
    assert summary["objective"] == pytest.approx(np.sum(dataset.Y**2) / 2, rel=1e-4)


@pytest.mark.parametrize("name", SPECTRA)
def test_picking_out_eigenvalues_never_misses_the_largest(name):
    Y = with_spectrum(name, 100, 120, 0, "completion", 1.0).Y
    for gram in (Y @ Y.T, np.diag(np.linalg.eigvalsh(Y @ Y.T).round(2)), np.zeros((100, 100))):
        values, vectors = largest_eigenvalues(gram, 9)
        np.testing.assert_allclose(values[-9:], np.linalg.eigvalsh(gram)[-9:], atol=1e-13 * gram.max())
        np.testing.assert_allclose(gram @ vectors, vectors * values, atol=1e-12 * gram.max())
