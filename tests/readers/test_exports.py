"""One small table as each monitoring system exports it, and in each container."""

import bz2
import gzip
import io
import json
import lzma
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
from readers.tables.arrays import list_variables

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
