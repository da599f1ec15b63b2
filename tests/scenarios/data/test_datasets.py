import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from scenarios.building import build_dataset, dataset_from_objects, save_inputs
from scenarios.errors import InputError
from scenarios.schema import dump_scenario, load_scenario
from tests.scenarios.data.helpers import assert_same, scenario

LINKS = ["a-b", "b-a", "b-c", "c-b"]
Y = np.random.default_rng(0).normal(size=(4, 6))
R = np.arange(12.0).reshape(4, 3)


def build(problem, *inputs, settings=(), **named):
    return dataset_from_objects(scenario(problem, *settings), *inputs, **named)


def frame(values, rows):
    return pd.DataFrame(values, index=rows)


def holders(data):
    return [data.network.names[owner] for owner in data.owners]


def route(data, flow):
    return {data.row_labels[row] for row in np.flatnonzero(data.R[:, data.flow_labels.index(flow)])}


def test_routing_is_matched_by_label():
    order = [2, 0, 3, 1]
    straight = build("anomalies", frame(Y, LINKS), frame(R, LINKS))
    assert_same(straight, build("anomalies", frame(Y, LINKS), frame(R, LINKS).iloc[order]))
    assert_same(straight, build("anomalies", frame(Y, LINKS).T, frame(R, LINKS).iloc[order]))
    assert_same(straight, build("anomalies", Y, frame(R, LINKS)))
    assert holders(straight) == ["a", "b", "b", "c"]
    assert straight.network.neighbours == ((1,), (0, 2), (1,))


def test_orientation_by_shape_and_by_option():
    assert_same(build("lasso", Y.T, R), build("lasso", Y, R))
    assert_same(build("rpca", Y.T, settings=["data.time_axis=rows"]), build("rpca", Y))
    assert build("lasso", Y[:, 0], R).Y.shape == (4, 1)


def test_numbered_names_are_not_links():
    data = build("anomalies", frame(Y, [f"link-{number}" for number in range(4)]), R)
    assert holders(data) == ["0", "1", "2", "3"]


@pytest.mark.parametrize("edges", [None, [("new-york", "st-louis"), ("st-louis", "la")]])
def test_derived_routes_with_hyphens_and_self_links(edges):
    links = ["new-york-st-louis", "st-louis-new-york", "st-louis-la", "la-st-louis", "la-la"]
    data = build("anomalies", frame(np.ones((5, 3)), links), edges=edges)
    assert holders(data) == ["new-york", "st-louis", "st-louis", "la", "la"]
    assert route(data, "la-new-york") == {"la-st-louis", "st-louis-new-york"}
    assert route(data, "la-la") == {"la-la"}
    assert len(data.flow_labels) == 7


def test_ties_ignore_the_order_of_edges_and_weights_count(tmp_path):
    edges = [("a", "b", 5), ("b", "d", 5), ("a", "c", 1), ("c", "d", 1)]
    loads = frame(np.ones((8, 3)), [f"{a}-{b}" for x, y, _ in edges for a, b in ((x, y), (y, x))])
    pairs = [edge[:2] for edge in edges]
    assert_same(build("anomalies", loads, edges=pairs), build("anomalies", loads, edges=pairs[::-1]))
    graph = nx.Graph()
    graph.add_weighted_edges_from(edges)
    assert route(build("anomalies", loads, edges=graph), "a-d") == {"a-b", "b-d"}
    (tmp_path / "edges.csv").write_text("source,target,weight\n" + "".join(f"{a},{b},{w}\n" for a, b, w in edges))
    for source in (graph, tmp_path / "edges.csv"):
        weighted = build("anomalies", loads, edges=source, settings=["network.weight=weight"])
        assert route(weighted, "a-d") == {"a-c", "c-d"}


