"""What a watch raises, and when."""

import numpy as np
import pytest

from agents.watch.subspace import LAMBDA, Fit, Subspace
from tests.monitoring import dated, ring, ring_flows, sensors
from tests.rankmesh.watching.support import assert_each_once, scores, table, watched


@pytest.fixture(scope="module")
def eventful(tmp_path_factory):
    Y = sensors(columns=260, spikes={(2, 59): 3.0, (7, 78): -1.5, (1, 230): 1e19})
    Y[4, 100:] += 2
    Y[5, 120:125] += 2
    Y[6, 140:160], Y[8, 170:190], Y[9, 195:215], Y[:, 240:246] = 0, Y[8, 170], np.nan, np.nan
    folder = tmp_path_factory.mktemp("eventful")
    return dated(Y), watched("rpca", dated(Y), out=folder), folder


def test_each_kind_of_incident_is_raised_in_its_own_slot_and_nothing_else(eventful):
    _, result, folder = eventful
    assert result.spans == [
        *(("s2", 59, 59), ("s7", 78, 78), ("s4", 100, 108), ("s5", 120, 124)),
        *(("s6", 140, 159), ("s8", 175, 194), ("s9", 203, 222), ("s1", 230, 230)),
    ]
    rows = sorted(table(folder / "incidents.csv"), key=lambda row: int(row["id"]))
    assert [row["kind"] for row in rows] == ["spike", "drop", "shift", "spike", "outage", "stuck", "silent", "spike"]
    assert [row["state"] for row in rows] == ["closed", "closed", "settled", *["closed"] * 5]
    assert [float(rows[n]["size"]) for n in (0, 1, 2, 3, 7)] == pytest.approx([3, -1.5, 2, 2, 1e19], rel=0.25)
    assert_each_once(result.events)


def test_it_says_that_it_is_learning_and_scores_nothing_until_then(eventful):
    _, result, folder = eventful
    assert [(event["event"], event["slot"]) for event in result.named("learning", "watching")] == [
        ("learning", 0),
        ("watching", 48),
    ]
    assert np.flatnonzero(np.isnan(scores(folder))).tolist() == [*range(48), *range(240, 246)]
    assert np.argmax(scores(folder)[57:75]) + 57 == 59


def test_a_silent_row_is_reported(eventful):
    news = [(event["event"], event["slot"], len(event["rows"])) for event in eventful[1].named("silent", "back")]
    assert news == [("silent", 197, 1), ("back", 215, 1), ("silent", 242, 12), ("back", 246, 12)]


@pytest.mark.parametrize("slots", [61, 123])
def test_a_table_cut_short_gives_the_first_scores_of_the_whole(eventful, tmp_path, slots):
    frame, _, whole = eventful
    watched("rpca", frame[:slots], out=tmp_path)
    assert table(tmp_path / "scores.csv") == table(whole / "scores.csv")[:slots]


def test_neither_the_pace_nor_the_number_of_agents_changes_a_score(eventful, tmp_path):
    frame, result, whole = eventful
    paced = watched("rpca", frame[:130], {"watch.pace": 1, "network.agents": 2}, out=tmp_path)
    np.testing.assert_allclose(scores(tmp_path), scores(whole)[:130], rtol=1e-4)
    assert paced.spans == result.spans[:4]


def test_flows_are_named_from_counters_across_wraps_a_reset_and_a_failed_poll():
    loads, routing = ring(150, changes=[(("a-c", 70), 250.0), (("d-a", slice(100, 104)), -150.0)])
    counters = (loads * 90_000).round().cumsum() % 2**32
    assert (counters.diff() < 0).any().all()
    counters.iloc[120:, 3] = (counters.iloc[120:, 3] - counters.iloc[120, 3]) % 2**32
    counters.iloc[130, 2] = 0
    result = watched("anomalies", counters, routing=routing)
    assert result.spans == [("a-c", 70, 70), ("d-a", 100, 103)]
    assert result.incidents[0].size == pytest.approx(25_000, rel=0.1)
    assert any("10 counters" in event["text"] for event in result.named("note"))


def test_a_marker_is_a_gap():
    Y = sensors(columns=120, spikes={(3, 110): 3.0})
    Y[np.random.default_rng(1).random(Y.shape) < 0.02] = -999
    assert watched("rpca", dated(Y)).spans == [("s3", 110, 110)]


@pytest.mark.parametrize(("gap", "last", "seen_until"), [(3, 65, 65), (3, 58, 55)])
def test_after_a_gap_an_incident_is_open_only_if_its_row_is_still_off(gap, last, seen_until):
    Y = sensors(seed=2, spikes={(10, range(54, last + 1)): 3.0})
    Y[10, 56 : 56 + gap] = np.nan
    assert watched("rpca", Y, {"watch.settle": 24}).spans == [("10", 54, seen_until)]


def test_a_nightly_job_stops_being_raised_until_it_grows():
    Y = sensors(3, 96 * 5, spikes={})
    Y[1, 60::96] += [3, 3, 3, 3, 9]
    assert [slot for _, slot, _ in watched("rpca", dated(Y)).spans] == [60, 444]


@pytest.mark.parametrize("smooth", [True, False])
def test_a_small_spike_shows_under_large_factors_and_noise_raises_nothing(smooth):
    random = np.random.default_rng(3)
    factors = np.sin(np.outer([1, 2], np.arange(200)) / 15) if smooth else random.standard_normal((2, 200))
    Y = random.standard_normal((30, 2)) @ factors + random.normal(0, 0.03, (30, 200))
    Y[4, 170] += 0.45
    assert watched("rpca", Y).spans == [("4", 170, 170)]


