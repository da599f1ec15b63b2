"""Replays with planted spikes, and what must hold of a watch whatever the faults."""

import tempfile
from dataclasses import dataclass, replace
from functools import cache
from math import inf
from pathlib import Path

import networkx as nx
import pandas as pd

from scenarios.dataset import Network
from scenarios.schema.faults import Event
from tests.end_to_end.soak.schedule import draw_faults, one_of
from tests.end_to_end.soak.small import draw_network
from tests.end_to_end.soak.statuses import left_behind
from tests.monitoring import dated, ring, sensors
from tests.rankmesh.watching.support import assert_each_once, table, watched
from tests.runs import network_of

SLOTS, PACE = 80, 0.2
MOVES = range(54, 60), range(72, 73)
"""The slots of a lasting move, which a fault may interrupt, and of a spike. Both follow the 48 slots of learning."""
FAINT = 7.0
"""Without any fault, noise and the end of a move sometimes score 5 or 6. With some rows absent, others do."""


@dataclass
class Stream:
    problem: str
    readings: pd.DataFrame
    planted: list
    """Of (flow, slots)."""
    network: Network
    faults: dict
    options: dict

    def __str__(self):
        return f"{self.problem}, planted {self.planted}, neighbours {self.network.neighbours}\nfaults {self.faults}"

    def watched(self, seed, faults, **options):
        settings = {"watch.pace": PACE, "watch.wait": 1, "seed": seed}
        settings |= {f"faults.{key}": value for key, value in faults.items()}
        return watched(self.problem, self.readings, settings, **self.options, **options)


def draw_stream(random):
    seed = int(random.integers(2**31))
    if random.random() < 0.25:
        problem, network = "anomalies", replace(network_of(nx.cycle_graph(5)), names=tuple("abcde"))
        planted = [("-".join(random.choice(network.names, 2, replace=False)), slots) for slots in MOVES]
        readings, routing = ring(SLOTS, seed, dict.fromkeys(planted, 250.0))
        options = {"routing": routing}
    else:
        problem, network = "rpca", draw_network(random, int(random.integers(3, 5)))
        moves = {(int(random.integers(12)), slots): 3.0 for slots in MOVES}
        readings, planted = dated(sensors(12, SLOTS, seed, moves)), [(f"s{row}", slots) for row, slots in moves]
        options = {"edges": left_behind(network, ())}
    faults = draw_faults(random, network, starts=(1, SLOTS * PACE, SLOTS * PACE), lengths=(0.01, 0.5, 3, 12))
    # The others go on after a quarter of the time-out. That must fit into the replay, and a message must fit into that.
    timeout = one_of(random, [20] if faults.get("bandwidth_kbps", inf) < 100 else [4, 8, 20])
    return Stream(problem, readings, planted, network, faults | {"timeout": timeout}, options)


def play_stream(stream, played):
    with tempfile.TemporaryDirectory() as folder:
        result = stream.watched(played.seed, stream.faults, out=folder, force=True)
        scores, listed = table(Path(folder, "scores.csv")), table(Path(folder, "incidents.csv"))
    played.status, events = result.events[-1]["status"], stream.faults["events"]
    nobody_left = not len(left_behind(stream.network, [Event(**event) for event in events]))
    assert played.status == "finished" or (played.status == "stalled" and nobody_left), result.events[-1]

    times, scored = [f"{time:%Y-%m-%dT%H:%M}" for time in stream.readings.index], [_time(row) for row in scores]
    expected = times if played.status == "finished" else times[: len(scored)]
    assert scored == expected, f"slots are lost or doubled: {len(scored)} lines, without {set(times) - set(scored)}"

    assert_each_once(result.events)
    _assert_one_open_for_a_flow(result.events)
    _assert_silences_alternate(result.events)
    opened = result.named("opened")
    assert sorted(int(row["id"]) for row in listed) == [one["id"] for one in opened], "the file and the events differ"
    assert all(one["delay"] >= 0 for one in opened), "an incident was raised before its readings came"

    _assert_raised_rightly(stream, played.seed, result, times)


def _assert_raised_rightly(stream, seed, result, times):
    """No planted move is raised twice, or missed on a whole network, and the faults raise nothing of their own."""
    sound, raised = cache(lambda: stream.watched(seed, {}).spans), []
    whole = not stream.faults["events"] and not result.named("link_down")
    assert not whole or result.spans == sound(), f"loss or delay changed the incidents from {sound()} to {result.spans}"
    for one in result.named("opened"):
        # With some rows unseen, a flow may be named only as an alternative.
        flows, start = (one["flow"], *one["alternatives"]), times.index(one["start"])
        moves = [(one["flow"], slots) for flow, slots in stream.planted if flow in flows and start in slots]
        raised += moves[:1]
        if not moves and one["score"] >= FAINT:
            assert (one["flow"], one["slot"]) in [span[:2] for span in sound()], f"the faults raised {one}"
    assert len(set(raised)) == len(raised), f"a move was raised twice: {result.spans}"
    assert not whole or len(raised) == len(stream.planted), f"a move was missed: {result.spans}"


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