def test_flows_become_loads_and_gaps_stay_on_their_links():
    flows = frame([[1.0, np.nan], [10.0, 20.0]], ["a-b", "a-c"])
    data = build("anomalies", flows, edges=[("a", "b"), ("b", "c")], settings=["data.rows=flows"])
    assert data.row_labels == tuple(LINKS)
    np.testing.assert_array_equal(data.Y, [[11, np.nan], [0, 0], [10, 20], [0, 0]])


def test_owners_in_each_form():
    loads = frame(Y, ["w", "x", "y", "z"])
    by_label = {"z": "p", "y": "q", "x": "q", "w": "q"}
    for owners in (["q", "q", "q", "p"], by_label, {3: "p", 0: "q", 1: "q", 2: "q"}, pd.Series(by_label)):
        assert holders(build("rpca", loads, owners=owners)) == ["q", "q", "q", "p"]
    assert holders(build("rpca", frame(Y, ["3", "2", "1", "0"]), owners={0: 7, 1: 8, 2: 8, 3: 8})) == list("8887")


def test_idle_agents_and_one_alone():
    assert holders(build("rpca", Y, owners=[0, 0, 2, 2], edges=nx.path_graph(3))) == ["0", "0", "2", "2"]
    assert len(build("rpca", Y, settings=["network.agents=9"]).network.names) == 9
    assert build("rpca", Y, owners=["me"] * 4).network.neighbours == ((),)


def spoiled(matrix, value):
    matrix = matrix.copy()
    matrix[1, 2] = value
    return matrix


@pytest.mark.parametrize(
    ("problem", "inputs", "message"),
    [
        ("anomalies", {"routing": R[:3, :2]}, "4 x 6 and the routing matrix is 3 x 2"),
        ("anomalies", {"routing": R.T}, 'data.rows = "flows"'),
        ("anomalies", {"routing": spoiled(R, np.nan)}, "routing matrix.*NaN"),
        ("anomalies", {"routing": sparse.csr_array(spoiled(R, np.inf))}, "infinit"),
        ("anomalies", {}, "needs a routing matrix"),
        ("anomalies", {"observations": frame(Y, LINKS), "routing": frame(R, [*LINKS[:3], "x"])}, "'c-b'.*'x'"),
        ("anomalies", {"observations": frame(Y, LINKS), "edges": [("a", "b"), ("a", "c")]}, "'b-c', 'c-b'"),
        ("lasso", {}, "regressors"),
        ("rpca", {"routing": R}, "does not apply"),
        ("rpca", {"observations": spoiled(Y, np.inf)}, "infinit"),
        ("rpca", {"observations": Y * np.nan}, "holds no values"),
        ("completion", {"observations": sparse.csr_array((3, 3))}, "nothing is observed"),
        ("rpca", {"edges": [(0, 1), (2, 3), (3, 4)]}, r"disconnected.*'0', '1' \| '2', '3', '4'"),
        ("rpca", {"edges": [(0, 1, 2, 3)]}, "pairs"),
        ("rpca", {"edges": [(0, 1)], "owners": [0, 1, 1, 5]}, "not in the graph: '5'"),
        ("rpca", {"owners": [0, 1]}, "2 entries.*4 rows"),
        ("rpca", {"owners": [0, 1, None, 1]}, "no agent"),
        ("rpca", {"owners": {0: 0, 1: 0, 2: 0}}, "no owner: '3'"),
        ("rpca", {"owners": {0: 0, 1: 0, 2: 0, 3: 0, 4: 0}}, "do not have: '4'"),
        ("rpca", {"owners": {0: 0, 1: 0, 2: 0, 3: 0, "3": 1}}, "more than once: '3'"),
        ("rpca", {"observations": sparse.eye_array(30_000, format="csr")}, "limit"),
    ],
)
def test_refusals(problem, inputs, message):
    with pytest.raises(InputError, match=message):
        build(problem, **{"observations": Y, **inputs})


