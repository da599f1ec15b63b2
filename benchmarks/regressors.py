"""A `lasso` with no settings, where the regressors are alike."""

import itertools

import numpy as np

import rankmesh
from benchmarks.measure import row, table

SHAPES = (200, 60, 30), (120, 300, 15), (300, 2000, 10)
"""Rows, regressors, and those in use."""
KINDS = "independent", "correlation 0.9", "correlation 0.99", "random walks"
NOISE = 0.05
SEEDS = range(5)


def regression(rows, regressors, in_use, kind, seed):
    """y, R and the true coefficients, which are between 1 and 3 in size."""
    random = np.random.default_rng(seed)
    R, a = random.standard_normal((rows, regressors)), np.zeros(regressors)
    if kind == "random walks":
        R = R.cumsum(axis=0)
    elif kind != "independent":
        share = float(kind.split()[1])
        R = np.sqrt(1 - share) * R + np.sqrt(share) * random.standard_normal((rows, 1))
    a[random.choice(regressors, in_use, replace=False)] = random.choice([-1, 1], in_use) * random.uniform(1, 3, in_use)
    return 5 + R @ a + random.normal(0, NOISE, rows), R, a


def median_error(shape, kind, select):
    errors = []
    for y, R, a in (regression(*shape, kind, seed) for seed in SEEDS):
        result = rankmesh.solve("lasso", y, routing=R, agents=2, transport="virtual", select=select)
        errors.append(np.linalg.norm(result.A[:, 0] - a) / np.linalg.norm(a))
    return np.median(errors)


def measure(_setup):
    yield table("R", "In use", *(kind.capitalize() for kind in KINDS))
    for shape in SHAPES:
        errors = (f"{median_error(shape, *case):.2g}" for case in itertools.product(KINDS, ("noise", "cv")))
        yield row(f"{shape[0]} x {shape[1]}", shape[2], *(f"{one}, {next(errors)}" for one in errors))
