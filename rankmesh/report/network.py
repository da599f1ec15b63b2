"""The agents and their links, with the traffic that each link carried."""

from collections import Counter
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from rankmesh.report import style
from rankmesh.report.page import Page
from rankmesh.results.run import Run
from rankmesh.text import byte_size, counted
from scenarios.dataset import Array, Network

_MOST_NAMED = 40
_MOST_SPRUNG = 150
_MOST_VECTOR_LINKS = 1500
_MOST_BARS = 14
_MOST_DRAWN = 20_000
_TRAFFIC = LinearSegmentedColormap.from_list("traffic", ["#b9d6e8", style.SKY, style.BLUE, "#0b2545"])
_SIZE = (style.PANEL[0], 4.2)
_MAP_BOX = (0.012, 0.105, 0.976, 0.815)
"""A box is its left, bottom, width and height, as shares of the figure."""
_BAR_BOX = (0.16, 0.07, 0.68, 0.022)


def link_bytes(run: Run, network: Network) -> dict[tuple[int, int], int]:
    """Bytes sent over every link, in both directions together, whether or not they arrived."""
    index = {name: n for n, name in enumerate(network.names)}
    carried: Counter[tuple[int, int]] = Counter()
    for sender, receiver, _, count in run.summary["links"]:
        carried[index[sender], index[receiver]] += count
    return both_ways(network, carried)


def both_ways(network: Network, carried: Counter[tuple[int, int]]) -> dict[tuple[int, int], int]:
    return {(n, m): carried[n, m] + carried[m, n] for n, near in enumerate(network.neighbours) for m in near if n < m}


def add_network(page: Page, run: Run) -> None:
    if run.outline is None:
        return
    page.heading("Network")
    network = run.outline.network
    add_map(page, run)
    links = link_bytes(run, network)
    if any(links.values()):
        caption = f"The mean over all {counted(len(links), 'link')} is {byte_size(sum(links.values()) / len(links))}."
        page.figure(_busiest(network, links), "busiest-links", caption)


def add_map(page: Page, run: Run, name: str = "") -> None:
    if run.outline is None:
        return
    network = run.outline.network
    links, gone = link_bytes(run, network), set(run.summary["agents_left_out"])
    caption = f"{counted(len(network.names), 'agent')} and {counted(len(links), 'link')}."
    if any(links.values()):
        caption += " More bytes were sent over a darker and wider link, in both directions together."
    elif links:
        caption += " No traffic by link was recorded."
    caption += f" Only the {_MOST_DRAWN:,} busiest are drawn." * (len(links) > _MOST_DRAWN)
    caption += " An arrow marks a one-way link." * (network.receivers is not None)
    caption += " Orange squares are agents that were left out." * bool(gone)
    page.figure(traffic_map(network, links, gone, style.label(name, 44) or "Traffic by link"), "network", caption)


def positions_of(network: Network) -> Array:
    if network.positions is not None and np.isfinite(network.positions).all():
        return network.positions
    count = len(network.names)
    if count < 3:
        return np.array([(n, 0.0) for n in range(count)])
    import networkx as nx
    from scipy.sparse import csgraph

    graph = nx.Graph(dict(enumerate(network.neighbours)))
    # Scaling from the hop counts to a few pivots takes time in proportion to the links, unlike springs.
    random = np.random.default_rng(0)
    adjacency = nx.to_scipy_sparse_array(graph, nodelist=range(count))
    pivots = random.choice(count, min(count, 50), replace=False)
    hops = csgraph.dijkstra(adjacency, unweighted=True, indices=pivots).T ** 2
    U, values, _ = np.linalg.svd(hops - hops.mean(axis=0) - hops.mean(axis=1)[:, None] + hops.mean(), False)
    places: Array = U[:, :2] * np.sqrt(values[:2])
    places += random.normal(0, 0.005 * np.ptp(places), places.shape)
    if count > _MOST_SPRUNG:
        return places
    layout = nx.kamada_kawai_layout(graph, pos=dict(enumerate(places)))
    return np.array([layout[n] for n in range(count)])


