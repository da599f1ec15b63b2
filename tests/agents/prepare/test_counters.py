import numpy as np
import pandas as pd
import pytest

from agents.prepare.counters import Increments
from tests.monitoring import FLOW_SPIKES, dated, ring, sensors, solve

TIMES = 900.0 * np.arange(96)


def counted(rates, start, top=2.0**64):
    return (start + np.cumsum(np.round(rates * 900), axis=0)) % top


@pytest.mark.parametrize(
    ("per_unit", "top"), [(1e3, 2.0**64), (1e2, 2.0**32), (2e3, 2.0**32)], ids=["64", "32", "fast"]
)
def test_counters_become_rates_and_a_reset_is_no_incident(per_unit, top):
    loads, routing = ring()
    counters = counted(loads * per_unit, 3e9, top)
    counters.iloc[40:, 3] = counted(loads.iloc[40:, 3] * per_unit, -0.6 * 900 * per_unit * loads.iloc[40, 3], top)
    result = solve("anomalies", counters, routing=routing)
    assert "10 counters into rates per second" in result.summary["prepared"]["data.counters"]
    # Where a spike meets a wrap, it cannot be told from a reset. That link then has a gap, and a shorter flow fits too.
    incidents = result.incidents().sort_values("peak")
    for one, (flow, slot) in zip(incidents.itertuples(), FLOW_SPIKES, strict=True):
        assert flow in (one.flow, *one.alternatives) and one.start == one.end == loads.index[slot]
    np.testing.assert_allclose(result.incidents()["size"], 250 * per_unit, rtol=0.1)
    rates = result.dataset.Y
    assert np.isnan(rates[:, 0]).all() and np.isnan(rates[3, 40]) and np.isnan(rates[:, 1:]).mean() < 0.01
    np.testing.assert_allclose(rates[~np.isnan(rates)], (loads.T * per_unit).to_numpy()[~np.isnan(rates)], rtol=1e-4)
    np.testing.assert_allclose(result.table().iloc[0], loads.iloc[0] * per_unit, rtol=0.1)


def test_rates_go_by_the_real_time_between_polls():
    random = np.random.default_rng(0)
    polls = [
        (pd.Timestamp("2025-03-03") + pd.Timedelta(seconds=second), f"link{n}", 10**9 + 1000 * (n + 1) * second)
        for n in range(4)
        for second in (60 * np.delete(np.arange(60), [20, 21]) + random.integers(0, 8, 58)).tolist()
    ]
    rates = solve("rpca", pd.DataFrame(polls, columns=["time", "link", "value"])).dataset.Y
    np.testing.assert_allclose(rates[:, 1:], np.outer([1000, 2000, 3000, 4000], np.ones(57)))


def test_missed_polls_and_polls_stored_as_zero_are_gaps():
    row = 1e9 + 900 * 50.0 * np.arange(96)
    row[30], row[60:62] = np.nan, 0
    steps = Increments.of(row)
    rates, wraps, resets = steps.rates(TIMES)
    assert steps.must_count(dated=True) and (wraps, resets) == (0, 0)
    assert np.flatnonzero(np.isnan(rates)).tolist() == [0, 30, 31, 60, 61, 62] and np.nanmax(rates) == 50


@pytest.mark.parametrize(
    ("slot", "value", "gaps"), [(30, -1, [30, 31]), (30, -9999, [30, 31]), (30, 2**32 - 1, [30, 31]), (0, 0, [1])]
)
def test_a_failed_poll_of_a_counter_is_a_gap(slot, value, gaps):
    row = 1e12 + 900 * 50.0 * np.arange(96)
    row[slot] = value
    rates, wraps, resets = (steps := Increments.of(row)).rates(TIMES)
    assert steps.must_count(dated=True) and (wraps, resets, np.nanmax(rates)) == (0, 0, 50)
    assert np.flatnonzero(np.isnan(rates)).tolist() == [0, *gaps]


