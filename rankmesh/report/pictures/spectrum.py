"""The map of a spectrum run."""

import numpy as np
from matplotlib.figure import Figure

from rankmesh.report.style import INK, SEQUENTIAL, VERMILION, label, panel, styled
from rankmesh.spectrum.atlas import find_transmitters, power_map
from scenarios.dataset import Array, Dataset

_PIXELS = 90
_RANGE_DB = 30


@styled()
def spectrum_figure(dataset: Dataset, A: Array, column: int = 0) -> Figure:
    """Estimated power over all bands, with the receivers and the true and estimated transmitters."""
    extras, found = dataset.extras, find_transmitters(dataset, A, column)
    unit = " (m)" if "origin" in extras or "transmitters" in extras else ""
    when = f" at {label(dataset.column_labels[column])}" if A.shape[1] > 1 else ""
    figure, axes = panel(f"Spectrum map{when}", f"east{unit}", f"north{unit}", size=(5.6, 5.0))
    half_step = np.linalg.norm(extras["grid"][1] - extras["grid"][0]) / 2
    low, high = extras["grid"].min(axis=0) - half_step, extras["grid"].max(axis=0) + half_step
    places = np.stack(np.meshgrid(*np.linspace(low, high, _PIXELS).T), axis=-1).reshape(-1, 2)
    power = power_map(dataset, A, places, column).sum(axis=1).reshape(_PIXELS, _PIXELS)
    if power.max() > 0:
        level = 10 * np.log10(np.maximum(power, power.max() * 10 ** (-_RANGE_DB / 10)))
        extent = low[0], high[0], low[1], high[1]
        image = axes.imshow(level, origin="lower", extent=extent, cmap=SEQUENTIAL, interpolation="bilinear")
        figure.colorbar(image, ax=axes, label="estimated power (dB)", shrink=0.8)
    x, y = extras["receivers"].T
    axes.scatter(x, y, s=22, marker="^", c="white", edgecolors=INK, lw=0.7, label="receiver")
    if "transmitters" in extras:
        x, y = extras["transmitters"].T
        axes.scatter(x, y, s=170, marker="*", c="#ffd84d", edgecolors=INK, lw=0.6, label="true")
    x, y = [one.x for one in found], [one.y for one in found]
    axes.scatter(x, y, s=190, facecolors="none", edgecolors=VERMILION, lw=2, label="estimated")
    if A.shape[0] > len(extras["grid"]):
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
        for one in found[:12]:
            text = f"band {one.band + 1}"
            axes.annotate(text, (one.x, one.y), (0, 11), textcoords="offset points", ha="center", size=8, bbox=box)
    axes.set(aspect="equal", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.grid(False)
    figure.legend(loc="outside lower center", ncols=3)
    return figure
