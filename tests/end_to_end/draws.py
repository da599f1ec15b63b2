"""Random graphs, masks, R, scales and penalties."""

from dataclasses import replace

import numpy as np

from tests.runs import scaled, small_problem

PENALTIES = ("l1", "group", "hierarchical")


def draw(problem, seed):
    random = np.random.default_rng([seed, 1])
    sizes = {
        key: int(random.integers(low, high))
        for key, low, high in (("rows", 3, 11), ("columns", 1, 11), ("flows", 3, 13))
    }
    observed, signed = random.choice([1.0, 0.85, 0.6]), random.random() < 0.5
    dataset, solver = small_problem(
        problem, seed, int(random.integers(1, 6)), **sizes, observed=observed, signed=signed
    )
    if random.random() < 0.3:
        dataset.Y[1], dataset.Y[:, 1:2] = np.nan, np.nan
    dataset.Y[0, 0] = 1.0
    solver = {key: value * 10 ** random.uniform(-0.5, 0.3) for key, value in solver.items()}
    dataset, solver = scaled(dataset, solver, 10.0 ** random.choice([-20, -6, 0, 0, 3, 9]))
    if dataset.R is not None:
        gain = 10.0 ** random.choice([-3, 0, 0, 2])
        dataset, solver["lambda_l1"] = replace(dataset, R=dataset.R * gain), solver["lambda_l1"] * gain
    return dataset, {key: float(value) for key, value in solver.items()}
