"""More agents, more time slots, and two large problems. Each run has its own process, for its peak memory."""

import statistics

from benchmarks.measure import in_fresh_process, row, table

HEADER = ("Sweeps", "Seconds", "Peak MB")


def _medians(repeats, *runs):
    """Of the seconds and the peak memory, taking turns."""
    rounds = [[in_fresh_process(*run) for run in runs] for _ in range(repeats)]
    keys = ("rounds", "wall_seconds", "peak_bytes")
    return [[statistics.median(each[key] for each in found) for key in keys] for found in zip(*rounds, strict=True)]


def _cells(sweeps, seconds, peak):
    return f"{sweeps:.0f}", f"{seconds:.1f}", f"{peak / 1e6:.0f}"


def agents(setup):
    """Five rows of 100 columns each, and lambda_nuclear at the noise's spectral norm."""
    sizes = (("mqtt", 100), ("mqtt", 1000), ("virtual", 1000), ("virtual", 10_000))
    runs = [
        (
            *("completion", f"transport.kind={kind}", f"network.agents={count}", "network.radius=auto"),
            *(f"data.rows={5 * count}", "data.columns=100"),
            f"solver.lambda_nuclear={0.01 * 0.6**0.5 * ((5 * count) ** 0.5 + 10)}",
        )
        for kind, count in sizes
    ]
    yield table("`completion`, 5 x 100 each", *HEADER)
    for (kind, count), each in zip(sizes, _medians(setup.repeats, *runs), strict=True):
        yield row(f"{count:,} agents, `{kind}`", *_cells(*each))


def slots(setup):
    """lambda_nuclear grows as the noise's spectral norm does, so both sizes pose the same kind of problem."""
    sizes = (380, 3800)
    weights = [0.5 * (106**0.5 + size**0.5) / (106**0.5 + 380**0.5) for size in sizes]
    runs = [
        ("backbone", "solver.method=tree", f"data.columns={size}", f"solver.lambda_nuclear={weight}")
        for size, weight in zip(sizes, weights, strict=True)
    ]
    found = _medians(setup.repeats, *runs)
    yield table("Time slots", *HEADER, "Time ratio", "Memory ratio")
    for size, each in zip(sizes, found, strict=True):
        yield row(size, *_cells(*each), f"{each[1] / found[0][1]:.1f}x", f"{each[2] / found[0][2]:.1f}x")


ROUTERS = (
    *("backbone", "solver.method=tree", "network.agents=100", "network.radius=auto", "data.columns=288"),
    *("data.sparsity=0.001", "solver.lambda_nuclear=0.8", "solver.lambda_l1=0.2"),
)
LARGE = {
    "anomalies: 100 routers, 9,900 flows, 288 slots": ROUTERS,
    "completion: 20,000 x 5,000, 1% observed, rank 10": (
        *("completion", "data.rows=20000", "data.columns=5000", "data.observed=0.01", "data.rank=10"),
        "solver.lambda_nuclear=0.4",
    ),
}


def large(_setup):
    yield table("Problem", *HEADER)
    for name, settings in LARGE.items():
        found = in_fresh_process(*settings)
        yield row(name, *_cells(found["rounds"], found["wall_seconds"], found["peak_bytes"]))
