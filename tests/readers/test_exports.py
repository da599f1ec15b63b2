"""One small table as each monitoring system exports it, and in each container."""

import bz2
import gzip
import io
import json
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from readers import limits
from readers.errors import InputError
from readers.exports.line_protocol import parse_line
from readers.exports.prometheus import parse_reply
from readers.exports.series import short_labels
from readers.table import DETECT
from readers.tables.arrays import list_variables
from tests.mosquitto import require
from tests.readers.ways_in import from_lines

VALUES = np.array([[1.5, 2, 3], [4, np.nan, 6.25]])
HOSTS, TIMES = ("db", "web"), (1_700_000_100, 1_700_000_400, 1_700_000_700)
LABELS = ("2023-11-14T22:15", "2023-11-14T22:20", "2023-11-14T22:25")
POINTS = [
    (h, t, v) for h, row in zip(HOSTS, VALUES.tolist(), strict=True) for t, v in zip(TIMES, row, strict=True) if v == v
]
ROWS = list(zip(TIMES, VALUES.T.tolist(), strict=True))
FRAME = pd.DataFrame(VALUES.T, pd.to_datetime(LABELS).rename("time"), HOSTS)
CSV = FRAME.to_csv().encode()


def iso(time):
    return f"{np.datetime64(time, 's')}Z"


def each(form, host=None):
    return "".join(form(h, t, v) + "\n" for h, t, v in POINTS if host in (None, h))


def prometheus(**more):
    result = [
        {
            "metric": {"__name__": "load", "job": "node", "instance": host},
            "values": [[t, str(v)] for t, v in zip(TIMES, row, strict=True)],
        }
        for host, row in zip(HOSTS, VALUES.tolist(), strict=True)
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}, **more}).replace(
        "nan", "NaN"
    )


def annotated(host, datatype="double"):
    return (
        "#group,false,false,true,false,false,true,true,true\n"
        f"#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,{datatype},string,string,string\n"
        f"#default,_result,,,,,,,{host}\n,result,table,_start,_time,_value,_field,_measurement,host\n"
    )


def xport(start, times):
    rows = "".join(f"<row>{f'<t>{t}</t>' * times}<v>{a:e}</v><v>{b:e}</v></row>\n" for t, (a, b) in ROWS)
    return (
        f'<?xml version="1.0" encoding="ISO-8859-1"?>\n\n<xport><meta><start>{start}</start><step>300</step>'
        f"<end>{TIMES[-1]}</end><legend><entry>db</entry><entry>web</entry></legend></meta><data>{rows}</data></xport>"
    )


