"""`inputs.npz`: a dataset given in memory, kept beside its run. Text tables would not keep every label and bit."""

import json
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from readers.metric_types import UNKNOWN
from readers.table import Table
from scenarios.data.common import MAX_DENSE_ENTRIES
from scenarios.data.graphs import Graph
from scenarios.data.routes import Topology
from scenarios.dataset import Dataset, Matrix
from scenarios.errors import InputError

_FORMAT = 1
_INDEX = "rankmesh_inputs"
_CSR_PARTS = ("data", "indices", "indptr")
_TOPOLOGY_ARRAYS = ("link_ends", "link_metrics", "flow_ends")
_MAX_BYTES = 4 * 8 * MAX_DENSE_ENTRIES


@dataclass(frozen=True)
class Archive:
    observations: Table
    routing: Table | None
    owners: list[str]
    graph: Graph
    topology: Topology | None


def write_archive(path: Path, dataset: Dataset) -> None:
    network = dataset.network
    index = {
        "format": _FORMAT,
        "rows": dataset.row_labels,
        "columns": dataset.column_labels,
        "flows": dataset.flow_labels,
        "agents": network.names,
        "neighbours": network.neighbours,
        "receivers": network.receivers,
        "turned": dataset.turned,
        "corner": dataset.corner,
        "metric_types": None if dataset.metric_types is None else dataset.metric_types.tolist(),
        "routers": dataset.routers,
        "ecmp": dataset.ecmp,
    }
    arrays: dict[str, Any] = {_INDEX: np.frombuffer(json.dumps(index).encode(), np.uint8), "owners": dataset.owners}
    times = ("seconds", dataset.seconds), ("late", dataset.late)
    ends = ((name, getattr(dataset, name)) for name in _TOPOLOGY_ARRAYS)
    for name, matrix in (("Y", dataset.Y), ("R", dataset.R), ("positions", network.positions), *times, *ends):
        if sparse.issparse(matrix):
            arrays |= {f"{name}_{part}": getattr(matrix, part) for part in _CSR_PARTS}
        elif matrix is not None:
            arrays[name] = matrix
    np.savez(path, **arrays)


def is_archive(source: object) -> bool:
    if not isinstance(source, str | Path) or Path(source).suffix != ".npz":
        return False
    try:
        with zipfile.ZipFile(source) as file:
            return f"{_INDEX}.npy" in file.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def read_archive(path: Path) -> Archive:
    try:
        with np.load(path, allow_pickle=False) as file:
            if sum(member.file_size for member in file.zip.infolist()) > _MAX_BYTES:
                raise InputError(f"{path} unpacks to more than {_MAX_BYTES / 1e9:g} GB")
            return _unpack(path, dict(file))
    except InputError:
        raise
    except (OSError, EOFError, zipfile.BadZipFile, LookupError, ValueError, TypeError, MemoryError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Solve again from the original data") from None


def _unpack(path: Path, arrays: dict[str, Any]) -> Archive:
    index = json.loads(arrays[_INDEX].tobytes())
    if index["format"] != _FORMAT:
        raise InputError(f"{path} has format {index['format']!r}, but this rankmesh reads {_FORMAT}. Upgrade rankmesh")
    rows, columns, flows, agents = (tuple(map(str, index[part])) for part in ("rows", "columns", "flows", "agents"))

    def table(name: str, labels: tuple[str, ...]) -> Table:
        shape = len(rows), len(labels)
        values: Matrix
        if name in arrays:
            values = arrays[name].astype(np.float64, copy=False).reshape(shape)
        else:
            values = sparse.csr_array(tuple(arrays[f"{name}_{part}"] for part in _CSR_PARTS), shape=shape)
            values.check_format()
        return Table(values, rows, labels, True, f"{path.name}: saved {name}, {shape[0]} x {shape[1]}")

    import networkx as nx

    graph, ends = nx.DiGraph() if index.get("receivers") else nx.Graph(), index.get("receivers") or index["neighbours"]
    graph.add_nodes_from(agents)
    graph.add_edges_from((agents[a], agents[b]) for a, others in enumerate(ends) for b in others)
    if "positions" in arrays:
        nx.set_node_attributes(graph, dict(zip(agents, map(tuple, arrays["positions"]), strict=True)), "pos")
    types = dict(zip(rows, map(int, index.get("metric_types") or [UNKNOWN] * len(rows)), strict=True))
    layout = {"turned": bool(index.get("turned")), "corner": index.get("corner"), "declared_types": types}
    times = {
        name: arrays[name].reshape(shape)
        for name, shape in (("seconds", len(columns)), ("late", (len(rows), len(columns))))
        if name in arrays
    }
    known = {name: arrays.get(name) for name in _TOPOLOGY_ARRAYS}
    return Archive(
        observations=replace(table("Y", columns), **layout, **times),
        routing=table("R", flows) if {"R", "R_data"} & arrays.keys() else None,
        owners=[agents[owner] for owner in arrays["owners"]],
        graph=graph,
        topology=Topology(tuple(index["routers"]), ecmp=index["ecmp"], **known) if index.get("routers") else None,
    )
