"""A spectrum map's Dataset from a user's receivers and their readings."""

from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from readers.table import Table
from scenarios.data.common import Remarks, listing, numbered, require_dense_fits
from scenarios.data.graphs import Graph, default_radius, require_connected, to_network
from scenarios.data.sources import Sources, given_graph, given_tables
from scenarios.dataset import Array, Dataset
from scenarios.errors import InputError
from scenarios.schema import Scenario
from scenarios.spectrum.dictionary import Readings, lasso_of
from scenarios.spectrum.model import Model
from scenarios.spectrum.receivers import Receivers, read_receivers

MARGIN = 0.1
"""The map reaches this share of its side beyond the outermost receivers."""
_MOST_RECEIVERS = 2000
_LARGEST_DB = 300


def assemble_readings(sources: Sources, scenario: Scenario) -> Dataset:
    settings, remarks = scenario.spectrum, Remarks()
    assert settings.receivers is not None
    if sources.routing is not None or sources.owners is not None:
        raise InputError("a spectrum map takes no routing or owners: both follow from its receivers. Remove them")
    receivers = read_receivers(Path(settings.receivers))
    table = _by_receiver(given_tables(sources, scenario, remarks)[0], receivers.names, remarks)
    readings = _readings(table, receivers, scenario, remarks)
    low, high = readings.positions.min(axis=0), readings.positions.max(axis=0)
    side = float((high - low).max())
    if not side:
        raise InputError("a map needs readings from receivers in at least two different places")
    model = Model.over(low - MARGIN * side, high + MARGIN * side, len(readings.frequencies), settings)
    if readings.floors is None and (model.bands.shape[1] == 1 or settings.compress not in (None, 1)):
        cause = "in one band a free noise floor explains every reading" if model.bands.shape[1] == 1 else ""
        raise InputError(
            f"{cause or 'spectrum.compress needs known noise floors'}. Give each receiver's floor in a column "
            f"floor_db of {Path(settings.receivers).name}"
        )
    require_dense_fits(len(model.grid), len(readings.times), "A", "Lower spectrum.grid, or map fewer times")
    graph = _graph(sources, readings.receivers, (readings.positions - low) / side, scenario, remarks)
    dataset = lasso_of(readings, model, to_network(graph), settings.compress or 1.0)
    if not scenario.solver.nonnegative:
        remarks.warnings.append("a transmitter's power cannot be negative: set solver.nonnegative = true")
    extras = dataset.extras if receivers.origin is None else {**dataset.extras, "origin": receivers.origin}
    return replace(dataset, extras=extras, notes=tuple(remarks.notes), warnings=tuple(remarks.warnings))


def _by_receiver(table: Table, names: tuple[str, ...], remarks: Remarks) -> Table:
    """With one row for each receiver that has readings, labelled by its name."""
    if sparse.issparse(table.values):
        raise InputError("a spectrum map needs dense readings, with NaN for the missing ones")
    known = set(names)
    down, across = (len(known.intersection(labels or ())) for labels in (table.row_labels, table.column_labels))
    if across > down and not table.time_axis_known:
        table = table.transposed()
    elif not down:
        if table.row_labels or len(table.values) != len(names):
            raise InputError(
                f"the readings name none of the receivers ({listing(names)}). Label them with those names, "
                f"or give {len(names)} unlabelled rows in the receivers' order"
            )
        table = replace(table, row_labels=names)
    labels = table.row_labels or ()
    if strays := [label for label in labels if label not in known]:
        remarks.warnings.append(f"these readings are left out, since no receiver has their name: {listing(strays)}")
    rows = [row for row, label in enumerate(labels) if label in known and not np.isnan(table.values[row]).all()]
    kept = tuple(labels[row] for row in rows)
    if not 0 < len(kept) <= _MOST_RECEIVERS:
        raise InputError(f"{len(kept)} receivers have readings; a map takes from 2 to {_MOST_RECEIVERS}")
    if silent := [name for name in names if name not in kept]:
        remarks.warnings.append(f"these receivers are left out, since they have no readings: {listing(silent)}")
    return replace(table, values=table.values[rows], row_labels=kept)


def _readings(table: Table, receivers: Receivers, scenario: Scenario, remarks: Remarks) -> Readings:
    settings, names, values = scenario.spectrum, table.row_labels or (), table.values
    read = values[~np.isnan(values)]
    units = settings.units or ("db" if np.mean(read < 0) > 0.5 else "linear")
    peak = float(np.abs(read).max())
    if peak > (_LARGEST_DB if units == "db" else 10.0 ** (_LARGEST_DB / 10)):
        raise InputError(
            f"a reading of size {peak:g} is no power in {units} units. Check spectrum.units, or list it in data.missing"
        )
    if units == "linear" and read.min() < 0:
        raise InputError(f'a reading is {read.min():g}, but power is not negative. For dB, set spectrum.units = "db"')
    across = settings.across or ("times" if table.time_axis_known or values.shape[1] == 1 else "frequencies")
    remarks.notes.append(f"readings: {len(names)} receivers, in {units} units, across {values.shape[1]} {across}")

    order = [receivers.names.index(name) for name in names]
    gains = np.ones(len(names)) if receivers.gains_db is None else 10 ** (receivers.gains_db[order] / 10)
    floors = None if receivers.floors_db is None else 10 ** (receivers.floors_db[order] / 10) / gains
    power = (10 ** (values / 10) if units == "db" else values) / gains[:, None]
    labels = table.column_labels or numbered(values.shape[1])
    if across == "times":
        return Readings(names, receivers.positions[order], power[:, None, :], ("0",), labels, floors)
    return Readings(names, receivers.positions[order], power[:, :, None], labels, ("0",), floors)


def _graph(sources: Sources, names: tuple[str, ...], places: Array, scenario: Scenario, remarks: Remarks) -> Graph:
    """`places` lie in the unit square."""
    graph = given_graph(sources, scenario, remarks)
    if graph is None:
        given, distances = scenario.network.radius, cdist(places, places)
        radius = default_radius(len(names)) if given == "auto" else given
        graph = nx.from_numpy_array(np.triu(distances <= radius, 1), edge_attr=None)
        if given == "auto":
            # An outlying receiver is joined to its nearest. The 1 keeps the edge between two at one place.
            graph.add_edges_from(zip(*sparse.csgraph.minimum_spanning_tree(distances + 1).nonzero(), strict=True))
        graph = nx.relabel_nodes(graph, dict(enumerate(names)))
        require_connected(graph, f"with network.radius = {radius:g}, the receivers' graph")
        remarks.notes.append(f"network: {graph.number_of_edges()} edges between nearby receivers")
    if absent := [name for name in names if name not in graph]:
        raise InputError(f"these receivers are not in the graph: {listing(absent)}. Add their edges")
    nx.set_node_attributes(graph, dict(zip(names, map(tuple, places), strict=True)), "pos")
    return graph
