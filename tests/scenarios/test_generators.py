import tracemalloc

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from scenarios.building import build_dataset
from scenarios.errors import InputError
from scenarios.schema import bundled, load_scenario
from tests.scenarios.data.helpers import assert_same, dense, scenario


def graph_of(data):
    return nx.from_dict_of_lists(dict(enumerate(data.network.neighbours)))


@pytest.mark.parametrize("name", [name for name in bundled() if load_scenario(name).data.generator == "paper"])
def test_bundled_data_is_its_truth_plus_noise(name):
    data = build_dataset(load_scenario(name))
    noise, truth = data.Y.copy(), data.truth
    if data.problem != "lasso":
        noise -= truth.left @ truth.right.T
    if data.problem != "completion":
        assert set(np.unique(truth.A)) == {-1, 0, 1}
        assert len(truth.A) == len(data.flow_labels)
        noise -= truth.A if data.R is None else data.R @ truth.A
    assert np.nanstd(noise) == pytest.approx(0.01, rel=0.2)
    assert nx.is_connected(graph_of(data))
    assert not data.warnings
    assert_same(data, build_dataset(load_scenario(name)))


def test_backbone_is_the_papers_experiment():
    data = build_dataset(load_scenario("backbone"))
    assert (data.Y.shape, data.R.shape, len(data.network.names)) == ((106, 380), (106, 380), 20)
    assert np.mean(data.truth.A != 0) == pytest.approx(0.01, rel=0.1)
    assert data.truth.right.var() == pytest.approx(100 / 380, rel=0.15)
    assert [data.network.names[owner] for owner in data.owners] == [row.split("-")[0] for row in data.row_labels]
    for flow, column in zip(data.flow_labels, data.R.T, strict=True):
        source, target = map(int, flow.split("-"))
        route = nx.DiGraph(tuple(map(int, data.row_labels[row].split("-"))) for row in np.flatnonzero(column))
        assert nx.has_path(route, source, target)
        assert column.sum() == nx.shortest_path_length(graph_of(data), source, target)
    assert_same(data, build_dataset(load_scenario("backbone-paper")))


def test_noise_leaves_the_rest_alone_and_the_seed_does_not():
    base, louder, other = (build_dataset(scenario("rpca", key)) for key in ("seed=0", "data.noise=1", "seed=1"))
    assert np.array_equal(base.truth.A, louder.truth.A) and base.network.neighbours == louder.network.neighbours
    assert not np.array_equal(base.truth.A, other.truth.A)


@pytest.mark.parametrize("agents", [1, 2, 3, 7, 50, 300, 1000, 3000])
def test_default_radius_connects_with_modest_degree(agents):
    data = build_dataset(scenario("completion", f"network.agents={agents}", "data.columns=20"))
    assert nx.is_connected(graph_of(data))
    assert np.mean([len(others) for others in data.network.neighbours]) < 14
    assert len(set(data.owners)) == agents


def test_one_router_alone():
    assert build_dataset(scenario("anomalies", "network.agents=1")).flow_labels == ("0-0",)


@pytest.mark.parametrize(
    ("problem", "overrides", "message"),
    [
        ("rpca", ["network.radius=0.05"], "disconnected in each"),
        ("rpca", ["data.rows=100000", "data.columns=100000"], "over the limit"),
        ("rpca", ["data.variable=X"], "needs data.observations"),
        ("anomalies", ["data.flows=381"], "at most 380"),
        ("anomalies", ["data.rows=50"], "one row a link"),
    ],
)
def test_refusals(problem, overrides, message):
    with pytest.raises(InputError, match=message):
        build_dataset(scenario(problem, *overrides))


def test_large_completion_is_never_dense():
    tracemalloc.start()
    try:
        data = build_dataset(scenario("completion", "data.rows=20000", "data.columns=5000", "data.observed=0.01"))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20000 * 5000  # A byte an entry.
    assert data.Y.nnz == pytest.approx(1e6, rel=0.01)
    last = data.Y[[-1]]
    assert np.std(last.data - data.truth.right[last.indices] @ data.truth.left[-1]) == pytest.approx(0.01, rel=0.4)


def test_large_anomalies_have_sparse_routing():
    data = build_dataset(scenario("anomalies", "network.agents=100", "data.columns=288"))
    assert isinstance(data.R, sparse.csr_array) and data.R.shape[1] == 9900
    noise = data.Y - data.truth.left @ data.truth.right.T - dense(data.R @ data.truth.A)
    assert noise.std() == pytest.approx(0.01, rel=0.05)