def traffic_map(network: Network, links: dict[tuple[int, int], int], gone: set[str], title: str) -> Figure:
    figure = Figure(figsize=_SIZE)
    figure.set_layout_engine("none")
    axes = figure.add_axes(_MAP_BOX)
    axes.set_title(title, y=1)
    places, count = positions_of(network), len(network.names)
    thinning = float(np.clip((40 / max(len(links), 1)) ** 0.4, 0.2, 1))
    if links:
        ends = sorted(links, key=links.__getitem__)[-_MOST_DRAWN:]
        carried = np.array([links[end] for end in ends], float)
        widths = thinning * (0.9 + 3.2 * carried / (carried.max() or 1))
        lines = LineCollection(list(places[np.array(ends)]), linewidths=widths, colors=style.FAINT, capstyle="round")
        lines.set_rasterized(len(ends) > _MOST_VECTOR_LINKS)
        axes.add_collection(lines)
        _mark_directions(axes, network, places, ends)
        if carried.any():
            lines.set(array=carried, cmap=_TRAFFIC, norm=Normalize(0, carried.max()), edgecolor=None)
            bar = style.colour_bar(axes, lines, horizontal=True)
            bar.ax.set_position(_BAR_BOX)
            bar.set_ticks(ticker.MaxNLocator(4, integer=True))
            bar.formatter = ticker.FuncFormatter(lambda value, _: byte_size(value))
    inside = count <= _MOST_NAMED and all(
        len(name) <= 2 and name.isascii() and name.isprintable() for name in network.names
    )
    area = 230 if inside else float(np.clip(2000 / count, 3, 55))
    x, y = places.T
    absent = np.array([name in gone for name in network.names])
    fill = "white" if count <= 200 else style.INK
    axes.scatter(x[~absent], y[~absent], area, fill, edgecolors=style.INK, linewidths=thinning, zorder=3)
    axes.scatter(x[absent], y[absent], max(area, 20), style.ORANGE, marker="s", edgecolors=style.INK, zorder=3)
    if count <= _MOST_NAMED:
        _name_agents(axes, network, places, inside)
    axes.margins(0.06 if inside or count > _MOST_NAMED else 0.13)
    axes.set_axis_off()
    return figure


def _mark_directions(axes: Axes, network: Network, places: Array, links: list[tuple[int, int]]) -> None:
    if (receivers := network.receivers) is None:
        return
    one_way = [(a, b) if b in receivers[a] else (b, a) for a, b in links if (b in receivers[a]) != (a in receivers[b])]
    start, end = places[np.array(one_way, int).reshape(-1, 2).T]
    heads = {"width": 0.004, "headwidth": 6, "headlength": 7, "headaxislength": 6, "color": style.ORANGE, "zorder": 2.5}
    look: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1 / 0.62, **heads}
    axes.quiver(*start.T, *(end - start).T, **look)


def _name_agents(axes: Axes, network: Network, places: Array, inside: bool) -> None:
    backing = None if inside else {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.8}
    for name, (x, y) in zip(network.names, places, strict=True):
        offset = (0, -0.5) if inside else (0, 10)
        text = axes.annotate(style.label(name, 14), (x, y), offset, textcoords="offset points", bbox=backing)
        text.set(ha="center", va="center", fontsize=8, zorder=4, in_layout=False)


def _busiest(network: Network, links: dict[tuple[int, int], int]) -> Figure:
    figure, axes = style.panel("Busiest links", "bytes sent", size=_SIZE)
    ends = sorted(links, key=lambda end: -links[end])[:_MOST_BARS]
    axes.barh(range(len(ends)), [links[end] for end in ends], height=0.66, color=style.BLUE)
    names = [" \N{EN DASH} ".join(style.label(network.names[n], 12) for n in end) for end in ends]
    axes.set_yticks(range(len(ends)), names)
    axes.set_ylim(max(len(ends), 5) - 0.4, -0.6)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))
    axes.xaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: byte_size(value)))
    axes.grid(False, axis="y")
    axes.tick_params(axis="y", length=0)
    return style.with_fixed_margins(figure)
