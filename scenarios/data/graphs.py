"""The agents' graph. Nodes are names; a node may have a `pos`, and an edge a `weight`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import networkx as nx
import numpy as np
from scipy.spatial import KDTree

from scenarios.data.common import in_natural_order, listing, stream
from scenarios.dataset import Network
from scenarios.errors import InputError
from scenarios.schema import Scenario

Graph = Any
"""A `networkx.Graph`."""

DEFAULT_AGENTS = 20
REWIRED = 0.1
"""The share of a small world's links that lead to anyone."""
_PLACEMENTS = 200
_MAX_EDGES = 2_000_000


def default_radius(agents: int) -> float:
    """The paper's 0.35 at 20 agents. The mean degree must grow a little with the number of agents to stay connected."""
    return 0.35 * math.sqrt(20 / agents) * math.pow(max(1.0, math.log(agents, 20)), 0.25)


def generated_graph(names: Sequence[str], scenario: Scenario) -> Graph:
    topology, count, given = scenario.network.topology, len(names), scenario.network.degree
    if topology == "geometric":
        return geometric_graph(names, scenario)
    degree = min(max(2 * math.log(count), 4) if given == "auto" else given, count - 1)
    if count * (count - 1 if topology == "complete" else degree) / 2 > _MAX_EDGES:
        raise InputError(f"that {topology} graph has over {_MAX_EDGES:,} edges. Lower network.agents or network.degree")
    random = stream(scenario.seed, "graph")
    makers: dict[str, Callable[[], Graph]] = {
        "ring": lambda: nx.cycle_graph(count) if count > 2 else nx.path_graph(count),
        "path": lambda: nx.path_graph(count),
        "star": lambda: nx.star_graph(count - 1),
        "grid": lambda: _grid(count),
        "complete": lambda: nx.complete_graph(count),
        "erdos-renyi": lambda: nx.fast_gnp_random_graph(count, degree / max(count - 1, 1), random),
        "small-world": lambda: nx.watts_strogatz_graph(
            count, max(2 * round(degree / 2), 2) if count > 2 else count, REWIRED, random
        ),
    }
    for _ in range(_PLACEMENTS):
        if nx.is_connected(graph := makers[topology]()):
            return nx.relabel_nodes(graph, dict(enumerate(names)))
    raise InputError(
        f"{_PLACEMENTS} {topology} graphs of degree {degree:g} were all disconnected. Raise network.degree"
    )


def _grid(count: int) -> Graph:
    """As nearly square as can be. The last row may be short."""
    side = math.ceil(math.sqrt(count))
    return nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side), ordering="sorted").subgraph(range(count))


def geometric_graph(names: Sequence[str], scenario: Scenario) -> Graph:
    """Place the agents at random in the unit square, again and again until the graph is connected."""
    given = scenario.network.radius
    radius = default_radius(len(names)) if given == "auto" else given
    if len(names) ** 2 / 2 * min(1.0, math.pi * radius**2) > _MAX_EDGES:
        raise InputError(f"network.radius = {radius:g} gives {len(names)} agents over {_MAX_EDGES:,} edges. Lower it")
    random = stream(scenario.seed, "graph")
    for attempt in range(_PLACEMENTS):
        positions = random.random((len(names), 2))
        tree = KDTree(positions)
        if given == "auto" and attempt >= 20:
            radius *= 1.02
        if len(names) > 1 and tree.query(positions, k=2)[0][:, 1].max() > radius:
            continue
        graph = nx.Graph()
        graph.add_nodes_from((name, {"pos": tuple(place)}) for name, place in zip(names, positions, strict=True))
        graph.add_edges_from((names[a], names[b]) for a, b in sorted(tree.query_pairs(radius)))
        if nx.is_connected(graph):
            return graph
    raise InputError(
        f"network.radius = {radius:g} left {len(names)} agents disconnected in each of {_PLACEMENTS} random "
        f"placements. Raise it to about {default_radius(len(names)):.2g}, or leave it out"
    )


def require_connected(graph: Graph, source: str) -> None:
    if not len(graph):
        raise InputError(f"{source} has no agents")
    if nx.is_connected(graph):
        return
    parts = sorted(map(in_natural_order, nx.connected_components(graph)), key=lambda part: (len(part), part))
    sides = " | ".join(listing(part) for part in parts[:4]) + (" | ..." if len(parts) > 4 else "")
    raise InputError(f"{source} is disconnected, in {len(parts)} parts: {sides}. Add edges between them")


def to_network(graph: Graph) -> Network:
    names = in_natural_order(graph)
    index = {name: number for number, name in enumerate(names)}
    places = [graph.nodes[name].get("pos") for name in names]
    return Network(
        names=tuple(names),
        neighbours=tuple(tuple(sorted(index[other] for other in graph[name] if other != name)) for name in names),
        positions=None if any(place is None for place in places) else np.array(places, dtype=np.float64),
    )