def zipped(**files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


META = {"start": TIMES[0], "end": TIMES[-1], "step": 300, "legend": HOSTS}
EXPORTS = {
    "prometheus": prometheus(),
    "prometheus, result only": json.dumps(json.loads(prometheus())["data"]["result"], indent=1),
    "prometheus, instant queries in a row": each(
        lambda h, t, v: json.dumps(
            {"data": {"resultType": "vector", "result": [{"metric": {"h": h}, "value": [t, str(v)]}]}}
        )
    ),
    "lines": "# DML\n" + each(lambda h, t, v: f'cpu,dc=x\\ 1,host={h} load={v},state="a, b=1" {t}000000000'),
    "lines, with newlines in a string": each(
        lambda h, t, v: f'snmp,host={h} sysDescr="Router, v1\r\n\n# \\"x\\" y=1\n{{c}}",load={v} {t}000000000'
    ),
    "cloudwatch": json.dumps(
        {
            "MetricDataResults": [
                {"Id": f"m{len(h)}", "Label": h, "Timestamps": [iso(t)], "Values": [v], "StatusCode": "Complete"}
                for h, t, v in sorted(POINTS, key=lambda point: (point[0], -point[1]))
            ]
        }
    ),
    "graphite": json.dumps(
        [{"target": h, "datapoints": [[row[j], t] for t, row in ROWS]} for j, h in enumerate(HOSTS)]
    ).replace("NaN", "null"),
    "lines in seconds": each(lambda h, t, v: f"cpu {h}={v} {t}"),
    "annotated": "\n".join(
        annotated(host) + each(lambda h, t, v: f",,0,{iso(0)},{iso(t)},{v},load,cpu,", host) for host in HOSTS
    )
    + f"\n{annotated('db', 'string')},,2,{iso(0)},{iso(TIMES[0])},up,state,cpu,\n",
    "not annotated": ",result,table,_time,_value,_field,host\n"
    + each(lambda h, t, v: f",_result,0,{iso(t)},{v},load,{h}"),
    "pivoted": ",result,table,_time,_measurement,db,web\n"
    + "".join(f",r,0,{iso(t)},cpu,{a},{b}\n" for t, (a, b) in ROWS),
    "version 1": "".join(
        "name,tags,time,load\n" + each(lambda h, t, v: f'cpu,"dc=x,host={h}",{t}000,{v}', host) for host in HOSTS
    ),
    "version 1, not grouped": "name,time,host,load\n" + each(lambda h, t, v: f"cpu,{t}000000000,{h},{v}"),
    "version 1, rearranged": "Time;Load;Tags;Name\n" + each(lambda h, t, v: f"{iso(t)};{v};host={h};cpu"),
    "fetch": "      db     web\n\n" + "".join(f"{t}: {a:e} {b:e}\n" for t, (a, b) in ROWS).replace("nan", "-nan"),
    "fetch, decimal comma": " db web\n\n" + "".join(f"{t}: {a:e} {b:e}\n" for t, (a, b) in ROWS).replace(".", ","),
    "xport": xport(TIMES[0], True),
    "xport without times": xport(TIMES[0], False),
    "xport from the interval's start": xport(TIMES[0] - 300, False),
    "xport as JSON": json.dumps({"meta": META, "data": VALUES.T.tolist()}).replace("NaN", "null"),
    "xport as JSON with times": json.dumps({"meta": META, "data": [[str(t), *row] for t, row in ROWS]}),
    "zabbix export": each(
        lambda h, t, v: json.dumps(
            {"host": {"host": h}, "itemid": len(h), "name": "Load", "clock": t, "ns": 0, "value": v, "type": 0}
        )
    )
    + json.dumps({"itemid": 9, "clock": TIMES[0], "value": "up", "type": 1}),
    "gzip": gzip.compress(CSV),
    "gzip of an export": gzip.compress(prometheus().encode()),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zip": zipped(**{"a/loads.csv": CSV, "__MACOSX/a/._loads.csv": "x"}),
    "joined files": CSV + CSV.splitlines(keepends=True)[0],
}


@pytest.mark.parametrize("content", EXPORTS.values(), ids=EXPORTS)
def test_every_export_gives_the_same_table(read, content):
    table = read(content)
    assert_array_equal(table.values, VALUES)
    assert (table.row_labels, table.column_labels, table.time_axis_known) == (HOSTS, LABELS, True)
    assert_array_equal(table.seconds, [0, 300, 600])


def test_zabbix_api(read):
    records = [{"itemid": str(len(h)), "clock": str(t), "value": str(v), "ns": "0"} for h, t, v in POINTS[::-1]]
    table = read(json.dumps({"jsonrpc": "2.0", "result": records, "id": 1}))
    assert_array_equal(table.values, VALUES[::-1])
    assert table.row_labels == ("3", "2")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"status": "error", "errorType": "bad_data", "error": "parse error"}', "refused the query: 'parse error'"),
        ('{"data": {"resultType": "scalar", "result": [1, "1"]}}', "use a range query"),
        ('{"data": {"resultType": "matrix", "result": []}}', "no numeric readings"),
        (prometheus().replace('"1.5"', '"x"'), "not a valid Prometheus reply"),
        (prometheus()[:-9], "line 1.*cut short"),
        ('{"a": 1}', "is JSON, but not"),
        ("m x=1 1700000000\nm x=1\n", "line 2: the point has no time"),
        ("m x=1 1700000000\nm x=one 1700000060\n", "line 2: 'one' is not a number"),
        ("m x=1 1700000000\nm,x 1700000060\n", "line 2.*is not line protocol"),
        ("#datatype,string,long\n,error,reference\n,out of memory,576\n", "refused the query: 'out of memory'"),
        (EXPORTS["not annotated"].replace("6.25", "six"), "line 6, column 5: 'six' is not a number"),
        (EXPORTS["fetch"] + "1700001000: 1.0e+00\n", "line 6 has 1 value for 2 series"),
        (EXPORTS["xport"][:-9], "XML is damaged"),
        ('{"jsonrpc": "2.0", "error": {"data": "Not authorised."}}', "Not authorised"),
        (gzip.compress(CSV)[:-9], "cannot be unpacked"),
        (gzip.compress(gzip.compress(CSV)), "compressed twice"),
        (zipped(a=CSV, b=CSV), r"set data\.variable to one of 'a', 'b'"),
        (b"PAR1\x15" + bytes(30), "Parquet"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_bad_exports(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_file_in_a_zip_is_chosen_by_name(read):
    assert_array_equal(read(zipped(**{"x/a.csv": "1,2\n", "x/b.csv": CSV}), variable="b.csv").values, VALUES)


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped(a=data)])
def test_the_limit_applies_to_what_is_unpacked(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MiB"):
        read(pack(b"1,2\n" * 2**19))


def test_prometheus_warnings_and_infinities(read):
    table = read(prometheus(warnings=["partial response"]).replace('"1.5"', '"+Inf"'))
    assert "partial response" in table.warnings[0] and "1 infinite value" in table.note
    assert np.isnan(table.values[0, 0])
    assert parse_reply(json.loads(prometheus()), "the server").series[0].micros[0] == TIMES[0] * 10**6


def test_cloudwatch_tells_equal_labels_apart_and_warns_of_partial_data(read):
    results = [
        {"Id": query, "Label": "CPU", "Timestamps": [iso(TIMES[0])], "Values": [1], "StatusCode": "PartialData"}
        for query in ("db", "web")
    ]
    table = read(json.dumps({"MetricDataResults": results}))
    assert table.row_labels == HOSTS and "only part of 'CPU'" in table.warnings[0]


def test_a_string_that_is_never_closed_costs_only_its_own_point():
    refused = []
    text = f'cpu note="cut short {TIMES[0]}\ncpu load=1,note="x" {TIMES[1]}\ncpu load=2 {TIMES[2]}'
    assert [reading.value for reading in from_lines(text, DETECT, refused.append)] == [1, 2] and len(refused) == 1


@pytest.mark.parametrize("form", [[], ["--json"]], ids=["xml", "json"])
def test_legends_as_rrdtool_leaves_them_unescaped(read, tmp_path, form):
    def rrdtool(*arguments):
        return subprocess.run([require("rrdtool"), *arguments], cwd=tmp_path, check=True, capture_output=True).stdout

    start, legends = str(TIMES[0] - 300), ("R&D <in>", 'the "web"')
    rrdtool("create", "a.rrd", "-b", start, "DS:a:GAUGE:600:U:U", "DS:b:GAUGE:600:U:U", "RRA:AVERAGE:0.5:1:9")
    rrdtool("update", "a.rrd", *(f"{t}:{a}:{b}".replace("nan", "U") for t, (a, b) in ROWS))
    series = ["DEF:a=a.rrd:a:AVERAGE", "DEF:b=a.rrd:b:AVERAGE", f"XPORT:a:{legends[0]}", f"XPORT:b:{legends[1]}"]
    table = read(rrdtool("xport", *form, "-s", start, "-e", str(TIMES[-1]), *series))
    assert_array_equal(table.values, VALUES)
    assert (table.row_labels, table.column_labels) == (legends, LABELS)


@pytest.mark.parametrize(
    ("heading", "cells", "late", "labels"),
    [
        ("host,ifIndex", lambda n, slot: f"{HOSTS[n]},{n + 7}", 0, HOSTS),
        ("port", lambda n, slot: n + 7, 10, ("7", "8")),
        ("errors,host", lambda n, slot: f"{int(n == 0 and slot == 9)},{HOSTS[n]}", 0, 4),
        ("state,host", lambda n, slot: f"{slot // 10},{HOSTS[n]}", 0, 4),
    ],
    ids=["a tag beside a name", "a tag polled in turn", "a field that moves once", "a field that steps"],
)
def test_select_star_tells_numeric_tags_from_fields(read, heading, cells, late, labels):
    rows = (
        f"net,{TIMES[0] + 300 * slot + late * n}000000000,{cells(n, slot)},{slot + n / 2}\n"
        for slot in range(20)
        for n in range(2)
    )
    table = read(f"name,time,{heading},load\n" + "".join(rows))
    assert labels in (table.row_labels, len(table.row_labels)) and table.values.shape[1] == 20


@pytest.mark.parametrize(("stray", "label"), [("web,{},7,8080", "8080"), ("db,{},7,80", "80 db")])
def test_a_series_of_one_row_does_not_turn_a_numeric_tag_into_a_field(read, stray, label):
    rows = [
        f"web,{TIMES[0] + 300 * slot + 7 * n}000000000,{1000 * n + slot},{port}"
        for slot in range(20)
        for n, port in enumerate((80, 443))
    ]
    table = read("\n".join(["name,time,hits,port", *rows, stray.format(f"{TIMES[0] + 14}000000000")]))
    assert_array_equal(table.values[:2], [range(20), range(1000, 1020)])
    assert table.row_labels[2:] == (label,)


def test_sadf_after_a_restart(read):
    text = "box;-1;2023-11-14 22:10:00 UTC;LINUX-RESTART\t(4 CPU)\n# hostname;interval;timestamp;IFACE;rxkB/s;txkB/s\n"
    text += each(lambda h, t, v: f"box;300;{iso(t).replace('T', ' ').replace('Z', ' UTC')};{h};{v};0.5")
    with pytest.raises(InputError, match=r"data\.long_columns.*'rxkB/s'"):
        read(text)
    table = read(text, long_columns=("timestamp", "IFACE", "rxkB/s"))
    assert_array_equal(table.values, VALUES)
    assert (table.row_labels, table.column_labels) == (HOSTS, LABELS)


def test_a_line_on_its_own():
    point = parse_line(r'my\ cpu,a\,b=c\=d\ e i=-3i,u=4u,f=1e3,b=T,s="x \" y,z=1",k\ 2=.5', "here")
    assert point.tags == {"_measurement": "my cpu", "a,b": "c=d e"}
    assert point.fields == {"i": -3, "u": 4, "f": 1000, "b": 1, "s": None, "k 2": 0.5}
    assert point.micros is None and parse_line("# remark", "here") is None


@pytest.mark.parametrize(
    ("tags", "labels"),
    [
        ([{"job": "n", "host": "a"}, {"job": "n", "host": "b"}], ["a", "b"]),
        (
            [
                {"id": "1", "rack": "x", "if": "eth0"},
                {"id": "2", "rack": "y", "if": "eth1"},
                {"id": "3", "rack": "y", "if": "lo"},
            ],
            ["eth0", "eth1", "lo"],
        ),
        ([{"name": n, "host": h} for h in "ab" for n in ("in", "out")], ["a in", "a out", "b in", "b out"]),
        ([{"dst": "b", "src": "a"}, {"dst": "a", "src": "b"}], ["a-b", "b-a"]),
        ([{"a": "x"}, {"b": "x"}, {}], ["a=x", "b=x", "(no tags)"]),
        ([{"host": "a", "name": "load"}], ["load"]),
    ],
)
def test_labels_have_only_the_tags_that_tell_series_apart(tags, labels):
    assert short_labels(tags, ["name"])[0] == labels


def test_parquet(read):
    pytest.importorskip("pyarrow")
    for frame in (FRAME, FRAME.reset_index(), FRAME.reset_index().melt("time", var_name="host")):
        table = read(frame.to_parquet())
        assert_array_equal(table.values, VALUES)
        assert (table.row_labels, table.column_labels) == (HOSTS, LABELS)


@pytest.fixture
def matlab(tmp_path):
    h5py = pytest.importorskip("h5py")
    routing = sparse.csc_array(np.eye(2, 4))
    with h5py.File(tmp_path / "both.mat", "w", userblock_size=512) as file:
        file.create_dataset("Y", data=VALUES.T).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("title", data=np.ones((5, 1), np.uint16)).attrs["MATLAB_class"] = np.bytes_("char")
        group = file.create_group("R")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(2))
        group.update(data=routing.data, ir=routing.indices.astype(np.uint64), jc=routing.indptr.astype(np.uint64))
    with (tmp_path / "both.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return tmp_path / "both.mat"


def test_matlab_7_3(read, matlab):
    assert list_variables(matlab) == {"R": (2, 4), "Y": (2, 3)}
    assert_array_equal(read(matlab.read_bytes(), variable="Y").values, VALUES)
    assert_array_equal(read(matlab.read_bytes(), variable="R").values.toarray(), np.eye(2, 4))


@pytest.mark.parametrize(
    ("module", "start"), [("pyarrow.parquet", b"PAR1\x15"), ("h5py", b"MATLAB 7.3".ljust(124) + b"\0\2IM")]
)
def test_an_absent_extra_is_named(read, monkeypatch, module, start):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"pip install 'rankmesh\[formats\]'"):
        read(start + bytes(30))
