"""The routers at the ends of links and flows, and the routes that follow from them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from agents.model.shortest_paths import OUTSIDE, shortest_paths
from agents.types import Array, Indices
from readers.table import Table
from scenarios.data.common import Remarks, compact, in_natural_order, listing
from scenarios.data.graphs import Graph
from scenarios.data.links import Pair, guess_pairs, label_of, pair_among, pairs_on
from scenarios.data.wiring import Link, Wiring
from scenarios.dataset import Matrix
from scenarios.errors import InputError

MAX_FLOWS = 1_000_000
GIVE_ROUTING = "a routing matrix (data.routing, or --routing)"
Ends = tuple[str | None, str | None]


@dataclass(frozen=True)
class Topology:
    """The fields of a `Dataset` that have these names."""

    routers: tuple[str, ...] = ()
    link_ends: Indices | None = None
    link_metrics: Array | None = None
    flow_ends: Indices | None = None
    ecmp: bool | None = None

    @classmethod
    def of(cls, routers: Iterable[str], links: Sequence[Link], flows: Sequence[Ends], ecmp: bool | None) -> Self:
        names = tuple(in_natural_order(routers))
        ends = _numbered([(link.source, link.target) for link in links], names)
        return cls(names, ends, np.array([link.metric for link in links], float), _numbered(flows, names), ecmp)

    def routes(self, rows: int, remarks: Remarks) -> Matrix:
        """R for the first links, which are the rows."""
        assert self.link_ends is not None and self.link_metrics is not None and self.flow_ends is not None
        try:
            R, tied, _ = shortest_paths(self.link_ends, self.link_metrics, self.flow_ends, bool(self.ecmp))
        except FloatingPointError:
            raise InputError("some links' weights are too small beside the others to find shortest paths") from None
        split = f", {tied.sum():,} of them split over paths of equal cost" if self.ecmp and tied.any() else ""
        remarks.notes.append(f"routing: shortest paths for {len(tied)} flows over {rows} links{split}")
        if self.ecmp is None and tied.any():
            examples = ("-".join(self.routers[end] for end in ends) for ends in self.flow_ends[tied][:3])
            remarks.warnings.append(
                f"{tied.sum():,} of {len(tied):,} flows, such as {listing(examples)}, have several shortest paths, "
                "and each is taken to use one. If the routers split traffic over them, set data.ecmp = true; "
                "if not, set it to false, or give the links' metrics"
            )
        # Which of a router's several ways out a flow takes is not known, so each of those has a flow of its own.
        own = np.flatnonzero((self.flow_ends == OUTSIDE).any(axis=1))
        alone = sparse.csr_array((np.ones(len(own)), (_several_outside(self.link_ends), own)), shape=R.shape)
        return compact((R + alone)[:rows])


def directed_links(graph: Graph) -> list[Pair]:
    return [(a, b) for a in in_natural_order(graph) for b in in_natural_order(graph[a]) if a != b]


def links_on(graph: Graph, pairs: Iterable[Pair]) -> list[Link]:
    links = [Link(label_of((a, b)), a, b, 1 if a == b else graph[a][b].get("weight", 1), a) for a, b in pairs]
    for link in links:
        if not 0 < link.metric < np.inf:
            raise InputError(
                f"the edge {link.source!r} - {link.target!r} has the weight {link.metric}; "
                "shortest paths need positive ones"
            )
    return links


def routes_over_links(
    labels: tuple[str, ...], graph: Graph, wiring: Wiring | None, ecmp: bool | None, remarks: Remarks
) -> tuple[Table, Topology]:
    """For a flow between each two routers. The links are the wiring's if there is one, and else the graph's."""
    names = wiring.routers if wiring else in_natural_order(graph)
    rows = (
        [wiring.by_label[label] for label in labels] if wiring else links_on(graph, pairs_on(graph, labels, links=True))
    )
    if len(names) * (len(names) - 1) > MAX_FLOWS:
        raise InputError(f"{len(names)} agents have over {MAX_FLOWS:,} flows between them. Give {GIVE_ROUTING}")
    measured = {(link.source, link.target) for link in rows}
    if wiring:
        unmeasured, how = _uncounted(wiring, rows), "no series counts these links"
    else:
        unmeasured = links_on(graph, (pair for pair in directed_links(graph) if pair not in measured))
        how = "a row A-B is taken to count traffic from A to B only, and these links have no row"
        if len(names) > 3 and sum(a != b for a, b in measured) == len(names) * (len(names) - 1):
            remarks.warnings.append(
                'every pair of agents has a row, as in a table of flows. If these are flows, use problem "rpca", or '
                'set data.rows = "flows" and give the routing or the graph'
            )
    if inner := [link.label for link in unmeasured if link.source and link.target]:
        remarks.warnings.append(f"{how}: {listing(inner)}")
    flows = [(a, b) for a in names for b in names if a != b or (a, a) in measured]
    links = [*rows, *unmeasured]
    own = [links[row] for row in _several_outside(_numbered([(one.source, one.target) for one in links], names))]
    topology = Topology.of(names, links, [*flows, *((link.source, link.target) for link in own)], ecmp)
    R, flow_labels = topology.routes(len(rows), remarks), (*map(label_of, flows), *(link.label for link in own))
    # The own flows of links that are no rows come last.
    kept = len(flows) + len(set(own).intersection(rows))
    assert topology.flow_ends is not None
    table = Table(R[:, :kept], labels, flow_labels[:kept], True, "")
    return table, replace(topology, flow_ends=topology.flow_ends[:kept])


def routes_of_flows(
    labels: tuple[str, ...], graph: Graph, wiring: Wiring | None, ecmp: bool | None, remarks: Remarks
) -> tuple[Table, Topology]:
    """Over all links between routers."""
    graph = wiring.graph() if wiring else graph
    flows = pairs_on(graph, labels, links=False)
    links = (
        [one for own in wiring.bundles.values() for one in own] if wiring else links_on(graph, directed_links(graph))
    )
    links += links_on(graph, dict.fromkeys((a, b) for a, b in flows if a == b))
    topology = Topology.of(graph, links, flows, ecmp)
    return Table(topology.routes(len(links), remarks), tuple(one.label for one in links), labels, True, ""), topology


def spelt_topology(routing: Table, graph: Graph | None, wiring: Wiring | None, ecmp: bool | None) -> Topology:
    """What the labels of a given routing matrix say."""
    rows, flows = routing.row_labels or (), routing.column_labels or ()
    metrics: Array | None = None
    if wiring and all(label in wiring.by_label for label in rows):
        links = [wiring.by_label[label] for label in rows]
        known = Topology.of(wiring.routers, [*links, *_uncounted(wiring, links)], (), ecmp)
        names, link_ends, metrics = known.routers, known.link_ends, known.link_metrics if wiring.has_metrics else None
    else:
        on_graph = graph is not None and rows and all(pair_among(label, graph) for label in rows)
        guessed = () if on_graph else guess_pairs(rows) or guess_pairs(flows) or ()
        names = tuple(in_natural_order(graph if on_graph and graph else {name for pair in guessed for name in pair}))
        link_ends = _spelt_ends(rows, names)
        if graph is not None and on_graph and link_ends is not None:
            weights = [graph.get_edge_data(names[a], names[b], {}).get("weight", a == b or None) for a, b in link_ends]
            metrics = None if None in weights else np.array(weights, float)
    return Topology(names, link_ends, metrics, _spelt_ends(flows, names), ecmp)


def _spelt_ends(labels: Sequence[str], names: Sequence[str]) -> Indices | None:
    known = set(names)
    pairs = [pair_among(label, known) for label in labels] if names else []
    return _numbered([pair or (None, None) for pair in pairs], names) if any(pairs) else None


def _numbered(pairs: Sequence[Ends], names: Sequence[str]) -> Indices:
    index: dict[str | None, int] = {None: OUTSIDE, **{name: number for number, name in enumerate(names)}}
    return np.array([(index[a], index[b]) for a, b in pairs], np.int64).reshape(-1, 2)


def _uncounted(wiring: Wiring, rows: Sequence[Link]) -> list[Link]:
    """The links that are no rows. A bundle whose receiver counts it goes by the receiver's interfaces."""
    labels, counted_at = {link.label for link in rows}, {(link.source, link.target): link.device for link in rows}
    for ends, (first, *_) in wiring.bundles.items():
        counted_at.setdefault(ends, first.device)
    return [
        link
        for link in wiring.by_label.values()
        if link.label not in labels and link.device == counted_at.get((link.source, link.target), link.device)
    ]


def _several_outside(link_ends: Indices) -> Indices:
    """The links that are one of several to the outside from a router, or from the outside to it."""
    outer = np.flatnonzero((link_ends == OUTSIDE).any(axis=1))
    _, kind, counts = np.unique(link_ends[outer], axis=0, return_inverse=True, return_counts=True)
    return outer[counts[kind.ravel()] > 1]