def test_empty_rows_and_columns_warn():
    gaps = Y.copy()
    gaps[1], gaps[:, 5] = np.nan, np.nan
    first, second = build("completion", gaps).warnings
    assert "row '1'" in first and "column '5'" in second


def test_a_lasso_warns_of_its_coefficients_since_it_has_no_X():
    gaps = Y.copy()
    gaps[1], gaps[:, 5] = np.nan, np.nan
    assert build("lasso", gaps, R).warnings == (
        "nothing is observed in row '1', so the coefficients are fitted to the other rows",
        "nothing is observed in column '5', so the coefficients there have no basis",
    )


def test_sparse_observations():
    stored = sparse.coo_array(([0.0, 2.0, np.nan], ([0, 1, 1], [0, 1, 2])), shape=(2, 3))
    assert build("completion", stored).Y.data.tolist() == [0, 2]
    np.testing.assert_array_equal(build("rpca", stored).Y, [[0, 0, 0], [0, 2, np.nan]])


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_hidden_entries_are_kept_as_truth(form):
    given = form(Y)
    data = build("completion", given, settings=["data.hide=0.25"])
    rows, columns, values = (data.extras[f"hidden_{part}"] for part in ("rows", "columns", "values"))
    assert len(values) == 6 and np.array_equal(Y[rows, columns], values)
    assert not np.nan_to_num(data.Y[rows, columns]).any()
    assert given.sum() == pytest.approx(Y.sum())


@pytest.mark.parametrize(
    ("problem", "inputs", "settings"),
    [
        ("anomalies", [frame(Y, ["=1+1", "NA", 'é,"\n', "007"]), R], ["data.hide=0.2", "data.scale_rows=true"]),
        ("anomalies", [frame(Y, LINKS).T], ["data.time_axis=rows"]),
        ("anomalies", [Y[:3], R], ["data.rows=flows", "network.agents=7"]),
        ("lasso", [Y, sparse.eye_array(4, 100_000)], []),
        ("completion", [sparse.coo_array(([0.0, 0.0, 1.0], ([0, 1, 1], [0, 1, 2])))], ["data.hide=0.4"]),
        ("rpca", [frame(Y, ["3", "2", "1", "0"]), None, ["a", "a", "a", "b"]], []),
        ("rpca", [Y, None, ["me"] * 4], []),
    ],
)
def test_saved_inputs_read_back_exactly(tmp_path, problem, inputs, settings):
    original = scenario(problem, *settings)
    data = dataset_from_objects(original, *inputs)
    (tmp_path / "scenario.toml").write_text(dump_scenario(save_inputs(data, original, tmp_path), tmp_path))
    assert_same(data, build_dataset(load_scenario(tmp_path / "scenario.toml")))


def test_one_file_for_observations_and_routing(tmp_path):
    path = tmp_path / "both.npz"
    np.savez(path, y=Y[:, 0], R=R)
    assert_same(build("lasso", path, path), build("lasso", Y[:, 0], R))
    np.savez(path, R=np.eye(4, 90), Y=Y)
    assert_same(build("anomalies", path, path), build("anomalies", Y, np.eye(4, 90)))
    np.savez(path, R=R, Y=Y)
    with pytest.raises(InputError, match=r"data\.variable"):
        build("anomalies", path, path)
    assert_same(build("anomalies", path, path, settings=["data.variable=Y"]), build("anomalies", Y, R))


def test_flows_passed_as_links_get_a_warning():
    (warning,) = build("anomalies", frame(np.ones((16, 3)), [f"{a}-{b}" for a in "wxyz" for b in "wxyz"])).warnings
    assert "table of flows" in warning


def test_far_more_agents_than_rows_are_refused():
    assert len(dataset_from_objects(scenario("rpca", "network.agents=50"), Y).network.names) == 50
    with pytest.raises(InputError, match="is 100,000, but there are only 4 rows"):
        dataset_from_objects(scenario("rpca", "network.agents=100000"), Y)
