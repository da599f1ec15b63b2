"""Matrices whose singular values crowd the threshold, and their optima by means that share nothing with the agents."""

from dataclasses import replace

import numpy as np

from tests.runs import small_problem

SPECTRA = {
    "flat": lambda size, _: np.full(size, 1.05),
    "barely over": lambda size, _: np.r_[30.0, np.full(size - 1, 1.002)],
    "one over a flat floor": lambda size, _: np.r_[30.0, np.full(size - 1, 1.05)],
    "crowded": lambda size, random: np.r_[20.0, 9.0, random.uniform(0.97, 1.08, size - 2)],
    "repeated": lambda size, _: np.resize([6.0, 1.06, 1.06, 1.0, 0.99], size),
    "clear": lambda size, random: np.r_[20.0, 9.0, random.uniform(0.1, 0.6, size - 2)],
}
"""In units of lambda_nuclear."""


def with_spectrum(name, rows, columns, seed, problem="completion", observed=1.0):
    """A dataset for lambda_nuclear = 1. With gaps, what is observed keeps about these singular values."""
    random, size = np.random.default_rng(seed), min(rows, columns)
    U, V = (np.linalg.qr(random.standard_normal((side, size)))[0] for side in (rows, columns))
    Y = (U * SPECTRA[name](size, random)) @ V.T
    dataset, _ = small_problem(problem, seed, agents=3, rows=rows, columns=columns, flows=rows + 4)
    if problem != "completion":
        spikes = 3.0 * (random.random((len(dataset.flow_labels), columns)) < 0.01)
        Y += spikes if dataset.R is None else dataset.R @ spikes
    Y[random.random(Y.shape) > observed] = np.nan
    return replace(dataset, Y=Y)


def thresholding_optimum(Y, weight):
    """The optimum of `completion` without gaps, in closed form."""
    values = np.linalg.svd(Y, compute_uv=False)
    return float(np.where(values > weight, weight * values - weight**2 / 2, values**2 / 2).sum())


def descended_objective(dataset, lambda_nuclear, lambda_l1, steps=400):
    """The objective after plain proximal steps on X and A in turn. It is never below the optimum."""
    Y, seen = np.nan_to_num(dataset.Y), ~np.isnan(dataset.Y)
    R = {"completion": np.zeros((len(Y), 1)), "rpca": np.eye(len(Y))}.get(dataset.problem, dataset.R)
    X, A, step = np.zeros_like(Y), np.zeros((R.shape[1], Y.shape[1])), 1 / max(np.linalg.norm(R, 2) ** 2, 1)
    for _ in range(steps):
        U, values, V = np.linalg.svd(np.where(seen, Y - R @ A, X), full_matrices=False)
        values = np.maximum(values - lambda_nuclear, 0)
        X = (U * values) @ V
        for _ in range(3):
            A += step * R.T @ (seen * (Y - X - R @ A))
            A = np.sign(A) * np.maximum(np.abs(A) - step * lambda_l1, 0)
    fit = np.sum((seen * (Y - X - R @ A)) ** 2) / 2
    return float(fit + lambda_nuclear * values.sum() + lambda_l1 * np.abs(A).sum())
