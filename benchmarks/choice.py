"""`tree` against `edge` and `collect` on lossy and uneven networks, which is what `solver.method = "auto"` rests on.

Simulated time and bytes follow from the seed alone, so nothing here depends on the machine.
"""

from statistics import median

from benchmarks.measure import certified, row, table

_DELAY = ("faults.delay_ms=20", "faults.jitter_ms=10")
_CLEAR = ("faults.loss=0", "faults.delay_ms=0", "faults.jitter_ms=0")
PROBLEMS = {
    "lossy": _CLEAR,
    "demo": (),
    "outliers": ("network.agents=10", "data.rows=60", "data.columns=100"),
    "completion": (),
    "regression": ("network.agents=10",),
}
"""Bundled scenarios, without their own faults, and some made smaller."""
NETWORKS = {
    "10% loss": ("faults.loss=0.1",),
    "30% loss, delay": ("faults.loss=0.3", *_DELAY),
    "60% loss, delay": ("faults.loss=0.6", *_DELAY),
    "One agent 10 times slower": ('faults.agents=[{agent = "3", slow = 10}]',),
    "Sleep after 10% of steps": ("faults.sleep=0.1",),
}


def measure(setup):
    """Each cell is a method's simulated time over `tree`'s, and then its bytes over `tree`'s; medians over seeds."""
    yield table("Network", "Method", *(f"`{name}`" for name in PROBLEMS))
    for network, faults in NETWORKS.items():
        by_tree = {name: _runs(name, faults, "tree", setup.repeats) for name in PROBLEMS}
        for method in ("edge", "collect"):
            cells = (_cell(_runs(name, faults, method, setup.repeats), by_tree[name]) for name in PROBLEMS)
            yield row(network, f"`{method}`", *cells)


def _runs(name, faults, method, seeds):
    settings = [*PROBLEMS[name], *(fault.replace('"3"', '"R4"') if name == "demo" else fault for fault in faults)]
    return [certified(name, *settings, f"seed={seed}", f"solver.method={method}") for seed in range(seeds)]


def _cell(runs, by_tree):
    pairs = list(zip(runs, by_tree, strict=True))
    ratios = (median(run[key] / tree[key] for run, tree in pairs) for key in ("time", "bytes_published"))
    return ", ".join(f"{ratio:.{3 if ratio < 0.01 else 2 if ratio < 0.1 else 1}f}x" for ratio in ratios)
