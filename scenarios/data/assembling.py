"""One Dataset from a user's observations, routing, owners and graph."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from readers.labels import numbers_of
from readers.table import Table
from scenarios.data.aligning import align_flows, align_links, are_flows, turned
from scenarios.data.common import Remarks, compact, listing, numbered, require_dense_fits
from scenarios.data.flows import link_loads, prepared_flows
from scenarios.data.graphs import Graph
from scenarios.data.interfaces import rows_as_links
from scenarios.data.links import guess_pairs
from scenarios.data.placement import Listed, graph_of_links, place_rows
from scenarios.data.routes import GIVE_ROUTING, Topology, routes_of_flows, routes_over_links, spelt_topology
from scenarios.data.sources import Sources, given_graph, given_owners, given_tables, given_wiring
from scenarios.dataset import Dataset, Matrix
from scenarios.errors import InputError
from scenarios.schema import Scenario

# Squares of larger values, summed, would overflow.
_LARGEST = 1e140
_FLOWS_NEED = f'data.rows = "flows" needs {GIVE_ROUTING}, or rows named A-B and a graph (network.edges, or --edges)'
_LINKS_NEED = (
    f'problem "anomalies" needs {GIVE_ROUTING}, or rows named A-B after the links of a connected graph '
    "(network.edges, or --edges) to derive one from, or a table of where each interface leads (data.links, or "
    '--links); the rows here are {}. To find outliers in the rows themselves, use problem "rpca"'
)


def assemble(sources: Sources, scenario: Scenario) -> Dataset:
    problem, remarks = scenario.problem, Remarks()
    sources = sources.unpacked(scenario)
    observations, routing = given_tables(sources, scenario, remarks)
    observations = replace(observations, values=_checked_observations(observations, problem, remarks))
    if routing is not None:
        routing = replace(routing, values=_checked_routing(routing))
    graph, wiring = given_graph(sources, scenario, remarks), given_wiring(sources, remarks)
    as_flows, ecmp, topology = scenario.data.rows == "flows", scenario.data.ecmp, sources.topology
    counted_by = None
    if wiring and not as_flows:
        observations, links = rows_as_links(observations, wiring, remarks)
        counted_by = Listed([(link.label, link.device) for link in links], by_position=True)

    if routing is not None and scenario.network.weight is not None:
        remarks.warnings.append("network.weight is ignored: the routing matrix is given, so no routes are derived")
    if wiring and scenario.network.weight is not None:
        raise InputError("network.weight does not apply: the links (--links) have the metrics. Remove it")
    if routing is None and problem == "lasso":
        raise InputError(f'problem "lasso" needs its regressors R, given as {GIVE_ROUTING}')
    if routing is None and problem == "anomalies" and counted_by is None:
        observations = _named_side_as_rows(observations, remarks)
    # Traffic matrices are published in this form: the flows and their routing in one file.
    if not as_flows and problem == "anomalies" and sources.one_file and routing and are_flows(observations, routing):
        remarks.notes.append("observations: taken as flows, since they fit the routing matrix's columns, not its rows")
        as_flows = True
    if as_flows:
        if routing is None:
            if (graph is None and wiring is None) or not observations.row_labels:
                raise InputError(_FLOWS_NEED)
            routing, topology = routes_of_flows(observations.row_labels, graph, wiring, ecmp, remarks)
        observations, routing = align_flows(observations, routing, remarks)
        observations = prepared_flows(observations, scenario, remarks)
        observations = replace(observations, values=link_loads(observations, routing), row_labels=routing.row_labels)
        remarks.notes.append(f"observations: {len(observations.values)} link loads computed as routing x flows")
    elif routing is not None:
        observations, routing = align_links(observations, routing, problem, remarks)

    Y = observations.values
    row_labels = observations.row_labels or numbered(Y.shape[0])
    if problem == "rpca" and not observations.time_axis_known and Y.shape[0] > Y.shape[1]:
        remarks.notes.append(
            'observations: each row is taken as a series; if each is a time, set data.time_axis = "rows"'
        )
    if problem in ("anomalies", "rpca") and scenario.step("counters") is not False and _uneven_times(observations):
        remarks.warnings.append(
            "the times are unevenly spaced and have no unit, so they count as evenly spaced. Name the unit in their "
            "heading, as in 'time (s)'"
        )
    listed = given_owners(sources, len(row_labels), remarks)
    if graph is None and problem == "anomalies":
        graph = _implied_graph(wiring.graph() if wiring else graph_of_links(row_labels), listed, scenario, remarks)
    if routing is None and problem == "anomalies":
        if graph is None and wiring is None:
            raise InputError(_LINKS_NEED.format(listing(row_labels, 3)))
        routing, topology = routes_over_links(row_labels, graph, wiring, ecmp, remarks)
    if topology is None and routing is not None and problem == "anomalies":
        topology = spelt_topology(routing, graph, wiring, ecmp)
    if listed is None and wiring and graph is not None and all(router in graph for router in wiring.routers):
        listed = counted_by
    network, owners = place_rows(row_labels, listed, graph, scenario, remarks)

    metric_types = observations.metric_types
    flow_labels = row_labels if problem == "rpca" else ()
    if routing is not None:
        flow_labels = routing.column_labels or numbered(routing.values.shape[1])
        require_dense_fits(len(flow_labels), Y.shape[1], "A", "Solve fewer columns at a time")
    return Dataset(
        problem=problem,
        Y=sparse.csr_array(Y) if sparse.issparse(Y) else np.ascontiguousarray(Y),
        R=None if routing is None else compact(routing.values),
        owners=owners,
        network=network,
        row_labels=row_labels,
        column_labels=observations.column_labels or numbered(Y.shape[1]),
        flow_labels=flow_labels,
        turned=observations.turned,
        corner=observations.corner,
        seconds=observations.seconds,
        late=None if as_flows else observations.late,
        metric_types=metric_types if metric_types.any() and not as_flows else None,
        notes=tuple(remarks.notes),
        warnings=tuple(remarks.warnings),
        **vars(topology or Topology()),
    )


def _checked_observations(table: Table, problem: str, remarks: Remarks) -> Matrix:
    Y = table.values
    if 0 in Y.shape:
        raise InputError(f"the observations are empty ({Y.shape[0]} x {Y.shape[1]})")
    _refuse_entries(table, "the observations", "Correct it, or mark it as missing", allow_nan=True)
    if not sparse.issparse(Y):
        return Y
    if problem != "completion":
        what = f'for problem "{problem}" the sparse observations'
        require_dense_fits(Y.shape[0], Y.shape[1], what, "Solve a part at a time")
        if table.absent_is_missing:
            dense, stored = np.full(Y.shape, np.nan), Y.tocoo()
            dense[stored.row, stored.col] = stored.data
            return dense
        remarks.notes.append("observations: sparse, and an entry that is not stored is a zero")
        return Y.toarray()
    remarks.notes.append("observations: sparse, and an entry that is not stored is missing")
    stored = Y.tocoo()
    kept = ~np.isnan(stored.data)
    return sparse.csr_array((stored.data[kept], (stored.row[kept], stored.col[kept])), shape=Y.shape)


def _checked_routing(table: Table) -> Matrix:
    if 0 in table.values.shape:
        raise InputError("the routing matrix is empty")
    _refuse_entries(table, "the routing matrix", "R has no missing entries: write 0 for none", allow_nan=False)
    return table.values


def _refuse_entries(table: Table, what: str, advice: str, *, allow_nan: bool) -> None:
    stored = table.values.tocoo() if sparse.issparse(table.values) else None
    values = table.values if stored is None else stored.data
    bad = (values > _LARGEST) | (values < -_LARGEST)
    if not allow_nan:
        bad |= np.isnan(values)
    if not bad.any():
        return
    first = int(bad.argmax())
    row, column = divmod(first, values.shape[1]) if stored is None else (stored.row[first], stored.col[first])
    value = values.flat[first]
    kind = "empty or NaN" if np.isnan(value) else "infinite" if np.isinf(value) else f"too large ({value:g})"
    row_name = repr(table.row_labels[row]) if table.row_labels else row
    column_name = repr(table.column_labels[column]) if table.column_labels else column
    others = f", and {bad.sum() - 1} more are unusable" if bad.sum() > 1 else ""
    raise InputError(f"in {what}, the entry at row {row_name}, column {column_name} is {kind}{others}. {advice}")


def _uneven_times(table: Table) -> bool:
    times = numbers_of(table.column_labels or ()) if table.time_axis_known and table.seconds is None else None
    steps = np.abs(np.diff(times or []))
    return bool(len(steps) and steps.max() >= 2 * np.median(steps))


def _named_side_as_rows(observations: Table, remarks: Remarks) -> Table:
    def are_pairs(labels: tuple[str, ...] | None) -> bool:
        return bool(labels and guess_pairs(labels))

    if observations.time_axis_known or are_pairs(observations.row_labels) or not are_pairs(observations.column_labels):
        return observations
    return turned(observations, "the columns are named A-B", remarks)


def _implied_graph(graph: Graph | None, listed: Listed | None, scenario: Scenario, remarks: Remarks) -> Graph | None:
    """The links' graph as the agents', unless the user asked for other agents."""
    asks_for_another = any(scenario.sets(key) for key in scenario.graph_keys if key != "network.agents")
    if graph is None or asks_for_another or scenario.network.agents not in (None, len(graph)):
        return None
    if listed is not None and any(agent not in graph for _, agent in listed.pairs):
        return None
    remarks.notes.append(f"network: {len(graph)} agents and {graph.number_of_edges()} edges, from the links' names")
    return graph
