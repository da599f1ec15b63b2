"""What privacy costs, and what three organisations gain by it."""

import time
import warnings

import numpy as np

import rankmesh
from benchmarks.measure import row, table
from benchmarks.moving import AGENTS, series

REPEATS = 5


def timed(run, private):
    """The summary, and the least processor time."""
    seconds = []
    for _ in range(REPEATS):
        began = time.process_time()
        result = run(["transport.kind=virtual", f"solver.private={private}".lower()])
        seconds.append(time.process_time() - began)
    if not result.converged:
        raise RuntimeError(f"it ended as {result.status}")
    return result.summary, min(seconds)


def own_table(problem, Y, agents):
    return lambda settings: rankmesh.solve(problem, Y, agents=agents, time_axis="columns", settings=settings)


def shared_patterns(rows, slots, missing):
    """Rank 4 and noise 0.1: the table, and the same with gaps."""
    random = np.random.default_rng(0)
    Y = random.normal(size=(rows, 4)) @ random.normal(size=(4, slots)) + random.normal(0, 0.1, (rows, slots))
    return Y, np.where(random.random(Y.shape) < missing, np.nan, Y)


def measure(_setup):
    warnings.filterwarnings("ignore", "a private run")
    runs = {
        f"`{name}`": lambda settings, name=name: rankmesh.run(name, settings=settings)
        for name in ("outliers", "completion", "regression")
    }
    runs["3 agents, 24 x 2,016 with gaps"] = own_table("completion", shared_patterns(24, 2016, 0.3)[1], 3)
    runs["8 agents, 4,000 x 672"] = own_table("rpca", series(500), AGENTS)
    yield table("Private over open", "Bytes", "Processor time", "Simulated time")
    for name, run in runs.items():
        (plain, plain_seconds), (masked, seconds) = timed(run, False), timed(run, True)
        ratios = (
            masked["bytes_published"] / plain["bytes_published"],
            seconds / plain_seconds,
            masked["time"] / plain["time"],
        )
        yield row(name, *(f"{ratio:.1f}x" for ratio in ratios))

    yield "\n" + table("Organisation, with 8 x 672 and 30% missing", "Error of its fills alone", "In a private run")
    truth, Y = shared_patterns(24, 672, 0.3)
    together = own_table("completion", Y, 3)(["transport.kind=virtual", "solver.private=true"]).table().to_numpy()
    for number, rows in enumerate(np.split(np.arange(24), 3)):
        alone = own_table("completion", Y[rows], 1)(["transport.kind=virtual"]).table().to_numpy()
        errors = ((filled - truth[rows])[np.isnan(Y[rows])] for filled in (alone, together[rows]))
        yield row(number, *(f"{np.sqrt(np.mean(error**2)):.2f}" for error in errors))
