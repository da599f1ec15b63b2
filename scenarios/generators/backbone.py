"""The routers, links and flows that a generator of link loads builds on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from scenarios.data.common import Remarks, stream
from scenarios.data.graphs import Graph, to_network
from scenarios.data.links import Pair, label_of
from scenarios.data.placement import Listed
from scenarios.data.routes import MAX_FLOWS, Topology, directed_links, links_on
from scenarios.dataset import Matrix
from scenarios.errors import InputError
from scenarios.schema import Scenario

_MOST_DEFAULT_FLOWS = 10_000


@dataclass(frozen=True)
class Backbone:
    links: Sequence[Pair]
    flows: Sequence[Pair]
    R: Matrix
    """(links, flows), by shortest paths."""
    topology: Topology

    @classmethod
    def on(cls, graph: Graph, scenario: Scenario) -> Self:
        if scenario.data.rows is not None:
            raise InputError("data.rows does not apply: generated anomalies have one row a link. Set network.agents")
        links = directed_links(graph) or [(name, name) for name in graph]
        flows = _flows(graph, scenario.data.flows, scenario.seed)
        topology = Topology.of(graph, links_on(graph, links), flows, scenario.data.ecmp)
        # The traffic is generated on these routes, so ties call for no warning.
        return cls(links, flows, topology.routes(len(links), Remarks()), topology)

    @property
    def owners(self) -> Listed:
        """Each link belongs to the router that it leaves."""
        return Listed([(label_of(link), link[0]) for link in self.links], by_position=True)


def _flows(graph: Graph, wanted: int | None, seed: int) -> list[Pair]:
    """Every ordered pair of agents, or a random choice of them."""
    names = to_network(graph).names
    pairs = len(names) * (len(names) - 1)
    if wanted and wanted > (most := min(max(pairs, 1), MAX_FLOWS)):
        raise InputError(f"data.flows is {wanted}, but {len(names)} agents allow at most {most}. Lower it")
    if not pairs:
        return [(names[0], names[0])]
    chosen = np.sort(stream(seed, "flows").choice(pairs, wanted or min(pairs, _MOST_DEFAULT_FLOWS), replace=False))
    sources, others = np.divmod(chosen, len(names) - 1)
    return [(names[a], names[b + (b >= a)]) for a, b in zip(sources, others, strict=True)]
