"""What names and sources say about counters and gauges, and its way to the dataset."""

import json

import numpy as np
import pandas as pd
import pytest

from readers.exports.prometheus import parse_metadata
from readers.metric_types import COUNTER, GAUGE, UNKNOWN, name_type, series_type
from scenarios.building import build_dataset, dataset_from_objects, save_inputs
from scenarios.schema import scenario_from_dict

START = 1_746_403_200
NAMES = {
    COUNTER: [
        *("http_requests_total", "web1 errors_total", 'node_cpu_seconds_total{mode="rate(x)"}', "disk_reads_total"),
        *("ifHCInOctets", "r1.ifOutOctets.3", "ifHCInUcastPkts", "ifInErrors eth0", "operator_errors_total"),
    ],
    GAUGE: ["room_celsius", "cpu_percent", "cache_hit_ratio"],
    UNKNOWN: [
        *("mem_total", "disk_total", "disk_inodes_total", "node_memory_MemTotal_bytes", "total", "Total", "rx_bytes"),
        *("rate(x_total[5m])", "job:x_total:rate5m", "ifInOctets/s", "ifInOctets_rate", "x_total_bytes", "Octets"),
    ],
}


@pytest.mark.parametrize(("name", "expected"), [(name, kind) for kind, names in NAMES.items() for name in names])
def test_only_conventions_are_trusted(name, expected):
    assert name_type(name) == expected


@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ({"__name__": "up", "job": "errors_total"}, UNKNOWN),
        ({"__name__": "seats_total", "__type__": "gauge"}, GAUGE),
        ({"__name__": "latency_bucket", "le": "0.5"}, COUNTER),
        ({"_measurement": "restarts", "_field": "counter"}, COUNTER),
        ({"_measurement": "mem", "_field": "total"}, UNKNOWN),
        ({"_measurement": "ifHCInOctets", "_field": "value"}, COUNTER),
        ({"_measurement": "interface", "_field": "ifHCInOctets"}, COUNTER),
    ],
)
def test_a_series_has_the_type_of_its_metric(tags, expected):
    assert series_type(tags) == series_type(tuple(tags.items())) == expected


def reply(*metrics):
    values = [[START + 60 * slot, str(slot)] for slot in range(3)]
    return json.dumps({"resultType": "matrix", "result": [{"metric": one, "values": values} for one in metrics]})


def rows(form):
    return "".join(form.format(time=START + 60 * slot, host=host) + "\n" for slot in range(3) for host in "ab")


@pytest.mark.parametrize(
    "text",
    [
        reply(*({"__name__": "errors_total", "host": host} for host in "ab")),
        rows("net,host={host} ifInOctets=1i {time}"),
        "time,host,ifInOctets\n" + rows("{time},{host},1"),
        "time,host,metric,value\n" + rows("{time},{host},errors_total,1"),
    ],
    ids=["prometheus", "line protocol", "heading", "column"],
)
def test_the_name_counts_where_the_label_leaves_it_out(read, text):
    table = read(text)
    assert table.row_labels == ("a", "b") and table.metric_types.tolist() == [COUNTER, COUNTER]


def test_rrdtool_gives_rates_under_the_names_of_counters(read):
    table = read(f"   ifInOctets ifOutOctets\n\n{START}: 1.0e+00 2.0e+00\n{START + 300}: 1.0e+00 2.0e+00\n")
    assert table.metric_types.tolist() == [UNKNOWN, UNKNOWN]


def test_types_follow_a_table_that_is_turned_to_fit_its_routing(tmp_path):
    names = ["a_total", "b", "c_ratio"]
    observations = pd.DataFrame(np.ones((5, 3)), columns=names)
    routing = pd.DataFrame(np.eye(3), names[::-1])
    dataset = dataset_from_objects(scenario_from_dict({"problem": "anomalies"}, tmp_path), observations, routing)
    assert dataset.row_labels == tuple(names) and dataset.metric_types.tolist() == [COUNTER, UNKNOWN, GAUGE]


def test_saved_inputs_keep_the_types(write, tmp_path):
    path = write(reply({"__name__": "errors_total", "host": "a"}, {"__name__": "room_celsius", "host": "b"}))
    scenario = scenario_from_dict({"problem": "rpca"}, tmp_path)
    again = build_dataset(save_inputs(dataset_from_objects(scenario, path), scenario, tmp_path / "run"))
    assert again.row_labels == ("a", "b") and again.metric_types.tolist() == [COUNTER, GAUGE]


def test_metadata_gives_the_types_of_a_metrics_series():
    families = {
        "up": ["gauge"],
        "jobs": ["counter"],
        "wait": ["summary"],
        "odd": ["gauge", "counter"],
        "x": ["unknown"],
    }
    types = parse_metadata({"data": {name: [{"type": kind} for kind in kinds] for name, kinds in families.items()}})
    assert types == {"up": "gauge"} | dict.fromkeys(("jobs", "jobs_total", "wait_count", "wait_sum"), "counter")
