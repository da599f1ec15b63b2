"""`tree` against `edge` on lossy and uneven networks, which is what `solver.method = "auto"` rests on.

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
    """Each cell is `edge`'s simulated time over `tree`'s, and then its bytes over `tree`'s; medians over seeds."""
    yield table("Network", *(f"`{name}`" for name in PROBLEMS))
    for network, faults in NETWORKS.items():
        yield row(network, *(_cell(name, faults, setup.repeats) for name in PROBLEMS))


def _cell(name, faults, seeds):
    settings = [*PROBLEMS[name], *(fault.replace('"3"', '"R4"') if name == "demo" else fault for fault in faults)]
    pairs = [
        [certified(name, *settings, f"seed={seed}", f"solver.method={method}") for method in ("edge", "tree")]
        for seed in range(seeds)
    ]
    time, sent = (median(edge[key] / tree[key] for edge, tree in pairs) for key in ("time", "bytes_published"))
    return f"{time:.1f}x, {sent:.1f}x"
