"""Counters by device and interface, joined to a table of neighbours."""

import json

import numpy as np
import pandas as pd
import pytest

import rankmesh
from scenarios.building import dataset_from_objects
from scenarios.errors import InputError
from tests.rankmesh.watching.support import START, STEP, watched
from tests.scenarios.data.helpers import scenario
from tests.scenarios.data.test_routes import named, route

TRIANGLE = [
    ("a", "e1", "b", 1),
    ("a", "e10", "c", 5),
    ("b", "e1", "a", 1),
    ("b", "e10", "c", 1),
    ("c", "e1", "a", 1),
    ("c", "e10", "b", 1),
]
LABELS = ("a-b", "a-c", "b-a", "b-c", "c-a", "c-b")


def export(folder, series):
    """A Prometheus reply, in which each series reads its own position."""
    result = [
        {"metric": tags, "values": [[START + STEP * t, str(n)] for t in range(4)]} for n, tags in enumerate(series)
    ]
    (path := folder / "in.json").write_text(json.dumps({"resultType": "matrix", "result": result}))
    return path


def counters(links, name="ifHCOutOctets"):
    return [{"__name__": name, "instance": device, "ifName": port} for device, port, *_ in links]


def build(observations, links, *settings, **inputs):
    return dataset_from_objects(scenario("anomalies", *settings), observations, links=links, **inputs)


def sources(data):
    return dict(zip(data.row_labels, data.Y[:, 0].tolist(), strict=True))


def test_each_direction_has_its_metric(tmp_path):
    lines = ["Neighbor;Cost;Router;Port", *(f"{far};{cost};{near};{port}" for near, port, far, cost in TRIANGLE)]
    (path := tmp_path / "links.csv").write_text("\n".join(lines))
    data = build(export(tmp_path, counters(TRIANGLE)), path)
    assert data.row_labels == LABELS and not data.warnings
    assert route(data, "a-c") == {"a-b": 1, "b-c": 1} and route(data, "c-a") == {"c-a": 1}
    assert data.link_metrics.tolist() == [1, 5, 1, 1, 1, 1] and data.metric_types.tolist() == [1] * 6
    assert [data.network.names[owner] for owner in data.owners] == list("aabbcc")


def test_tags_are_found_whatever_else_the_series_carry(tmp_path):
    series = [
        {"ifAlias": far, "ifIndex": str(n), "instance": f"{near.upper()}.example.net:161", "ifDescr": port}
        for n, (near, port, far, _) in enumerate(TRIANGLE)
    ]
    data = build(export(tmp_path, [*series, {"instance": "a", "ifDescr": "lo0"}]), TRIANGLE)
    assert sources(data) == dict(zip(LABELS, range(6), strict=True))
    assert data.warnings == ("these series are of no interface in the links, and are left out: 'a lo0'",)


@pytest.mark.parametrize(
    "form", ["{0} {1}", "{0}:{1}", "{1}@{0}", 'ifHCOutOctets{{ifName="{1}",instance="{0}:9116"}}', "{0}-{2}"]
)
def test_a_plain_table_names_them_in_its_labels(form):
    frame = pd.DataFrame(np.tile(np.arange(6.0), (9, 1)), columns=[form.format(*line) for line in TRIANGLE])
    links = pd.DataFrame(TRIANGLE, columns=["device", "interface", "neighbour", "metric"])
    assert sources(build(frame, links)) == dict(zip(LABELS, range(6), strict=True))


def test_a_link_is_counted_by_its_receiver_only_if_not_by_its_sender(tmp_path):
    series = counters(TRIANGLE[:4]) + counters(TRIANGLE[:4], "ifHCInOctets") + counters(TRIANGLE[:4], "ifOutErrors")
    data = build(export(tmp_path, series), TRIANGLE)
    assert sources(data) == {"a-b": 0, "a-c": 1, "b-a": 2, "b-c": 3, "c-a": 5, "c-b": 7} and not data.warnings
    assert data.link_metrics.tolist() == [1, 5, 1, 1, 1, 1]
    assert [data.network.names[owner] for owner in data.owners] == list("aabbab")


def test_parallel_links_of_the_least_metric_share_the_traffic(tmp_path):
    links = [*TRIANGLE, ("a", "e2", "b", 1), ("a", "e3", "b", 9), ("a", "e4", "b", 1)]
    data = build(export(tmp_path, counters(links[:-1])), links)
    assert route(data, "a-c") == pytest.approx({"a-b e1": 1 / 3, "a-b e2": 1 / 3, "b-c": 1})
    assert data.warnings == ("no series counts these links: 'a-b e4'",)


