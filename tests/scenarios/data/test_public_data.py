import numpy as np
import pytest

from scenarios.building import build_dataset, dataset_from_objects
from scenarios.errors import InputError
from scenarios.schema import load_scenario
from tests.scenarios.data.helpers import assert_same, scenario


@pytest.mark.parametrize(
    ("case", "shape", "flows", "agents"),
    [
        ("abilene-flows", (121, 2016), 121, 11),
        ("abilene-gaps", (41, 2016), 121, 11),
        ("abilene-links", (41, 2016), 121, 11),
        ("backbone", (114, 380), 380, 20),
        ("completion", (120, 106), 0, 20),
        ("outliers", (120, 380), 120, 20),
        ("planetlab", (490, 490), 0, 49),
        ("regression", (120, 1), 300, 20),
    ],
)
def test_cases_load(shared, case, shape, flows, agents):
    data = build_dataset(load_scenario(shared / "cases" / f"{case}.toml"))
    assert (data.Y.shape, len(data.flow_labels), len(data.network.names)) == (shape, flows, agents)
    assert not data.warnings


def test_abilene_needs_neither_owners_nor_edges(shared):
    folder = shared / "data" / "abilene"
    full = build_dataset(load_scenario(shared / "cases" / "abilene-links.toml"))
    assert_same(full, dataset_from_objects(scenario("anomalies"), folder / "loads.csv", folder / "routing.csv"))
    from_flows = scenario("anomalies", "data.rows=flows")
    assert_same(full, dataset_from_objects(from_flows, folder / "flows.csv", folder / "routing.csv"))
    assert dataset_from_objects(scenario("anomalies"), folder / "loads.csv").flow_labels == full.flow_labels


def test_the_original_abilene_file(shared):
    path = shared / "data" / "abilene" / "SAND_TM_Estimation_Data.mat"
    flows = dataset_from_objects(scenario("rpca"), path).Y
    assert flows.shape == (121, 2016)
    with pytest.raises(InputError, match=r'data\.rows = "flows"'):
        dataset_from_objects(scenario("anomalies"), flows, path)
    data = dataset_from_objects(scenario("anomalies", "data.rows=flows"), path, path)
    assert data.R.shape == (30, 121)
    np.testing.assert_allclose(data.Y, data.R @ flows)
    for routing in (None, path):
        np.testing.assert_array_equal(dataset_from_objects(scenario("anomalies"), path, routing).Y, data.Y)


@pytest.mark.parametrize(("name", "agents"), [("Abilene", 11), ("Geant2012", 40)])
@pytest.mark.parametrize("suffix", ["gml", "graphml"])
def test_traffic_on_a_published_topology(shared, name, agents, suffix):
    edges = shared / "data" / "topology_zoo" / f"{name}.{suffix}"
    data = build_dataset(scenario("anomalies", f"network.edges={edges}", "data.columns=5"))
    assert (len(data.network.names), len(data.flow_labels)) == (agents, agents * (agents - 1))
