"""An agent whose rows the common fit explains far worse than the rest is named."""

import shlex

import numpy as np
import pytest

import rankmesh

OWNERS = np.repeat(["north", "south", "o'east", "west", "hub"], 40)
EDGES = [(a, b) for a in set(OWNERS) for b in set(OWNERS) if a < b]
BAD = OWNERS == "o'east"
pytestmark = pytest.mark.filterwarnings("ignore:the estimate fits the rows")


def solve(problem, Y, *settings, **options):
    options |= {"owners": OWNERS, "edges": sorted(EDGES), "transport": "virtual", "time_axis": "columns"}
    return rankmesh.solve(problem, Y, settings=["answer.incidents=false", "answer.fills=false", *settings], **options)


@pytest.mark.parametrize("method", ["tree", "collect", "edge"])
def test_rows_in_other_units_are_named_and_the_advice_leaves_them_out(method):
    random, a = np.random.default_rng(0), np.pad([1.0, -2.0, 3.0], (0, 17))
    R = random.normal(size=(200, 20))
    y = (R @ a + random.normal(0, 0.05, 200))[:, None]
    assert not solve("lasso", y, routing=R, method=method).summary["misfits"]
    y[BAD] *= 100
    spoilt = solve("lasso", y, routing=R, method=method)
    assert list(spoilt.summary["misfits"]) == ["o'east"] and np.linalg.norm(spoilt.A[:, 0] - a) > 1
    (setting,) = shlex.split(spoilt.summary["warnings"][-1].split("--set")[1])
    mended = solve("lasso", y, setting, routing=R, method=method)
    assert mended.status == "converged_partial" and mended.summary["agents_left_out"] == ["o'east"]
    assert np.linalg.norm(mended.A[:, 0] - a) < 0.05 and not mended.summary["misfits"]


@pytest.mark.parametrize("problem", ["completion", "rpca"])
def test_garbage_rows_are_named_and_rows_with_anomalies_are_not(problem):
    random = np.random.default_rng(0)
    Y = random.normal(size=(200, 3)) @ random.normal(size=(3, 80)) + random.normal(0, 0.1, (200, 80))
    Y[random.random(Y.shape) < 0.3] = np.nan
    if problem == "rpca":
        Y[BAD] += 20 * (random.random((40, 80)) < 0.05)
    assert not solve(problem, Y).summary["misfits"]
    Y[BAD] = random.normal(0, 2, (40, 80))
    assert list(solve(problem, Y).summary["misfits"]) == ["o'east"]
