"""Solving in the network against moving the data, as the agents' rows grow in number."""

import numpy as np
from matplotlib.figure import Figure

import rankmesh
from benchmarks.measure import ONLY_P1, row, table
from tools.pages import DOCS

AGENTS = 8
SLOTS = 672
RANK = 8
ROWS_PER_AGENT = 5, 50, 500, 5000
CONTENDERS = {
    "tree": ("solver.method=tree",),
    "edge+quantize": ("solver.method=edge", "solver.compression=quantize"),
    "collect": ("solver.method=collect",),
}
MEASURES = {
    "MB in all": lambda summary: summary["bytes_published"] / 1e6,
    "MB on the busiest link": lambda summary: summary["busiest_link"] / 1e6,
    "Seconds at 1 Mbps": lambda summary: summary["time"],
}
FIGURE = DOCS / "images" / "bytes.png"


def series(rows):
    """Unit noise, and spikes in 0.2% of the cells."""
    random, shape = np.random.default_rng(0), (AGENTS * rows, SLOTS)
    Y = random.normal(size=(shape[0], RANK)) @ random.normal(size=(RANK, SLOTS)) + random.normal(size=shape)
    return Y + (random.random(shape) < 0.002) * random.choice([-1, 1], shape) * random.uniform(8, 20, shape)


def solved(Y, settings):
    settings = [*ONLY_P1, "faults.bandwidth_kbps=1000", "output.trace_every=1000", *settings]
    result = rankmesh.solve("rpca", Y, agents=AGENTS, time_axis="columns", transport="virtual", settings=settings)
    if not result.converged:
        raise RuntimeError(f"{' '.join(settings)} ended as {result.status}")
    return result.summary


def draw(found):
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    for axes, (title, value) in zip(figure.subplots(1, len(MEASURES)), MEASURES.items(), strict=True):
        for name, summaries in found.items():
            axes.loglog(ROWS_PER_AGENT, [value(summary) for summary in summaries], marker="o", label=name)
        axes.set(title=title, xlabel="Rows per agent")
    figure.axes[0].legend()
    figure.savefig(FIGURE, dpi=100)


def measure(_setup):
    found = {name: [] for name in CONTENDERS}
    yield table("Rows per agent", "MB as float32", *(f"`{name}`" for name in CONTENDERS))
    for rows in ROWS_PER_AGENT:
        Y = series(rows)
        for name, settings in CONTENDERS.items():
            found[name].append(solved(Y, settings))
        yield row(
            rows, f"{4 * Y.size / 1e6:.1f}", *(f"{each[-1]['bytes_published'] / 1e6:.1f}" for each in found.values())
        )
    draw(found)
