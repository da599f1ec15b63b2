"""Derived routes, against networkx, and the ends that a dataset keeps."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from agents.model import shortest_paths as module
from agents.model.shortest_paths import shortest_paths
from scenarios.building import build_dataset, dataset_from_objects, save_inputs
from scenarios.errors import InputError
from tests.scenarios.data.helpers import dense, scenario

SQUARE = ["a-b", "b-a", "b-c", "c-b", "c-d", "d-c", "d-a", "a-d"]


def build(rows, *settings, **inputs):
    frame = pd.DataFrame(np.ones((len(rows), 5)), index=rows)
    return dataset_from_objects(scenario("anomalies", *settings), frame, **inputs)


def route(data, flow):
    column = dense(data.R)[:, data.flow_labels.index(flow)]
    return {data.row_labels[row]: column[row] for row in np.flatnonzero(column)}


def named(data, ends):
    return ["-".join(data.routers[end] if end >= 0 else "?" for end in pair) for pair in ends]


def expected(links, metrics, source, target, ecmp):
    graph = nx.MultiDiGraph()
    graph.add_weighted_edges_from((a, b, metric) for (a, b), metric in zip(links, metrics, strict=True))
    paths = {tuple(path) for path in nx.all_shortest_paths(graph, source, target, "weight")}
    hops = {hop for path in (paths if ecmp else [min(paths, key=lambda p: p[::-1])]) for hop in nx.utils.pairwise(path)}
    least = {hop: min(edge["weight"] for edge in graph[hop[0]][hop[1]].values()) for hop in hops}
    shares = np.zeros(len(links))

    def send(router, share):
        onward = [k for k, link in enumerate(links) if link[0] == router and least.get(link) == metrics[k]]
        for k in onward:
            shares[k] += share / len(onward)
            send(links[k][1], share / len(onward))

    send(source, 1.0)
    return shares, len(paths) > 1


@pytest.mark.parametrize("ecmp", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_routes_agree_with_networkx(seed, ecmp, monkeypatch):
    monkeypatch.setattr(module, "_BLOCK", [1, 200, 10**6, 10**6][seed])
    random, graph = np.random.default_rng(seed), nx.connected_watts_strogatz_graph(11, 4, 0.4, seed=seed)
    links = list(graph.to_directed().edges)
    links += [links[k] for k in random.choice(len(links), 10)]
    metrics = random.integers(1, 4, len(links)).astype(float)
    flows = [(a, b) for a in graph for b in graph if a != b]
    R, tied, lost = shortest_paths(np.array(links), metrics, np.array(flows), ecmp)
    shares, ties = zip(*(expected(links, metrics, *flow, ecmp) for flow in flows), strict=True)
    np.testing.assert_allclose(R.toarray(), np.transpose(shares))
    assert tied.tolist() == list(ties) and 0 < tied.sum() < len(flows) and not lost.any()


def test_routes_are_derived_again_while_links_are_down():
    data = build(SQUARE[:-1], "data.ecmp=false")
    assert named(data, data.link_ends) == SQUARE and named(data, data.flow_ends) == list(data.flow_labels)

    def without(*down):
        metrics = np.where(np.isin(SQUARE, down), np.inf, data.link_metrics)
        return shortest_paths(data.link_ends, metrics, data.flow_ends, data.ecmp)

    np.testing.assert_array_equal(without().R.toarray()[:-1], data.R)
    crossed = without("a-b").R.toarray()[:, data.flow_labels.index("a-b")]
    assert {SQUARE[row] for row in np.flatnonzero(crossed)} == {"a-d", "d-c", "c-b"}
    cut_off = without("a-b", "a-d")
    assert np.array(data.flow_labels)[cut_off.lost].tolist() == ["a-b", "a-c", "a-d"]
    assert not cut_off.R.toarray()[:, cut_off.lost].any()


def test_ties_are_warned_of_until_the_key_is_set():
    (warning,) = build(SQUARE).warnings
    assert warning.startswith("4 of 12 flows, such as 'a-c'") and "data.ecmp" in warning
    one, split = build(SQUARE, "data.ecmp=false"), build(SQUARE, "data.ecmp=true")
    assert not one.warnings and not split.warnings and not build(SQUARE[:4]).warnings
    assert route(one, "a-c") == {"a-b": 1, "b-c": 1}
    assert route(split, "a-c") == dict.fromkeys(["a-b", "b-c", "a-d", "d-c"], 0.5)


def test_generated_traffic_is_split_too():
    settings = "data.generator=traffic", "network.topology=ring", "network.agents=4"
    one, split = (build_dataset(scenario("anomalies", *settings, *more)) for more in ((), ["data.ecmp=true"]))
    assert not one.warnings and set(one.R.flat) == {0, 1} and set(split.R.flat) == {0, 0.5, 1}
    assert named(split, split.link_ends) == list(split.row_labels)


def test_a_weight_that_vanishes_is_refused():
    edges = [("a", "b", 1e30), ("b", "c", 1e-30)]
    with pytest.raises(InputError, match="too small beside the others"):
        build(SQUARE[:4], "network.weight=w", edges=edges)


def test_a_given_matrix_has_the_ends_that_its_labels_spell(tmp_path):
    rows, flows = ["new-york-b", "b-new-york", "b-c", "c-b"], ["new-york-c", "c-b", "other"]
    data = build(rows, routing=pd.DataFrame(np.eye(4, 3), rows, flows))
    assert data.routers == ("b", "c", "new-york") and data.link_metrics is None
    assert named(data, data.link_ends) == rows and named(data, data.flow_ends) == ["new-york-c", "c-b", "?-?"]
    unlabelled = dataset_from_objects(scenario("anomalies"), np.ones((4, 5)), np.eye(4, 3))
    assert unlabelled.link_ends is None and unlabelled.flow_ends is None


def test_saved_inputs_keep_the_ends_and_metrics(tmp_path):
    settings = "network.weight=w", "data.ecmp=true"
    data = build(SQUARE[:-1], *settings, edges=[("a", "b", 1), ("b", "c", 2), ("c", "d", 3), ("d", "a", 4)])
    again = build_dataset(save_inputs(data, scenario("anomalies", *settings), tmp_path))
    assert again.link_metrics.tolist() == [1, 1, 2, 2, 3, 3, 4, 4] and again.ecmp is True
    assert named(again, again.link_ends) == SQUARE and named(again, again.flow_ends) == list(data.flow_labels)