def test_interfaces_that_lead_outside(tmp_path):
    outer = [("a", "x", "", None), ("c", "x", "transit", None), ("c", "y", "customer", None), ("b", "x", "transit", 1)]
    series = counters([*TRIANGLE, *outer]) + counters(outer[:2], "ifHCInOctets")
    data = build(export(tmp_path, series), [*TRIANGLE, *outer])
    assert data.network.names == data.routers == ("a", "b", "c") and not data.warnings
    assert route(data, "a-b") == {"outside-a": 1, "a-b": 1, "b-transit": 1}
    assert route(data, "c-a") == {"c-a": 1, "a-outside": 1}
    assert data.flow_labels[6:] == ("c-transit", "c-customer", "transit-c")
    assert all(route(data, flow) == {flow: 1} for flow in data.flow_labels[6:])
    assert named(data, data.flow_ends[6:]) == ["c-?", "c-?", "?-c"]


def test_links_name_the_rows_of_a_given_routing_and_route_flows(tmp_path):
    flows = pd.DataFrame([[1.0] * 4, [10.0] * 4], ["a-c", "c-a"])
    loads = build(flows, TRIANGLE, "data.rows=flows")
    assert sources(loads) == {"a-b": 1, "a-c": 0, "b-a": 0, "b-c": 1, "c-a": 10, "c-b": 0}
    routing = pd.DataFrame(np.eye(6, 2), LABELS[::-1], flows.index)
    data = build(export(tmp_path, counters(TRIANGLE)), TRIANGLE, routing=routing)
    assert route(data, "a-c") == {"c-b": 1} and data.link_metrics.tolist() == [1, 5, 1, 1, 1, 1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("device,interface,metric\na,e1,1", "needs the columns device, interface and neighbour"),
        ("device,interface,neighbour\n", "has no rows"),
        ("device,interface,neighbour\na,,b", "line 2: the interface is missing"),
        ("a,e1,b,0\nb,e1,a,1", "line 1: the metric is '0'"),
        ("a,e1,b,\nb,e1,a,1", "line 1: the metric is missing"),
        ("a,e1,b\nb,e1,a\na,E1,c", "line 3: the interface 'E1' of 'a' has another neighbour"),
        ("a,e1,a", "its own neighbour"),
        ("a,e1,b\nb,e1,a\nc,e1,d", "disconnected"),
        ("a,p1,b\nb,p1,a", "no series names a device and an interface of the links"),
    ],
)
def test_bad_tables_are_refused(tmp_path, text, words):
    (path := tmp_path / "links.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        build(export(tmp_path, counters(TRIANGLE)), path)


def test_two_series_for_one_link_are_refused(tmp_path):
    with pytest.raises(InputError, match="2 series would be the link 'a-b'"):
        build(export(tmp_path, counters(TRIANGLE) + counters(TRIANGLE, "ifOutOctets")), TRIANGLE)


def polls():
    """Line protocol, with a spike on the flow a-c at slot 150. One interface's description changes at slot 100."""
    random = np.random.default_rng(0)
    flows = np.outer(random.uniform(50, 90, 6), 2 + np.sin(np.arange(200) / 9)) + random.normal(0, 1, (6, 200))
    flows[1, 150] += 80
    loads = build(pd.DataFrame(flows, LABELS), TRIANGLE, "data.rows=flows")
    load = dict(zip(loads.row_labels, loads.Y + random.normal(0, 0.1, (6, 200)), strict=True))
    return [
        f"interface,source={near},ifName={port},ifAlias={'new' if slot >= 100 and near + far == 'bc' else far} "
        f"out_bps={load[f'{near}-{far}'][slot]},in_bps={load[f'{far}-{near}'][slot]} {(START + slot * STEP) * 10**9}"
        for slot in range(200)
        for near, port, far, _ in TRIANGLE
    ]


def test_a_live_watch_names_the_flow(tmp_path):
    lines = polls()
    first = watched("anomalies", iter(lines[: 6 * 90]), links=TRIANGLE, out=tmp_path / "watch")
    assert not first.dropped
    with pytest.warns(UserWarning, match="unknown series.* would be a second"):
        later = list(rankmesh.resume_watch(tmp_path / "watch", iter(lines[6 * 90 :])))
    assert len(pd.read_csv(tmp_path / "watch" / "scores.csv")) == 200
    assert max(later, key=lambda incident: incident.score).flow == "a-c"


def test_a_file_is_solved_and_replayed(tmp_path):
    (path := tmp_path / "polls.lp").write_text("\n".join(polls()).replace("=new ", "=c "))
    result = rankmesh.solve("anomalies", path, links=TRIANGLE, transport="virtual")
    assert result.incidents().iloc[0]["flow"] == "a-c"
    assert max(watched("anomalies", path, links=TRIANGLE).incidents, key=lambda one: one.score).flow == "a-c"
