"""Replays with planted spikes, and what must hold of a watch whatever the faults."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import networkx as nx
import pandas as pd

from tests.answers.support import dated, ring, sensors
from tests.faults.soak.schedule import draw_faults, one_of
from tests.faults.soak.small import draw_network
from tests.faults.soak.statuses import left_behind
from tests.runs import network_of
from tests.watching.support import assert_each_once, table, watched

SLOTS, PACE = 84, 0.2
SPIKED_SLOTS = 58, 74
"""After the 48 slots of learning."""


@dataclass
class Stream:
    problem: str
    readings: pd.DataFrame
    planted: set
    """Of (flow, slot)."""
    network: object
    faults: dict
    options: dict

    def __str__(self):
        return f"{self.problem}, spikes {self.planted}, neighbours {self.network.neighbours}\nfaults {self.faults}"


def draw_stream(random):
    seed = int(random.integers(2**31))
    if random.random() < 0.25:
        problem, network = "anomalies", network_of(nx.cycle_graph(5))
        network = type(network)(tuple("abcde"), network.neighbours)
        planted = {("-".join(random.choice(network.names, 2, replace=False)), slot) for slot in SPIKED_SLOTS}
        readings, routing = ring(SLOTS, seed, dict.fromkeys(planted, 250.0))
        options = {"routing": routing}
    else:
        problem, network = "rpca", draw_network(random, int(random.integers(3, 5)))
        spikes = {(int(random.integers(12)), slot): 3.0 for slot in SPIKED_SLOTS}
        readings, planted = dated(sensors(12, SLOTS, seed, spikes)), {(f"s{row}", slot) for row, slot in spikes}
        options = {"edges": left_behind(network, ())}
    faults = draw_faults(random, network, starts=(1, SLOTS * PACE, SLOTS * PACE), lengths=(0.01, 0.5, 3, 12))
    return Stream(problem, readings, planted, network, faults | {"timeout": one_of(random, [8, 20])}, options)


def play_stream(stream, played):
    settings = {f"faults.{key}": value for key, value in stream.faults.items()}
    settings |= {"watch.pace": PACE, "watch.wait": 1, "seed": played.seed}
    with tempfile.TemporaryDirectory() as folder:
        result = watched(stream.problem, stream.readings, settings, out=folder, force=True, **stream.options)
        scores, listed = table(Path(folder, "scores.csv")), table(Path(folder, "incidents.csv"))
    played.status, events = result.events[-1]["status"], stream.faults["events"]
    gone = {name for event in events if _is_for_good(event) for name in event["agents"]}
    assert played.status == "finished" or (played.status == "stalled" and gone == set(stream.network.names)), (
        result.events[-1]
    )

    times, scored = [f"{time:%Y-%m-%dT%H:%M}" for time in stream.readings.index], [_time(row) for row in scores]
    expected = times if played.status == "finished" else times[: len(scored)]
    assert scored == expected, f"slots are lost or doubled: {len(scored)} lines, without {set(times) - set(scored)}"

    assert_each_once(result.events)
    opened = result.named("opened")
    assert sorted(int(row["id"]) for row in listed) == [one["id"] for one in opened], "the file and the events differ"
    found = [(one["flow"], times.index(one["start"])) for one in opened]
    assert len(set(found)) == len(found), f"raised twice: {found}"
    _assert_one_open_for_a_flow(result.events)
    _assert_silences_alternate(result.events)
    assert all(one["delay"] >= 0 for one in opened)
    if not events:
        sound = watched(stream.problem, stream.readings, {"watch.pace": PACE, "seed": played.seed}, **stream.options)
        assert result.spans == sound.spans, f"loss or delay changed the incidents from {sound.spans} to {result.spans}"
    false = [one for one, key in zip(opened, found) if key not in stream.planted]
    assert not false, f"FALSE {[(o['flow'], o['slot'], o['score'], o['kind']) for o in false]} {stream.planted}"


def _is_for_good(event):
    return "until" not in event and event["kind"] in ("crash", "leave", "sleep")


def _time(row):
    return next(iter(row.values()))


def _assert_one_open_for_a_flow(events):
    open_flows = set()
    for event in events:
        if event["event"] == "opened":
            assert event["flow"] not in open_flows, f"{event['flow']} has two open incidents"
            open_flows.add(event["flow"])
        elif event["event"] in ("closed", "settled"):
            open_flows.discard(event["flow"])


def _assert_silences_alternate(events):
    silent = set()
    for event in events:
        if event["event"] in ("silent", "back"):
            rows = set(event["rows"])
            assert rows <= silent if event["event"] == "back" else not rows & silent, f"told twice: {event}"
            silent ^= rows