@pytest.mark.parametrize("signed", [False, True])
def test_every_ordinary_wrap_is_kept(signed):
    rates = 1e5 * sensors(20, spikes={}).round(2)
    for row in rates:
        found = Increments.of((counted(row, 2.0**31 * signed, 2.0**32)) - 2.0**31 * signed).rates(TIMES)[0]
        np.testing.assert_allclose(found[1:], row[1:])


@pytest.mark.parametrize("scrape", [1350, 1800, 2700])
def test_a_counter_that_is_read_faster_than_it_is_updated(scrape):
    rates = Increments.of(1e9 + 50.0 * (TIMES // scrape * scrape)).rates(TIMES)[0]
    np.testing.assert_allclose(rates[~np.isnan(rates)], 50, rtol=0.02)


def test_a_state_among_counters_keeps_its_zeros():
    Y = counted(sensors(6, spikes={}).T * 1e3, 1e12).T
    Y[0] = np.arange(96) // 3 != 10
    np.testing.assert_array_equal(solve("rpca", dated(Y)).dataset.Y[0], Y[0])


def test_flows_are_prepared_before_they_are_summed():
    routing, flows = ring()[1], 1e3 * sensors(20, spikes={}).round(2)
    counters = dated(counted(flows.T, 4e9, 2.0**32).T, list(routing))
    loads = solve("anomalies", counters, {"data.rows": "flows"}, routing=routing).dataset.Y
    np.testing.assert_allclose(loads[:, 1:], (routing.to_numpy() @ flows)[:, 1:])
    flows[3, ::9] = -9999
    loads = solve("anomalies", dated(flows, list(routing)), {"data.rows": "flows"}, routing=routing).dataset.Y
    assert np.nanmin(loads) > 0 and np.isnan(loads).sum() == 11 * routing.iloc[:, 3].sum()


def test_uneven_times_without_a_unit_are_named():
    data = pd.DataFrame(sensors().T, pd.Index(np.delete(300 * np.arange(98), [20, 21]), name="time"))
    assert any("time (s)" in warning for warning in solve("rpca", data).summary["warnings"])
    assert solve("rpca", data.rename_axis("time (s)")).summary["warnings"] == []


def test_a_spike_in_the_poll_of_a_wrap_is_kept():
    rates = np.where(np.arange(96) == 10, 1.5e6, 1e5)
    found, wraps, resets = Increments.of(counted(rates, 2.0**32 - 9.5e8, 2.0**32)).rates(TIMES)
    assert (found[10], resets) == (1.5e6, 0) and wraps


def test_gauges_beside_counters_stay_gauges_and_an_idle_counter_is_zero():
    Y = sensors(6, spikes={})
    Y[:3], Y[3] = counted(Y[:3].T * 1e3, 1e12).T, 7e11
    readings = solve("rpca", dated(Y)).dataset.Y
    np.testing.assert_array_equal(readings[4:], Y[4:])
    assert (readings[3, 1:] == 0).all() and np.nanmax(readings[:3]) < 3e4


@pytest.mark.parametrize(
    "row",
    [
        sensors(1, spikes={})[0],
        3e9 + 1e9 * np.sin(np.arange(96) / 15).round(6),
        np.where(np.arange(96) % 9 == 4, 5e5, 0.0),
        100.0 + np.arange(96) % 30,
        np.repeat([5.0, 9.0], 48),
    ],
    ids=["sensor", "large gauge", "bursts", "sawtooth", "one step"],
)
def test_what_is_no_counter(row):
    assert not Increments.of(row).must_count(dated=True)


def test_a_rising_table_without_dates_is_left_alone_unless_asked():
    Y = np.outer(np.arange(1.0, 13), np.arange(1.0, 41))
    assert "data.counters" not in solve("rpca", Y).summary["prepared"]
    np.testing.assert_allclose(solve("rpca", Y, {"data.counters": True}).dataset.Y[:, 1:], Y[:, :1] * np.ones(39))


@pytest.mark.parametrize(("floor", "counts"), [(200, False), (10, True)])
def test_a_sawtooth_that_falls_to_a_floor_is_a_gauge(floor, counts):
    row = floor + np.arange(500) % 23 * 30 + np.random.default_rng(0).uniform(0, 5, 500)
    assert Increments.of(row).must_count(dated=True) == counts
