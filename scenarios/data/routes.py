"""A routing matrix from shortest paths."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from scenarios.data.common import compact, in_natural_order
from scenarios.data.graphs import Graph
from scenarios.data.links import Pair
from scenarios.dataset import Matrix
from scenarios.errors import InputError

MAX_FLOWS = 1_000_000


def directed_links(graph: Graph) -> list[Pair]:
    return [(a, b) for a in in_natural_order(graph) for b in in_natural_order(graph[a]) if a != b]


def shortest_path_routing(graph: Graph, links: Sequence[Pair], flows: Sequence[Pair]) -> Matrix:
    """R, (links, flows): 1 where a flow crosses a link. The flow `A-A` crosses only the link `A-A`."""
    for a, b, weight in graph.edges(data="weight", default=1):
        if a != b and not 0 < weight < math.inf:
            raise InputError(f"the edge {a!r} - {b!r} has the weight {weight}; shortest paths need positive ones")
    rows_of: dict[Pair, list[int]] = defaultdict(list)
    for row, link in enumerate(links):
        rows_of[link].append(row)
    flows_from: dict[str, list[int]] = defaultdict(list)
    for column, (source, _) in enumerate(flows):
        flows_from[source].append(column)
    neighbours = {name: [other for other in in_natural_order(graph[name]) if other != name] for name in graph}

    import networkx as nx

    rows: list[int] = []
    columns: list[int] = []
    for source, own_flows in flows_from.items():
        distance = nx.single_source_dijkstra_path_length(graph, source)
        previous: dict[str, str] = {}
        for column in own_flows:
            node = flows[column][1]
            crossed = list(rows_of.get((node, node), ())) if node == source else []
            while node != source:
                if node not in previous:
                    previous[node] = _last_hop(graph, node, neighbours[node], distance)
                crossed += rows_of.get((previous[node], node), ())
                node = previous[node]
            rows += crossed
            columns += [column] * len(crossed)
    return compact(sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(links), len(flows))))


def _last_hop(graph: Graph, node: str, neighbours: Sequence[str], distance: dict[str, float]) -> str:
    """Among equally short paths, the first neighbour by name wins, however the edges were listed."""
    # The margin makes 0.1 + 0.2 tie with 0.3.
    longest = distance[node] * (1 + 1e-12)
    for other in neighbours:
        if distance[other] < distance[node] and distance[other] + graph[other][node].get("weight", 1) <= longest:
            return other
    raise InputError(f"the weights of the edges at {node!r} are too small beside the others to find shortest paths")
