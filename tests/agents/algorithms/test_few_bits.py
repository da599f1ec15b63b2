"""Rounded messages: what they hold, what the bound allows for them, and how few bytes a tall table takes."""

from functools import reduce
from operator import add

import numpy as np
import pytest

import rankmesh
from agents.model import fixed_point
from agents.model.fixed_point import FixedPoint
from agents.model.rounded_gram import RoundedGram, step_for
from tests.agents.supervision.spectra import thresholding_optimum
from tests.runs import assert_optimal, run, scaled, small_problem


@pytest.mark.parametrize("size", [0, 1e-3, 1, 300, 1e9])
@pytest.mark.parametrize("shape", [(50, 3), (1, 1), (7, 0)])
def test_a_sum_in_fixed_point_is_the_sum_of_its_rounded_terms(shape, size):
    random = np.random.default_rng(0)
    terms, steps = size * random.standard_normal((5, *shape)), random.uniform(0.1, 1, shape[1])
    total = reduce(add, (FixedPoint.of(term, steps) for term in terms))
    np.testing.assert_array_equal(total.values(), np.rint(terms / steps).sum(axis=0) * steps)


def test_a_number_takes_about_the_bits_that_it_holds():
    values = 10 * np.random.default_rng(0).standard_normal((2000, 4))
    entropy = np.log2(10 * np.sqrt(2 * np.pi * np.e))
    assert 8 * FixedPoint.of(values, np.ones(1)).packed.size / values.size < entropy + 0.3


@pytest.mark.parametrize("rows", [(3, 0, 4), (6, 6, 6), (40, 2, 30), (2, 40)], ids=str)
@pytest.mark.parametrize("unit", [1e-60, 1, 1e15])
@pytest.mark.parametrize("error", [1e-30, 1e-5, 1e-2, 1e3], ids=["clipped", "fine", "coarse", "all zero"])
def test_the_norm_from_a_rounded_sum_is_never_too_low(rows, unit, error):
    for seed in range(5):
        W = unit * np.random.default_rng(seed).standard_normal((sum(rows), 30))
        norm = np.linalg.norm(W, 2)
        step = step_for(error * norm * norm, 30, len(rows))
        total = reduce(add, (RoundedGram.of(part, step) for part in np.split(W, np.cumsum(rows)[:-1])))
        bound = total.norm_at_most(np.sqrt(np.linalg.eigvalsh(total.gram().whole()).max()))
        assert bound >= norm * (1 - 1e-14)
        assert error != 1e-5 or unit < 1 or bound < norm * (1 + error)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
@pytest.mark.parametrize(("problem", "observed"), [("rpca", 1.0), ("rpca", 0.8), ("completion", 0.6)])
def test_packed_sweeps_reach_the_optimum(monkeypatch, problem, observed, unit):
    monkeypatch.setattr(fixed_point, "ROUND_FROM", 0)
    assert_optimal(run(*scaled(*small_problem(problem, observed=observed), unit), faults={"loss": 0.1}))


@pytest.mark.parametrize("weight", [1e-3, 5.0, 1e200])
def test_rounding_adds_no_column_to_an_exact_table(weight):
    random = np.random.default_rng(0)
    Y = random.normal(size=(400, 2)) @ random.normal(size=(2, 40))
    result = rankmesh.solve("completion", Y, lambda_nuclear=weight, agents=3, transport="virtual", time_axis="columns")
    optimum = thresholding_optimum(Y, min(weight, 1e6))
    assert result.converged and result.summary["rank_bound"] == (2 if weight < 10 else 0)
    assert result.summary["lower_bound"] <= optimum <= result.objective * (1 + 1e-9)


@pytest.mark.parametrize(("problem", "missing"), [("rpca", 0.0), ("completion", 0.4)])
def test_a_tall_table_takes_fewer_bytes_than_it_holds(problem, missing):
    random = np.random.default_rng(0)
    Y = random.normal(size=(4000, 3)) @ random.normal(size=(3, 100)) + random.normal(size=(4000, 100))
    Y[random.random(Y.shape) < missing] = np.nan
    settings = {"data.prepare": "none", "answer.incidents": False, "answer.fills": False}
    options = {"agents": 8, "transport": "virtual", "time_axis": "columns", "settings": settings}
    rounded = rankmesh.solve(problem, Y, **options).summary
    settings["solver.precision"] = "float64"
    exact = rankmesh.solve(problem, Y, **options).summary
    assert rounded["status"] == "converged" and rounded["noise"] == pytest.approx(exact["noise"], rel=0.01)
    assert rounded["bytes_published"] < min(4 * np.isfinite(Y).sum() / 1.5, exact["bytes_published"] / 2)
