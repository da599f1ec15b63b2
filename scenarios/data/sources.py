"""A user's inputs, each a path or an object, as tables, a graph and a list of owners."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import zip_longest
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any, Self

from readers.formats import read_table, table_from_object
from readers.graphs import read_graph
from readers.table import ReadOptions, Table
from readers.tables.neighbours import Interface, interfaces_in, read_neighbours
from readers.tables.records import read_owners
from scenarios.data.aligning import turned
from scenarios.data.archive import is_archive, read_archive
from scenarios.data.common import Remarks, listing
from scenarios.data.graphs import Graph, require_connected
from scenarios.data.options import read_options, routing_read_options
from scenarios.data.placement import Listed
from scenarios.data.routes import Topology
from scenarios.data.variables import choose_variables, routing_beside
from scenarios.data.wiring import Wiring
from scenarios.errors import InputError
from scenarios.schema import Scenario


@dataclass(frozen=True)
class Sources:
    """A path is a `Path`; anything else is an object in memory, or None."""

    observations: Any
    routing: Any
    owners: Any
    edges: Any
    links: Any
    topology: Topology | None = None
    """That of saved inputs."""

    @classmethod
    def of(cls, scenario: Scenario, *given: object) -> Self:
        """The scenario's files, with each of `given` that is not None in the place of its own."""
        data = scenario.data
        named = data.observations, data.routing, data.owners, scenario.network.edges, data.links
        chosen = [path if own is None else own for path, own in zip_longest(named, given)]
        placed: list[Any] = [Path(one).expanduser() if isinstance(one, str | PathLike) else one for one in chosen]
        return cls(*placed)

    @property
    def one_file(self) -> bool:
        """Whether any routing matrix comes from the file of the observations."""
        routing = self.observations if self.routing is None else self.routing
        return isinstance(self.observations, Path) and isinstance(routing, Path) and routing == self.observations

    def unpacked(self, scenario: Scenario) -> "Sources":
        """Saved inputs hold all that was given. The scenario may still put its own in place of any."""
        if not is_archive(self.observations):
            return self
        saved = read_archive(self.observations)
        regenerate = any(map(scenario.sets, scenario.graph_keys))
        own_graph = self.edges is not None or regenerate
        needs_routing = scenario.problem in ("anomalies", "lasso")
        return Sources(
            observations=saved.observations,
            routing=saved.routing if self.routing is None and needs_routing else self.routing,
            owners=saved.owners if self.owners is None and not own_graph else self.owners,
            edges=self.edges if own_graph else saved.graph,
            links=self.links,
            topology=saved.topology if self.routing is None and needs_routing else None,
        )


def given_tables(sources: Sources, scenario: Scenario, remarks: Remarks) -> tuple[Table, Table | None]:
    data, options = scenario.data, read_options(scenario)
    variables = choose_variables(sources.observations, sources.routing, data.variable, data.routing_variable, remarks)
    observations = _table(
        sources.observations, replace(options, variable=variables[0]), "the table of observations", remarks
    )
    routing, routing_variable = sources.routing, variables[1]
    if routing is None and (beside := routing_beside(sources.observations, variables[0])):
        routing_variable, shape = beside
        if scenario.problem in ("anomalies", "lasso"):
            routing = sources.observations
        elif not observations.time_axis_known and [side in shape for side in observations.values.shape] == [
            False,
            True,
        ]:
            observations = turned(observations, f"the columns match a side of {routing_variable!r}", remarks)
    if routing is None:
        return observations, None
    # R has no time axis: it is taken as it lies.
    routing_options = replace(routing_read_options(scenario), variable=routing_variable, time_axis="columns")
    return observations, _table(routing, routing_options, "the routing matrix", remarks)


def _table(source: Any, options: ReadOptions, name: str, remarks: Remarks) -> Table:
    if isinstance(source, Table):
        table = source
    elif isinstance(source, Path):
        table = read_table(source, options)
    else:
        table = table_from_object(source, options, name)
    remarks.notes.append(table.note if "observations" in name else table.note.replace(", one column per time", ""))
    remarks.warnings += table.warnings
    return table


def given_graph(sources: Sources, scenario: Scenario, remarks: Remarks) -> Graph | None:
    weight = scenario.network.weight
    if sources.edges is None:
        if weight is not None:
            raise InputError("network.weight needs a graph that has weights. Set network.edges, or remove it")
        return None
    if isinstance(sources.edges, Path):
        graph = read_graph(sources.edges, weight)
        remarks.notes.append(graph.graph["note"])
        require_connected(graph, f"the graph in {sources.edges.name}")
    else:
        graph = _graph_from_object(sources.edges, weight)
        require_connected(graph, "the graph")
    if not (scenario.network.directed is True or graph.graph.get("directed")):
        graph.graph["arcs"] = None
    return graph


