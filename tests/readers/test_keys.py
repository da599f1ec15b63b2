"""Which columns tell series apart, where the headings do not say."""

import numpy as np
import pandas as pd
import pytest

from readers.errors import InputError
from readers.formats import read_table

VALUES = np.random.default_rng(0).random((4, 40)).round(4)
START = 1_748_822_400


def read(tmp_path, header, line, series=4):
    """`line` is formatted with the series' two halves `a` and `b`, its number `i`, the slot `j`, times and a value."""
    lines = [
        line.format(
            i=i,
            a=i // 2,
            b=i % 2,
            j=j,
            unix=(unix := START + 300 * j),
            iso=pd.Timestamp(unix, unit="s"),
            y=VALUES[i, j],
        )
        for j in range(40)
        for i in range(series)
    ]
    (tmp_path / "table.csv").write_text("\n".join([header, *lines]))
    return read_table(tmp_path / "table.csv")


@pytest.mark.parametrize(
    ("header", "line", "last"),
    [
        ("time,host,iface,value", "{iso},h{a},eth{b},{y}", "h1 eth1"),
        ("time,src,dst,rtt", "{iso},h{a},g{b},{y}", "h1-g1"),
        ("name,time,host,core,usage", "cpu,{unix}000000000,h{a},{b},{y}", "h1 1"),
        ("name,time,host,load1,uptime_format", "system,{unix}000000000,h{i},{y},{i} days {j} min", "h3"),
        (",result,table,_time,_measurement,cpu,usage", ",_result,{i},{iso},cpu,{i},{y}", "3"),
        (",result,table,_time,_value,_field,host", ",r{b},{a},{iso},{y},usage,h{a}", "r1 h1"),
    ],
)
def test_series_are_told_apart_by_the_columns_that_it_takes(tmp_path, header, line, last):
    table = read(tmp_path, header, line)
    np.testing.assert_array_equal(table.values, VALUES)
    assert table.row_labels[-1] == last


def test_a_numeric_tag_that_only_some_hosts_need(tmp_path):
    table = read(tmp_path, "name,time,host,core,usage", "cpu,{unix}000000000,h{a},{b},{y}", series=3)
    assert table.row_labels == ("h0 0", "h0 1", "h1 0")


def test_series_that_nothing_tells_apart_are_refused(tmp_path):
    with pytest.raises(InputError, match="120 readings whose series has another value"):
        read(tmp_path, ",result,table,_time,_value,_field", ",r,{i},{iso},{y},usage")


def test_the_history_of_one_item(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, "itemid,clock,value,ns", "23660,{unix},{y},0", 1).values, VALUES[:1])


def test_ratings_that_are_given_twice_are_named(tmp_path):
    lines = [f"{user},{(3 * user + k) % 11},{1 + user * k % 5}" for user in range(14) for k in range(6)]
    (tmp_path / "ratings.csv").write_text("\n".join(["userId,movieId,rating", *lines, *lines[:5]]))
    with pytest.raises(InputError, match="already has a value"):
        read_table(tmp_path / "ratings.csv")


def test_a_few_repeats_do_not_turn_bare_triples_into_readings(tmp_path):
    random = np.random.default_rng(0)
    lines = [f"{user},{item},{random.integers(1, 6)}" for user in range(100) for item in random.choice(30, 8, False)]
    (tmp_path / "ratings.csv").write_text("\n".join(random.permutation(lines + lines[:20])))
    with pytest.raises(InputError, match=r"data\.layout"):
        read_table(tmp_path / "ratings.csv")


@pytest.mark.parametrize(("drift", "late"), [(0.1, 1), (0, 40)])
def test_polls_that_drift_or_are_very_late_share_a_grid(tmp_path, drift, late):
    random = np.random.default_rng(0)
    polls = [(START + int((60 + drift * i) * j) + random.integers(late), i) for j in range(120) for i in range(12)]
    lines = (f"{pd.Timestamp(time, unit='s')},h{i},1.5" for time, i in polls)
    (tmp_path / "polls.csv").write_text("\n".join(["time,host,value", *lines]))
    table = read_table(tmp_path / "polls.csv")
    assert table.values.shape[1] <= 123 and np.count_nonzero(table.values == 1.5) == 12 * 120
