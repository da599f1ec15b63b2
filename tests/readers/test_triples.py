"""Ids that are numbers, routing as lines, units in cells, and labels that look alike."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from readers.errors import InputError
from readers.formats import table_from_object
from readers.table import ReadOptions
from readers.tables import long
from scenarios.building import dataset_from_objects
from scenarios.schema import scenario_from_dict

RANDOM = np.random.default_rng(0)
RATINGS = np.where(RANDOM.random((15, 12)) < 0.6, RANDOM.integers(1, 6, (15, 12)), np.nan)
ROUTING = {"prefix": "data.routing_"}


def triples(values, headings, names=lambda ids: ids + 1):
    rows, columns = np.nonzero(~np.isnan(values))
    frame = pd.DataFrame({0: names(rows), 1: names(columns), 2: values[rows, columns]})
    return frame.set_axis(headings, axis=1).sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "headings", ["userId movieId rating", "user item score", "row col value", "customer_id sku_id n"]
)
@pytest.mark.parametrize("dated", [False, True])
def test_ratings(read, headings, dated):
    frame = triples(RATINGS, headings.split())
    frame = frame.assign(timestamp=1_500_000_000 + 977 * frame.index) if dated else frame
    for table in (read(frame.to_csv(index=False)), read(frame.to_csv()), table_from_object(frame)):
        assert_array_equal(table.values, RATINGS)
        assert (table.row_labels[:2], table.corner, table.seconds) == (("1", "2"), headings.split()[0], None)


@pytest.mark.parametrize("headings", ["src dst rtt", "host_a host_b latency", "host host ms"])
@pytest.mark.parametrize("names", [lambda ids: ids + 100, lambda ids: [f"h{i:02}" for i in ids]])
def test_hosts_against_hosts_make_a_square(read, headings, names):
    delays = np.random.default_rng(1).uniform(1, 90, (8, 8)).round(2)
    delays[np.tril_indices(8)] = np.nan
    table = read(triples(delays, headings.split(), names).to_csv(index=False))
    order = np.argsort(table.row_labels)
    assert table.row_labels == table.column_labels
    assert_array_equal(table.values[order][:, order], delays)


@pytest.mark.parametrize("header", [False, True])
def test_triples_without_telling_headings_are_asked_about(read, header):
    text = triples(RATINGS, ["p", "q", "r"]).to_csv(index=False, header=header)
    with pytest.raises(InputError, match=r"set data\.layout to 'long'"):
        read(text)
    assert read(text, layout="wide").values.shape[1] == 3
    assert sorted(read(text, layout="long").values.shape) == [12, 15]


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize(
    "headings", ["a b c", "user system idle", "time user system", "time rx tx", "time client value"]
)
def test_small_counts_stay_readings(read, headings, seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        random.poisson(random.choice([1, 10, 100]), (random.choice([20, 100]), 3)), columns=headings.split()
    )
    frame = frame.assign(time=pd.date_range("2024-01-01", periods=len(frame))) if "time" in frame else frame
    table = read(frame.to_csv(index=False), as_a_feed=headings != "time client value")
    assert table.values.size == frame.drop(columns="time", errors="ignore").size


@pytest.mark.parametrize("headings", ["itemid clock value", "itemid clock value ns", "meter timestamp kwh", ""])
@pytest.mark.parametrize("late", [0, 7])
def test_items_and_clocks(read, headings, late):
    values = np.random.default_rng(2).normal(size=(4, 20)).round(3)
    item, slot = np.indices(values.shape).reshape(2, -1)
    frame = pd.DataFrame({0: 23000 + item, 1: 1_700_000_100 + 300 * slot + late * item, 2: values.ravel(), 3: 10**8})
    text = frame.iloc[:, : len(headings.split()) or 3].to_csv(index=False, header=headings.split() or False)
    if late and not headings:
        with pytest.raises(InputError, match=r"data\.layout"):
            read(text)
    table = read(
        text, as_a_feed=bool(late) or headings == "itemid clock value", layout="long" if late and not headings else None
    )
    assert_array_equal(table.values, values)
    assert table.row_labels[0] == "23000"
    assert_array_equal(table.seconds, 300 * np.arange(20))


@pytest.mark.parametrize("heading", ["room", "sensor", "meter_id"])
def test_polls_in_any_order_at_times_that_never_repeat(read, heading):
    random, values = np.random.default_rng(3), np.arange(150.0).reshape(5, 30) / 7
    seconds = 300 * np.arange(30) + random.permuted(np.tile(np.arange(5), (30, 1)), axis=1).T
    names = np.repeat(range(5) if "id" in heading else list("abcde"), 30)
    frame = pd.DataFrame({"time": pd.to_datetime(1_700_000_100 + seconds.ravel(), unit="s"), heading: names})
    frame = frame.assign(heat=values.ravel()).sort_values("time")
    table = read(frame.to_csv(index=False))
    assert_array_equal(table.values[np.argsort(table.row_labels)], values)
    with pytest.raises(InputError, match=r"data\.long_columns"):
        read(frame.assign(damp=1.5).to_csv(index=False))


def test_a_word_among_the_clocks_is_refused(read):
    with pytest.raises(InputError, match="line 2: 's' stands among times"):
        read("itemid,clock,value\n7,s,-\n" + "".join(f"{7 + i % 2},{1_700_000_000 + i // 2},1\n" for i in range(8)))


@pytest.mark.parametrize(
    "text",
    [
        "link,flow,fraction\na-b,a-b,1\na-b,a-c,0.5\nb-c,a-c,0.5\n",
        "Fraction;Flow;Link\n1;a-b;a-b\n0,5;a-c;a-b\n0,5;a-c;b-c\n",
        "a-b a-b 1\na-b a-c 0.5\nb-c a-c 0.5\n",
        "# link flow i j share\na-b a-b 1 1 1\na-b a-c 1 2 0.5\nb-c a-c 2 2 0.5\n",
    ],
)
def test_routing_as_lines(read, text):
    table = read(text, **ROUTING)
    assert_array_equal(table.values.toarray(), [[1, 0.5], [0, 0.5]])
    assert (table.row_labels, table.column_labels) == (("a-b", "b-c"), ("a-b", "a-c"))


def test_routing_lines_of_other_kinds(read):
    frame = pd.DataFrame({"link": [2, 1, 1], "flow": [10, 10, 9]})
    assert_array_equal(table_from_object(frame, ReadOptions(**ROUTING)).values.toarray(), [[1, 1], [0, 1]])
    text = triples(RATINGS / 5, range(3)).to_csv(index=False, header=False)
    with pytest.raises(InputError, match=r"data\.routing_layout"):
        read(text, **ROUTING)
    assert_array_equal(read(text, layout="long", **ROUTING).values.toarray(), np.nan_to_num(RATINGS / 5))
    with pytest.raises(InputError, match=r"line 3: 'a' at 'f' already has a value \(line 2\)"):
        read("link,flow,fraction\na,f,1\na,f,1\n", **ROUTING)


@pytest.mark.parametrize(
    ("cells", "values", "unit"),
    [
        ("980 kb/s|1.2 Mb/s|0 b/s", [980e3, 1.2e6, 0], "b/s"),
        ("512 B|1.5 KiB|2 GiB", [512, 1536, 2**31], "B"),
        ("900 µs|12 ms|1.5 mins", [9e-4, 0.012, 90], "s"),
        ("2 hours|1 day|", [7200, 86400, np.nan], "s"),
        ("5%|12.5%|0", [5, 12.5, 0], "%"),
        ("950|1.2 K|3 Mil", [950, 1200, 3e6], "plain numbers"),
        ("950 req/s|1.2K req/s|1.1B req/s", [950, 1200, 1.1e9], "req/s"),
        ("-3.5 °C|0.5 °C|2 °C", [-3.5, 0.5, 2], "°C"),
        ("1,5 kW|900 W|250 mW", [1500, 900, 0.25], "W"),
        ("$900|$1.2K|-$5", [900, 1200, -5], "$"),
    ],
)
def test_units(read, cells, values, unit):
    frame = pd.DataFrame({"x": cells.split("|")}, pd.date_range("2024-01-01", periods=3, name="Time"))
    frame["y"] = frame["x"]
    long = frame.reset_index().melt("Time", var_name="host")
    for table in (
        *(read(f.to_csv()) for f in (frame, frame.T)),
        read(long.to_csv(index=False)),
        table_from_object(frame),
    ):
        assert_allclose(table.values, [values, values])
        assert f"units converted to {unit}" in table.note


def test_each_series_has_one_kind_of_unit(read):
    text = "time,a,b\n2024-01-01,1 kB,5 ms\n2024-01-02,2 MB,1 s\n"
    assert "units converted to B ('a') and s ('b')" in read(text).note
    with pytest.raises(InputError, match=r"line 3, column 2: the value has 'b', but its series began with 'B'"):
        read(text.replace("MB", "Mb"))
    with pytest.raises(InputError, match="'1 kB' is not a number"):
        read(text, units=False)


def test_labels_that_look_like_quantities_stay_labels(read):
    assert read("time,band,value\n1,2.4 GHz,3\n1,5 GHz,4\n").row_labels == ("2.4 GHz", "5 GHz")


@pytest.mark.parametrize("other", ["WEB1.lan", "web1.lan.", "\uff57eb1.lan"])
def test_labels_that_look_alike_get_a_warning(read, other):
    for text in (f"time,host,value\n1,web1.lan,1\n2,{other},2\n", f"time,web1.lan,{other}\n2024-01-01,1,2\n"):
        table = read(text)
        assert table.row_labels == ("web1.lan", other)
        assert f"'web1.lan' and {other!r}" in table.warnings[0]
    assert read("time,web1,web2\n2024-01-01,1,2\n").warnings == ()


def test_many_ids_stay_sparse(write, tmp_path):
    random = np.random.default_rng(0)
    users, items = random.integers(10**6, size=(2, 6000))
    frame = pd.DataFrame({"userId": users, "movieId": items, "rating": random.integers(0, 6, 6000)})
    path = write(frame.to_csv(index=False))
    dataset = dataset_from_objects(scenario_from_dict({"problem": "completion"}, tmp_path), path)
    stored = dataset.Y.tocoo()
    found = zip(
        np.take(dataset.row_labels, stored.row), np.take(dataset.column_labels, stored.col), stored.data, strict=True
    )
    assert {(int(user), int(item), rating) for user, item, rating in found} == set(frame.itertuples(index=False))


def test_a_pair_that_sparse_triples_lack_is_never_a_zero(write, tmp_path, monkeypatch):
    monkeypatch.setattr(long, "_MOST_DENSE_PAIRS", 0)
    path = write("userId,movieId,rating\n1,1,0\n1,2,4\n2,1,5\n")
    dataset = dataset_from_objects(scenario_from_dict({"problem": "rpca"}, tmp_path), path)
    assert_array_equal(dataset.Y, [[0, 4], [5, np.nan]])