def test_a_subspace_that_turns_between_two_lessons_is_followed_by_forgetting():
    random, angles = np.random.default_rng(0), np.clip(np.arange(380) - 200, 0, None) / 850
    before, after = random.standard_normal((2, 24, 1))
    Y = (before * np.cos(angles) + after * np.sin(angles)) * random.standard_normal(380)
    Y += random.normal(0, 0.02, Y.shape)
    quick, never = (watched("rpca", Y, {"watch.forgetting": beta}).spans for beta in (0.95, 0.99999))
    assert not quick and len(never) > 3


def test_tracking_is_weighted_least_squares():
    random, beta = np.random.default_rng(0), 0.9
    x, q, read = random.standard_normal((4, 30)), random.standard_normal((2, 30)), random.random((4, 30)) > 0.2
    subspace = Subspace(*np.ones((3, 4)), np.zeros((4, 2)), np.zeros((4, 2, 2)), np.zeros((4, 2)))
    for part in (slice(0, 7), slice(7, 30)):
        subspace.take(Fit(x[:, part], q[:, part], 1.0 * read[:, part], x[:, part]), beta)
    subspace.refit()
    for row in range(4):
        roots = np.sqrt(beta ** np.arange(read[row].sum())[::-1])
        system = np.vstack([(q[:, read[row]] * roots).T, np.sqrt(LAMBDA) * np.eye(2)])
        np.testing.assert_allclose(subspace.L[row], np.linalg.lstsq(system, [*x[row, read[row]] * roots, 0, 0])[0])


def test_a_change_of_routing_raises_nothing_and_the_new_paths_hold(tmp_path):
    loads, routing = ring(220, changes={})
    rerouted = routing.copy()
    rerouted["a-c"] = 1.0 * routing.index.isin(["a-e", "e-d", "d-c"])
    flow = ring_flows(220)[list(routing).index("a-c")] + 250 * (np.arange(220) == 200)
    loads.iloc[110:] += np.outer(flow[110:], rerouted["a-c"] - routing["a-c"])
    loads.iloc[200] += 250 * routing["a-c"]
    rerouted.iloc[::-1, ::-1].to_csv(tmp_path / "later.csv")
    change = {"start": str(loads.index[110]), "file": tmp_path / "later.csv"}
    result = watched("anomalies", loads, {"watch.routings": [change]}, routing=routing)
    assert result.spans == [("a-c", 200, 200)]
    assert [event["slot"] for event in result.named("rerouted")] == [110]
    assert len(watched("anomalies", loads[:120], routing=routing).spans) > 1


@pytest.mark.parametrize(
    "Y",
    [np.ones((3, 100)), np.zeros((1, 60)), np.ones((4, 1)), sensors(3, 100, spikes={}) * 1e-90, np.eye(3, 100) * 1e90],
    ids=["constant", "zero", "one slot", "tiny", "huge"],
)
def test_degenerate_tables_raise_nothing(Y):
    result = watched("rpca", Y)
    assert not result.spans and result.events[-1]["status"] == "finished"


def test_a_gap_of_years_is_skipped(tmp_path):
    frame = dated(sensors(columns=200, spikes={(3, 70): 3.0, (5, 190): 3.0}))
    frame.index = frame.index + np.timedelta64(3650, "D") * (np.arange(200) >= 96)
    result = watched("rpca", frame, {"watch.history": 200}, out=tmp_path)
    assert [flow for flow, _, _ in result.spans] == ["s3", "s5"] and len(scores(tmp_path)) == 200


def test_series_in_other_units_hide_no_incident():
    Y = sensors(columns=100, spikes={(1, 70): 3.0, (9, 80): 3.0}) * np.logspace(-6, 9, 12)[:, None]
    Y[5], Y[5, 90] = 0, 500
    assert watched("rpca", dated(Y)).spans == [("s1", 70, 70), ("s9", 80, 80), ("s5", 90, 90)]


@pytest.mark.parametrize("step", [1, 0.25])
def test_a_coarse_readings_first_steps_are_no_incidents(step):
    random = np.random.default_rng(0)
    warming = step * np.round(20 + 2 * np.sin(np.arange(200) / 90 + random.uniform(0, 6, (6, 1))))
    Y = np.vstack([warming, random.poisson(0.03, (4, 200)), np.cumsum(random.poisson(0.03, (2, 200)), axis=1) + 10**6])
    Y[2, 150] += 8 * step
    assert watched("rpca", dated(Y, every="5min")).spans == [("s2", 150, 150)]


def test_a_flow_is_named_from_small_counts():
    routing, random = ring()[1], np.random.default_rng(0)
    flows = random.poisson(0.05, (routing.shape[1], 100))
    flows[list(routing).index("a-c"), 80] += 20
    assert watched("anomalies", dated(routing.to_numpy() @ flows, list(routing.index)), routing=routing).spans == [
        ("a-c", 80, 80)
    ]


@pytest.mark.parametrize(("seed", "flow", "unread"), [(264, "a-d", ""), (55, "d-c", "a"), (193, "e-d", "b")])
def test_a_move_that_three_flows_could_share_goes_whole_to_one(seed, flow, unread):
    loads, routing = ring(80, seed, {(flow, range(54, 60)): 250.0})
    links = [link for link in routing.index if link[0] != unread]
    [opened] = watched("anomalies", loads[links], routing=routing.loc[links]).named("opened")
    assert flow in (opened["flow"], *opened["alternatives"])
    assert (opened["slot"], opened["size"]) == (54, pytest.approx(250, rel=0.1))