def _graph_from_object(edges: Any, weight: str | None) -> Graph:
    import networkx as nx

    is_graph = isinstance(edges, nx.Graph)
    graph, arcs = nx.Graph(directed=is_graph and edges.is_directed()), set[tuple[str, str]]()
    if graph.graph["directed"] or not is_graph:
        graph.graph["arcs"] = arcs
    if is_graph:
        for node, place in edges.nodes(data="pos"):
            flat = isinstance(place, Iterable) and [isinstance(part, Real) for part in place] == [True, True]
            graph.add_node(_name(node), **({"pos": tuple(place)} if flat else {}))
        if len(graph) < len(edges):
            raise InputError("two nodes of the graph have the same name as text, such as 1 and '1'. Rename one")
        edges = [(a, b, attributes.get(weight)) for a, b, attributes in edges.edges(data=True)]
    elif hasattr(edges, "columns"):
        ends = ["source", "target"] if {"source", "target"} <= set(edges.columns) else list(edges.columns[:2])
        edges = edges[ends + [weight] * (weight in edges.columns)].itertuples(index=False)
    for edge in edges if isinstance(edges, Iterable) else [edges]:
        parts = list(edge) if isinstance(edge, Iterable) and not isinstance(edge, str) else []
        if len(parts) not in (2, 3) or not all(map(_name, parts[:2])):
            raise InputError(f"edges must be a path, a networkx graph or pairs of agents, but one is {edge!r:.60}")
        a, b = map(_name, parts[:2])
        graph.add_nodes_from((a, b))
        if a == b:
            continue
        graph.add_edge(a, b)
        arcs.add((a, b))
        if weight is not None:
            length = parts[2].get(weight) if isinstance(parts[-1], Mapping) else parts[2] if parts[2:] else None
            if not isinstance(length, Real):
                raise InputError(f"the edge {a!r} - {b!r} has no number for {weight!r}, which network.weight names")
            graph[a][b]["weight"] = min(float(length), graph[a][b].get("weight", float(length)))
    return graph


def given_wiring(sources: Sources, remarks: Remarks) -> Wiring | None:
    if (links := sources.links) is None:
        return None
    name = links.name if isinstance(links, Path) else "the links"
    wiring = Wiring(read_neighbours(links) if isinstance(links, Path) else _interfaces_from_object(links))
    require_connected(wiring.graph(), f"the network of {name}")
    sent = [pair[0] for own in wiring.counters.values() for pair in own.values()]
    outer = [link.label for link in sent if link.target is None]
    remarks.notes.append(
        f"{name}: {len(sent)} interfaces of {len(wiring.routers)} devices"
        + ", with metrics" * wiring.has_metrics
        + f"; these lead outside: {listing(outer)}" * bool(outer)
    )
    unanswered = [f"{far} to {near}" for (near, far), bundle in wiring.bundles.items() if bundle[0].device != near]
    if 0 < 4 * len(unanswered) < len(wiring.bundles):
        remarks.warnings.append(
            f"{name} lists most links from both ends, but these from one only; check them: {listing(unanswered)}"
        )
    return wiring


def _interfaces_from_object(links: Any) -> list[Interface]:
    header = list(map(str, links.columns)) if hasattr(links, "columns") else None
    lines = links.itertuples(index=False) if header else links if isinstance(links, Iterable) else [links]
    rows = []
    for number, line in enumerate(lines):
        cells = list(line) if isinstance(line, Iterable) and not isinstance(line, str | Mapping) else []
        if not header and len(cells) not in (3, 4):
            raise InputError(
                "links must be a path, a frame, or tuples of device, interface, neighbour and perhaps metric, "
                f"but one is {line!r:.60}"
            )
        rows.append((f"the links, row {number}", list(map(_name, cells))))
    return interfaces_in(header, rows, "the table of links")


def given_owners(sources: Sources, rows: int, remarks: Remarks) -> Listed | None:
    owners = sources.owners
    if owners is None:
        return None
    if isinstance(owners, Path):
        pairs = read_owners(owners)
        remarks.notes.append(f"{owners.name}: {len(pairs)} rows held by {len({agent for _, agent in pairs})} agents")
        return Listed(pairs)
    if hasattr(owners, "columns") or isinstance(owners, set | frozenset) or not isinstance(owners, Iterable):
        raise InputError("owners must be a path, a sequence with an agent for each row, or a mapping from row to agent")
    # A pandas Series with no index of its own is a sequence.
    by_position = not hasattr(owners, "items") or type(getattr(owners, "index", None)).__name__ == "RangeIndex"
    entries: Any = enumerate(owners) if by_position else owners.items()  # type: ignore[attr-defined]
    pairs = [(_name(row), _name(agent)) for row, agent in entries]
    if by_position and len(pairs) != rows:
        raise InputError(f"the owners have {len(pairs)} entries, but there are {rows} rows. Give one agent a row")
    if nameless := [row for row, agent in pairs if not agent]:
        raise InputError(f"the owners give no agent for these rows: {listing(nameless)}")
    return Listed(pairs, by_position)


def _name(value: Any) -> str:
    """As the readers spell labels: 3.0 is "3", ("A", "B") is "A-B", and a missing value is empty."""
    if isinstance(value, tuple):
        return "-".join(map(_name, value))
    if isinstance(value, Real) and not isinstance(value, Integral):
        return repr(float(value)).removesuffix(".0").replace("nan", "")
    return "" if value is None or str(value) == "<NA>" else str(value).strip()
