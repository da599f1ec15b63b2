"""The agents' graph. Nodes are names; a node may have a `pos`, and an edge a `weight`.

It is undirected, as routes and links are derived from it. Where messages may go one way only, the graph's `arcs` are
the pairs of a sender and a receiver.

networkx is slow to import and a table alone does not need it, so `scenarios` imports it only where it is used.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csgraph

from scenarios.data.common import in_natural_order, listing, stream
from scenarios.dataset import Array, Network
from scenarios.errors import InputError
from scenarios.schema import Scenario
from scenarios.schema.inputs import DIRECTED_TOPOLOGIES

Graph = Any
"""A `networkx.Graph`."""

DEFAULT_AGENTS = 20
REWIRED = 0.1
"""The share of a small world's links that lead to anyone."""
_PLACEMENTS = 200
_MAX_EDGES = 2_000_000
_MOST_COMPARED = 300
"""Up to so many agents, measuring every distance is quicker than importing a k-d tree."""


def default_radius(agents: int) -> float:
    """The paper's 0.35 at 20 agents. The mean degree must grow a little with the number of agents to stay connected."""
    return 0.35 * math.sqrt(20 / agents) * math.pow(max(1.0, math.log(agents, 20)), 0.25)


def generated_network(names: Sequence[str], scenario: Scenario) -> Network:
    """As `to_network(generated_graph(names, scenario))`."""
    if scenario.network.topology != "geometric":
        return to_network(generated_graph(names, scenario))
    positions, pairs = _placed(len(names), scenario)
    neighbours: dict[str, list[str]] = {name: [] for name in names}
    for a, b in pairs:
        neighbours[names[a]].append(names[b])
        neighbours[names[b]].append(names[a])
    return _network(neighbours, dict(zip(names, positions, strict=True)))


def generated_graph(names: Sequence[str], scenario: Scenario) -> Graph:
    topology, count, given = scenario.network.topology, len(names), scenario.network.degree
    if topology == "geometric":
        return geometric_graph(names, scenario)
    import networkx as nx

    degree = min(max(2 * math.log(count), 4) if given == "auto" else given, count - 1)
    if count * (count - 1 if topology == "complete" else degree) / 2 > _MAX_EDGES:
        raise InputError(f"that {topology} graph has over {_MAX_EDGES:,} edges. Lower network.agents or network.degree")
    if topology in DIRECTED_TOPOLOGIES:
        hops = [1] if topology == "directed-ring" else [2**k for k in range((count - 1).bit_length())]
        arcs = [(names[n], names[(n + hop) % count]) for n in range(count) for hop in hops if hop < count]
        graph = nx.Graph(arcs=set(arcs))
        graph.update(arcs, names)
        return graph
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
    import networkx as nx

    side = math.ceil(math.sqrt(count))
    return nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side), ordering="sorted").subgraph(range(count))


def geometric_graph(names: Sequence[str], scenario: Scenario) -> Graph:
    import networkx as nx

    positions, pairs = _placed(len(names), scenario)
    graph = nx.Graph()
    graph.add_nodes_from((name, {"pos": tuple(place)}) for name, place in zip(names, positions, strict=True))
    graph.add_edges_from((names[a], names[b]) for a, b in pairs)
    return graph


def _placed(count: int, scenario: Scenario) -> tuple[Array, list[list[int]]]:
    """Random places in the unit square, and the pairs in reach of each other, drawn until those connect all agents."""
    given = scenario.network.radius
    radius = default_radius(count) if given == "auto" else given
    if count**2 / 2 * min(1.0, math.pi * radius**2) > _MAX_EDGES:
        raise InputError(f"network.radius = {radius:g} gives {count} agents over {_MAX_EDGES:,} edges. Lower it")
    random = stream(scenario.seed, "graph")
    for attempt in range(_PLACEMENTS):
        positions = random.random((count, 2))
        if given == "auto" and attempt >= 20:
            radius *= 1.02
        pairs = _pairs_within(radius, positions)
        links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
        if csgraph.connected_components(links, directed=False)[0] == 1:
            return positions, sorted(pairs.tolist())
    raise InputError(
        f"network.radius = {radius:g} left {count} agents disconnected in each of {_PLACEMENTS} random "
        f"placements. Raise it to about {default_radius(count):.2g}, or leave it out"
    )


def _pairs_within(radius: float, positions: Array) -> NDArray[np.intp]:
    """(pairs, 2), with the lower index first."""
    if len(positions) <= _MOST_COMPARED:
        return np.argwhere(np.triu(np.linalg.norm(positions[:, None] - positions, axis=2) <= radius, 1))
    from scipy.spatial import KDTree

    return np.asarray(KDTree(positions).query_pairs(radius, output_type="ndarray"))


def require_connected(graph: Graph, source: str) -> None:
    import networkx as nx

    if not len(graph):
        raise InputError(f"{source} has no agents")
    if nx.is_connected(graph):
        return
    parts = sorted(map(in_natural_order, nx.connected_components(graph)), key=lambda part: (len(part), part))
    sides = " | ".join(listing(part) for part in parts[:4]) + (" | ..." if len(parts) > 4 else "")
    raise InputError(f"{source} is disconnected, in {len(parts)} parts: {sides}. Add edges between them")


def to_network(graph: Graph) -> Network:
    network = _network(graph.adj, dict(graph.nodes(data="pos")))
    if not (arcs := graph.graph.get("arcs")):
        return network
    names = network.names
    receivers = tuple(
        tuple(m for m in near if (names[n], names[m]) in arcs) for n, near in enumerate(network.neighbours)
    )
    return network if receivers == network.neighbours else replace(network, receivers=receivers)


def _network(neighbours: Mapping[str, Iterable[str]], positions: Mapping[str, Any]) -> Network:
    names = in_natural_order(neighbours)
    index = {name: number for number, name in enumerate(names)}
    places = [positions[name] for name in names]
    return Network(
        names=tuple(names),
        neighbours=tuple(tuple(sorted(index[other] for other in neighbours[name] if other != name)) for name in names),
        positions=None if any(place is None for place in places) else np.array(places, dtype=np.float64),
    )
