import numpy as np
import pandas as pd
import pytest

from tests.monitoring import SPIKES, assert_lists, dated, named, ring, sensors, solve, spans


@pytest.mark.parametrize("seed", range(12))
def test_noise_gives_an_empty_list(seed):
    random = np.random.default_rng(seed)
    rows, columns = random.choice([4, 12, 40]), random.choice([40, 96, 300])
    rough = random.standard_normal((rows, 2)) @ random.standard_normal((2, columns))
    Y = sensors(rows, columns, seed, {}) + rough * (seed % 2)
    Y[random.random(Y.shape) < 0.1 * (seed % 3 == 0)] = np.nan
    assert solve("rpca", dated(Y), agents=1).incidents().empty


def test_a_quick_curve_is_no_incident_near_the_tables_ends():
    random = np.random.default_rng(0)
    curves = np.sin(2 * np.pi * (np.outer([1, 2, 3], np.arange(288) / 96) + random.random((3, 1))))
    Y = random.standard_normal((30, 3)) @ curves + random.normal(0, 0.03, (30, 288))
    assert solve("rpca", Y, agents=1).incidents().empty


@pytest.mark.parametrize("form", [np.asarray, dated])
def test_spikes_under_factors_that_time_does_not_explain(form):
    random = np.random.default_rng(0)
    Y = sensors(20) + 5 * random.standard_normal((20, 2)) @ random.standard_normal((2, 96))
    assert_lists(solve("rpca", form(Y)))


@pytest.mark.parametrize(
    ("start", "end"), [(40, 42), (40, 47), (40, 49), (30, 69), (60, 95), (88, 95), (95, 95), (0, 0)]
)
@pytest.mark.parametrize("size", [2.0, -2.0])
def test_an_event_is_one_incident_of_about_its_size_and_length(start, end, size):
    Y = sensors(spikes={})
    Y[5, start : end + 1] += size
    (one,) = solve("rpca", dated(Y), agents=1).incident_records
    assert (one["flow"], one["start"], one["end"]) == (5, start, end) and 0.7 < one["size"] / size < 1.3


def test_a_spike_within_a_shift_is_listed_too():
    Y = sensors(spikes={(5, 70): 3.0})
    Y[5, 40:] += 4
    assert spans(solve("rpca", dated(Y))) == [(5, 40, 95), (5, 70, 70)]


@pytest.mark.parametrize(("value", "kind"), [(85.0, "stuck"), (None, "stuck"), (0.0, "outage")])
def test_a_stuck_sensor_and_an_outage(value, kind):
    Y = sensors()
    usual, Y[5, 30:85] = Y[5].copy(), Y[5, 30] if value is None else value
    result = solve("rpca", dated(Y))
    assert spans(result) == sorted([(5, 30, 84), *((row, slot, slot) for row, slot in SPIKES)])
    (one,) = (one for one in result.incident_records if one["flow"] == 5)
    assert one["kind"] == kind
    assert value is None or one["size"] == pytest.approx((Y[5] - usual)[one["peak"]], rel=0.15)


def test_a_coarse_resolution_is_neither_stuck_nor_spiking():
    assert solve("rpca", dated(sensors(spikes={}, noise=0.05).round())).incidents().empty


def test_a_nightly_job_is_a_habit():
    Y = sensors(6, 96 * 6, spikes={(3, 300): 3.0})
    Y[1, 10::96] += 3
    assert spans(solve("rpca", dated(Y))) == [(3, 300, 300)]
    assert len(spans(solve("rpca", dated(Y), {"answer.period": "none"}))) == 7


def test_flows_are_found_through_gaps_and_a_lasting_drop_too():
    loads, routing = ring(changes=[(("a-c", 20), 250.0), (("d-a", slice(40, 70)), -200.0)])
    gaps = np.random.default_rng(0).random(loads.shape) < 0.08
    gaps[[20, 39, 40, 69, 70]] = False
    result = solve("anomalies", loads.mask(gaps), routing=routing)
    assert {("a-c", 20, 20), ("d-a", 40, 69)} <= set(named(result))
    assert list(result.incidents().query("score > 5.5")["flow"]) == ["a-c", "d-a"]
    np.testing.assert_allclose(result.incidents().set_index("flow")["size"][["a-c", "d-a"]], [250, -200], rtol=0.15)


@pytest.mark.parametrize("size", [-250.0, 3e3, 3e4])
def test_a_large_lasting_move_of_a_flow_is_one_incident(size):
    loads, routing = ring(192, changes=[(("d-a", slice(80, 120)), size)])
    result = solve("anomalies", loads, routing=routing)
    assert named(result) == [("d-a", 80, 119)] and result.incident_records[0]["size"] == pytest.approx(size, rel=0.1)


