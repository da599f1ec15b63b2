"""Who the agents are, and which of them holds each row."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scenarios.data.common import Remarks, in_natural_order, listing, numbered
from scenarios.data.graphs import DEFAULT_AGENTS, Graph, generated_network, to_network
from scenarios.data.links import guess_pairs, source_of
from scenarios.dataset import Network
from scenarios.errors import InputError
from scenarios.schema import Scenario

_ANY_AGENTS = 1000
"""Up to so many agents, any number of them may hold no row."""
_AGENTS_PER_ROW = 10


@dataclass(frozen=True)
class Listed:
    """The owners as the user gave them."""

    pairs: Sequence[tuple[str, str]]
    """(row, agent), where a row is a label or a 0-based index."""
    by_position: bool = False


def graph_of_links(labels: Sequence[str]) -> Graph | None:
    """The graph whose links the rows are named after, if they all are and it is connected."""
    pairs = guess_pairs(labels)
    if not pairs:
        return None
    import networkx as nx

    graph = nx.Graph(pairs)
    graph.remove_edges_from([(a, b) for a, b in pairs if a == b])
    return graph if nx.is_connected(graph) else None


def place_rows(
    labels: Sequence[str], listed: Listed | None, graph: Graph | None, scenario: Scenario, remarks: Remarks
) -> tuple[Network, NDArray[np.int64]]:
    """The network (generated if there is no graph), and each row's agent as an index into its names."""
    holders = None if listed is None else _holders(labels, listed)
    if graph is None:
        network = generated_network(_agent_names(labels, holders, scenario.network.agents), scenario)
        topology = scenario.network.topology
        kind = "placed at random" if topology == "geometric" else f"on a {topology} graph"
        edges = sum(map(len, network.neighbours)) // 2
        remarks.notes.append(f"network: {len(network.names)} agents {kind}, {edges} edges")
    else:
        network = to_network(graph)
    names = network.names
    if holders is None:
        holders = _named_holders(labels, set(names), remarks)
    if holders is None:
        return network, np.arange(len(labels), dtype=np.int64) * min(len(names), len(labels)) // len(labels)
    if unknown := in_natural_order(set(holders) - set(names)):
        raise InputError(
            f"the owners name agents that are not in the graph: {listing(unknown)}. Its agents are {listing(names)}"
        )
    index = {name: number for number, name in enumerate(names)}
    return network, np.array([index[holder] for holder in holders], dtype=np.int64)


def _agent_names(labels: Sequence[str], holders: Sequence[str] | None, count: int | None) -> Sequence[str]:
    named = set(holders or (source for source, _ in guess_pairs(labels) or ()))
    if named and count in (None, len(named)):
        return in_natural_order(named)
    if count and count > max(_ANY_AGENTS, _AGENTS_PER_ROW * len(labels)):
        raise InputError(
            f"network.agents is {count:,}, but there are only {len(labels):,} rows, so nearly all would only pass "
            "messages on. Lower it, or leave it out"
        )
    names = numbered(count or min(len(labels), DEFAULT_AGENTS))
    if holders is not None and not named <= set(names):
        raise InputError(f"network.agents is {count}, but the owners name {len(named)} agents. Leave it out")
    return names


def _named_holders(labels: Sequence[str], agents: set[str], remarks: Remarks) -> list[str] | None:
    # Where agents are numbers, a row number that happens to equal one says nothing about who holds the row.
    sources = [None if label.isdecimal() else source_of(label, agents) for label in labels]
    named = [source for source in sources if source is not None]
    if len(named) == len(labels):
        remarks.notes.append("owners: each row belongs to the agent that its name starts with")
        return named
    if 2 * len(named) > len(labels):
        strays = [label for label, source in zip(labels, sources, strict=True) if source is None]
        raise InputError(
            f"most rows are named after an agent of the graph, but these are not: {listing(strays)}. "
            "Correct them, or say who holds each row (data.owners, or --owners)"
        )
    remarks.notes.append(f"owners: the rows are dealt to {len(agents)} agents in even blocks")
    return None


def _holders(labels: Sequence[str], owners: Listed) -> list[str]:
    listed = owners.pairs
    if owners.by_position:
        return [agent for _, agent in listed]
    by_label = {label: row for row, label in enumerate(labels)}
    by_index = {str(row): row for row in range(len(labels))}
    # One reading for the whole list: row by row, labels that are numbers would get mixed up with indices.
    index = max(by_label, by_index, key=lambda index: sum(row in index for row, _ in listed))
    if unknown := [row for row, _ in listed if row not in index]:
        raise InputError(
            f"the owners name rows that the observations do not have: {listing(unknown)}. A row is a label, such as "
            f"{labels[0]!r}, or an index from 0 to {len(labels) - 1}. If time runs down the file, "
            'set data.time_axis = "rows"'
        )
    if twice := [row for row, count in Counter(row for row, _ in listed).items() if count > 1]:
        raise InputError(f"the owners list these rows more than once: {listing(twice)}. A row has exactly one owner")
    holder = {index[row]: agent for row, agent in listed}
    if orphans := [label for row, label in enumerate(labels) if row not in holder]:
        raise InputError(f"these rows have no owner: {listing(orphans)}. List each of the {len(labels)} rows once")
    return [holder[row] for row in range(len(labels))]
