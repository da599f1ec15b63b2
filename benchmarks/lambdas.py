"""How the default lambdas compare with the best on a grid, on the paper's four generators."""

import itertools

import numpy as np

from benchmarks.measure import row, table
from broker.loop import run_in_loop
from scenarios.building import build_dataset
from scenarios.central import solve_central
from scenarios.runtime.solve.runner import run_scenario
from scenarios.schema import load_scenario

SCENARIOS = {
    "anomalies": (
        "backbone",
        ["solver.lambda_nuclear=auto", "solver.lambda_l1=auto", "network.agents=14", "data.columns=150"],
    ),
    "rpca": ("outliers", []),
    "completion": ("completion", []),
    "lasso": ("regression", []),
}
NOISE = (0.01, 0.03, 0.1)
STEP = 2**0.5


def dense(matrix):
    return matrix if matrix is None or isinstance(matrix, np.ndarray) else matrix.toarray()


def estimation_error(dataset, X, A):
    """The relative error of what the problem's user wants: X for completion, otherwise A. rpca counts both."""
    truth = dataset.truth
    pairs = [] if A is None else [(A, dense(truth.A))]
    if dataset.problem in ("rpca", "completion"):
        pairs.append((X, truth.left @ truth.right.T))
    return float(np.sqrt(sum(np.sum((a - b) ** 2) for a, b in pairs) / sum(np.sum(b**2) for _, b in pairs)))


def best_on_grid(dataset, nuclear, l1, start):
    """Walk the grid of multiples STEP**i, STEP**j of the defaults until all neighbours of a point are worse."""
    errors, best = {}, (0, 0)
    while True:
        for i, j in itertools.product(
            *((at + 1, at, at - 1) if given else (0,) for at, given in zip(best, (nuclear, l1), strict=True))
        ):
            if (i, j) not in errors:
                lambdas = nuclear and nuclear * STEP**i, l1 and l1 * STEP**j
                start = solve_central(dataset.Y, dataset.R, dataset.problem, *lambdas, tolerance=1e-3, start=start)
                errors[i, j] = estimation_error(dataset, start.X, start.A)
        if best == (best := min(errors, key=errors.get)):
            return errors[best], nuclear and STEP ** best[0], l1 and STEP ** best[1]


def measure(_setup, problems=tuple(SCENARIOS)):
    yield table("Problem", "Noise", "Estimated noise", "Error, default", "Error, best", "Best multiples", "Ratio")
    for problem, noise in itertools.product(problems, NOISE):
        name, settings = SCENARIOS[problem]
        settings = [
            *settings,
            f"data.noise={noise}",
            "solver.method=tree",
            "transport.kind=virtual",
        ]
        scenario = load_scenario(name, settings)
        dataset = build_dataset(scenario)
        outcome = run_in_loop(run_scenario(scenario, dataset=dataset))
        summary, estimate = outcome.summary, (outcome.arrays.get("X"), outcome.arrays.get("A"))
        ours = estimation_error(dataset, *estimate)
        best, *multiples = best_on_grid(dataset, summary["lambda_nuclear"], summary["lambda_l1"], estimate)
        where = ", ".join(f"{multiple:.2g}" for multiple in multiples if multiple)
        yield row(problem, noise, f"{summary['noise']:.3g}", f"{ours:.3g}", f"{best:.3g}", where, f"{ours / best:.2f}")