@pytest.mark.parametrize("length", [3, 12, 40])
@pytest.mark.parametrize("hole", ["one row", "all rows", "absent times"])
def test_a_long_gap_is_an_incident_only_if_the_others_were_read(hole, length):
    data = dated(sensors(columns=192))
    data.iloc[110 : 110 + length, 3 if hole == "one row" else slice(None)] = np.nan
    result, silent = (
        solve("rpca", data.dropna() if hole == "absent times" else data, agents=1),
        [(3, 110, 109 + length)],
    )
    assert spans(result) == sorted(
        [(row, slot, slot) for row, slot in SPIKES] + silent * (hole == "one row" and length > 3)
    )


def test_a_shift_within_a_shift_is_listed_too():
    Y, (start, end, size) = sensors(columns=250, spikes={}), (90, 120, 3.0)
    Y[2, 60:150] += 3
    Y[2, start:end] += size
    assert spans(solve("rpca", dated(Y), agents=1)) == [(2, 60, 149), (2, start, end - 1)]


@pytest.mark.parametrize(("rows", "start", "end"), [(range(12), 100, 120), (range(6), 100, 120), ([2], 100, 140)])
def test_outages_of_all_rows_and_of_ten_hours(rows, start, end):
    Y = sensors(columns=288, spikes={})
    Y[rows, start:end] = 0
    result = solve("rpca", dated(Y))
    assert spans(result) == [(row, start, end - 1) for row in rows]
    assert (result.incidents()["kind"] == "outage").all() and len(result.episodes()) == 1


def daytime(days):
    hours = np.arange(96 * days) % 96 / 4
    return 1.0 * ((hours >= 8) & (hours < 18))


@pytest.mark.parametrize("kind", ["three working days", "no dates", "rare counts", "small counts"])
def test_ordinary_series_list_only_their_spike(kind):
    random = np.random.default_rng(0)
    if kind.endswith("counts"):
        Y = 1.0 * random.poisson(0.1 if kind == "rare counts" else 0.6, (8, 480))
    else:
        Y = random.uniform(10, 30, (8, 1)) * daytime(5 if kind == "no dates" else 3)
        Y += random.normal(100, 1, Y.shape)
    Y[3, 150] += 40
    assert spans(solve("rpca", Y if kind == "no dates" else dated(Y), agents=1)) == [(3, 150, 150)]


def test_flows_that_explain_it_as_well_are_named():
    loads, routing = ring(changes={("a-c", 20): 250.0, ("e-b", 55): 250.0})
    routing["twin"], loads.loc[loads.index[55], "e-a"] = routing["a-c"], np.nan
    incidents = solve("anomalies", loads, routing=routing).incidents().sort_values("peak")
    assert [{one.flow, *one.alternatives} for one in incidents.itertuples()] == [{"a-c", "twin"}, {"e-b", "a-b"}]


def test_the_threshold_moves_the_end_of_the_list():
    data = dated(sensors(spikes={(2, 19): 1.0, (7, 48): 3.0}))
    lengths = [len(solve("rpca", data, {"answer.threshold": value}).incidents()) for value in (3, "auto", 8, 1e3)]
    assert lengths[0] > 2 and lengths[1:] == [2, 1, 0]


def test_the_files_and_the_frames_agree(tmp_path):
    data = dated(sensors(), ["=1+1", "b", "-c,\n", *"defghijkl"])
    data.iloc[5] = np.nan
    result = solve("rpca", data, out=tmp_path)
    listed, scores = pd.read_csv(tmp_path / "incidents.csv"), pd.read_csv(tmp_path / "scores.csv")
    assert set(listed["flow"]) == {"'-c,", "h", "k"} and listed["score"].is_monotonic_decreasing
    assert list(pd.to_datetime(listed["peak"])) == list(result.incidents()["peak"])
    np.testing.assert_allclose(scores["score"], result.scores(), rtol=1e-4)
    assert np.isnan(scores["score"][5]) and set(scores["score"].nlargest(3).index) == {19, 48, 76}


@pytest.mark.parametrize("shape", [(1, 1), (5, 1), (1, 2), (3, 3), (2, 7)])
@pytest.mark.parametrize("level", [0.0, 1.0])
def test_tiny_and_constant_tables_list_nothing(shape, level):
    assert solve("rpca", np.full(shape, level), agents=1).incident_records == []
