"""`tree` against `edge` on lossy and uneven networks, which is what `solver.method = "auto"` rests on.

Simulated time and bytes follow from the seed alone, so nothing here depends on the machine.
"""

import subprocess
import sys
from statistics import median

from benchmarks.measure import certified, row, table

_DELAY = ("faults.delay_ms=20", "faults.jitter_ms=10")
_CLEAR = ("faults.loss=0", "faults.delay_ms=0", "faults.jitter_ms=0")
PROBLEMS = {"lossy": _CLEAR, "completion": (), "regression": ("network.agents=10",)}
"""Bundled scenarios, without their own faults, and some made smaller."""
NETWORKS = {
    "30% loss, delay": ("faults.loss=0.3", *_DELAY),
    "60% loss, delay": ("faults.loss=0.6", *_DELAY),
    "One agent 10 times slower": ('faults.agents=[{agent = "3", slow = 10}]',),
}
SOAK_SEEDS = 10_000


def measure(setup):
    """Each cell is `edge`'s simulated time over `tree`'s, and then its bytes over `tree`'s; medians over seeds."""
    yield table("`edge` over `tree`: time, bytes", *(f"`{name}`" for name in PROBLEMS))
    for network, faults in NETWORKS.items():
        runs = ([_runs(name, faults, method, setup.repeats) for method in ("edge", "tree")] for name in PROBLEMS)
        yield row(network, *(_cell(*both) for both in runs))


def soak(_setup):
    command = [sys.executable, "-m", "tests.end_to_end.soak", "--seeds", str(SOAK_SEEDS), "--jobs", "2"]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    print(done.stdout, file=sys.stderr)
    if (failed := done.stdout.count("FAILED: ")) or done.returncode == 0:
        yield f"Of {SOAK_SEEDS:,} random schedules of faults, {SOAK_SEEDS - failed:,} end as they must."


def _runs(name, faults, method, seeds):
    settings = [*PROBLEMS[name], *faults]
    return [certified(name, *settings, f"seed={seed}", f"solver.method={method}") for seed in range(seeds)]


def _cell(runs, by_tree):
    pairs = list(zip(runs, by_tree, strict=True))
    ratios = (median(run[key] / tree[key] for run, tree in pairs) for key in ("time", "bytes_published"))
    return ", ".join(f"{ratio:.{3 if ratio < 0.01 else 2 if ratio < 0.1 else 1}f}x" for ratio in ratios)
