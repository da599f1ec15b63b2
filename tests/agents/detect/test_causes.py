"""Floods, cut links and dead routers, by both commands."""

import numpy as np
import pandas as pd
import pytest

from agents.detect.episodes import Grouper, episodes_of
from agents.model.findings import Incident
from benchmarks.events import planted
from scenarios.building import build_dataset
from scenarios.schema import load_scenario
from tests.monitoring import solve
from tests.rankmesh.watching.support import table, watched


@pytest.fixture(scope="module")
def network():
    data = build_dataset(load_scenario("demo", {"data.floods": 0, "data.cuts": 0, "data.incidents": 0}))
    routing = pd.DataFrame(data.R, data.row_labels, data.flow_labels)
    random, times = np.random.default_rng(0), pd.date_range("2025-03-03", periods=288, freq="15min")
    curves = random.normal(2 + np.sin(2 * np.pi * np.arange(288) / 96), 0.06, (routing.shape[1], 288))
    return pd.DataFrame(random.uniform(50, 150, (len(curves), 1)) * curves, routing.columns, times), routing


def listed(command, loads, routing, folder):
    (solve if command == "solve" else watched)("anomalies", loads, routing=routing, out=folder)
    return table(folder / "episodes.csv")


@pytest.mark.parametrize("command", ["solve", "watch"])
@pytest.mark.parametrize("seed", range(2))
def test_each_is_one_episode_and_its_end_raises_nothing(network, command, seed, tmp_path):
    loads, events = planted(*network, 4, seed)
    found = listed(command, loads, network[1], tmp_path)
    assert all(float(one["score"]) < 6 for one in found[3:])  # Noise may just pass the threshold.
    episodes = sorted(found[:3], key=lambda one: one["start"])
    for event, episode in zip(sorted(events, key=lambda one: one.slots.start), episodes, strict=True):
        assert event.is_named(episode["scope"], episode["where"])
        assert [loads.columns.get_loc(episode[key]) for key in ("start", "end")] == [
            event.slots.start,
            event.slots.stop - 1,
        ]


@pytest.mark.parametrize("command", ["solve", "watch"])
def test_a_spike_is_named_while_a_link_is_down(network, command, tmp_path):
    (loads, events), routing = planted(*network, 4, 0), network[1]
    down = loads.iloc[:, events[1].slots.start] == 0
    flow, slot = routing.columns[(routing[down].sum() == 0) & (routing.sum() == 2)][0], events[1].slots.start + 4
    loads.iloc[:, slot] += 2000 * routing[flow]
    (spike,) = (one for one in listed(command, loads, routing, tmp_path) if one["scope"] == "flow")
    assert (spike["where"], loads.columns.get_loc(spike["start"])) == (flow, slot)


def test_many_small_moves_add_up_to_a_flood(network, tmp_path):
    flows, routing = network[0].copy(), network[1]
    inbound = flows.index.str.endswith("-R3")
    added = 0.15 * flows.iloc[inbound, 200].sum()
    flows.iloc[inbound, 200:204] *= 1.15
    (episode,) = listed("solve", routing @ flows, routing, tmp_path)
    assert (episode["scope"], episode["where"]) == ("destination", "R3")
    assert float(episode["size"]) == pytest.approx(added, rel=0.3)


def test_a_poll_that_fails_everywhere_is_no_outage(network, tmp_path):
    loads = network[1] @ network[0]
    loads.iloc[:, 150:152] = 0
    assert listed("solve", loads, network[1], tmp_path) == []


@pytest.mark.parametrize("command", ["solve", "watch"])
def test_a_flood_between_polls_has_its_whole_size_and_its_own_length(network, command, tmp_path):
    flows, routing = network[0].copy(), network[1]
    inbound = flows.index.str.endswith("-R3")
    added = 2 * flows.iloc[inbound, 202].sum()
    flows.iloc[inbound, 200:205] *= [2, 3, 3, 3, 2]
    episode = listed(command, routing @ flows, routing, tmp_path)[0]
    assert (episode["scope"], episode["where"], episode["slots"]) == ("destination", "R3", "5")
    assert float(episode["size"]) == pytest.approx(added, rel=0.2)


@pytest.mark.parametrize("command", ["solve", "watch"])
def test_two_cuts_a_slot_apart_are_two_episodes(network, command, tmp_path):
    loads, cuts = network[1] @ network[0], [{"R6", "R10"}, {"R3", "R5"}]
    for start, (a, b) in enumerate(cuts, 200):
        loads.loc[[f"{a}-{b}", f"{b}-{a}"], loads.columns[start:220]] = 0
    links = [one for one in listed(command, loads, network[1], tmp_path) if one["scope"] == "link"]
    assert [set(one["where"].split("-")) for one in sorted(links, key=lambda one: one["start"])] == cuts


@pytest.mark.parametrize("command", ["solve", "watch"])
def test_two_floods_at_once_are_two_episodes(network, command, tmp_path):
    flows, routing = network[0].copy(), network[1]
    flows.iloc[flows.index.str.endswith(("-R3", "-R8")), 200:204] *= 3
    found = listed(command, routing @ flows, routing, tmp_path)
    assert {(one["scope"], one["where"], one["slots"]) for one in found[:2]} == {
        ("destination", router, "4") for router in ("R3", "R8")
    }


def test_an_episode_holds_its_peak_though_its_worst_flow_outlasts_its_flood():
    flood = Incident(3, 10, 10, 10, 1.0, 6.0, "spike", scope="source", router=0)
    flow = Incident(5, 11, 14, 15, 9.0, 14.0, "spike")
    (episode,), _ = episodes_of([flood, flow], np.zeros(30), np.zeros(30, dtype=bool), Grouper(8, True, None), None)
    assert (episode.start, episode.peak, episode.end, episode.score) == (10, 14, 15, 14.0)
