import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from readers.formats import read_table
from readers.graphs import read_graph
from readers.table import ReadOptions
from readers.tables.arrays import list_variables
from readers.tables.records import read_owners


def test_abilene_files_agree_with_each_other(shared):
    folder = shared / "data/abilene"
    loads, routing, flows = (read_table(folder / f"{name}.csv") for name in ("loads", "routing", "flows"))
    assert_array_equal(routing.values @ flows.values, loads.values)
    assert (routing.row_labels, routing.column_labels) == (loads.row_labels, flows.row_labels)
    assert {row for row, _ in read_owners(folder / "link_owners.csv")} == set(loads.row_labels)
    original = folder / "SAND_TM_Estimation_Data.mat"
    assert list_variables(original) == {"A": (30, 121), "X": (2016, 121)}
    assert_allclose(read_table(original, ReadOptions(variable="X", time_axis="rows")).values, flows.values, atol=0.5)


@pytest.mark.parametrize(
    ("name", "delimiter"), [("planetlab/PlanetLabData_1", None), ("intel_lab/intelTemperatureTrain.csv", ",")]
)
def test_bare_matrices_match_numpy(shared, name, delimiter):
    path = shared / "data" / name
    assert_array_equal(read_table(path).values, np.loadtxt(path, delimiter=delimiter))


def test_powder_matches_pandas(shared):
    path = shared / "data/powder/two_tx.csv"
    expected = pd.read_csv(path, index_col=0, na_values=[-101])
    assert_allclose(read_table(path, ReadOptions(missing=(-101,))).values, expected.T, rtol=1e-12)


@pytest.mark.parametrize(("name", "size"), [("Abilene", (11, 14)), ("Geant2012", (40, 61))])
def test_topology_zoo_formats_agree(shared, name, size):
    gml, graphml = (read_graph(shared / f"data/topology_zoo/{name}.{suffix}") for suffix in ("gml", "graphml"))
    assert (len(gml), gml.number_of_edges()) == size
    assert nx.utils.edges_equal(gml.edges, graphml.edges)
    assert dict(gml.nodes(data="pos")) == dict(graphml.nodes(data="pos"))
