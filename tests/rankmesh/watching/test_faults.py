"""Streams under the fault models, and after a stop or a kill."""

import json
import shutil

import networkx as nx
import numpy as np
import pytest

import rankmesh
from rankmesh.watching import book, folder, recorder
from tests.monitoring import dated, ring, sensors
from tests.rankmesh.deploy.support import until
from tests.rankmesh.watching.support import assert_each_once, flat, lines, scores, table, watched

PLANTED = {("a-c", 55): 250.0, ("e-b", 75): 250.0, ("b-a", 100): 250.0}


@pytest.fixture(scope="module")
def network():
    loads, routing = ring(110, changes=PLANTED)
    return lambda settings, **options: watched("anomalies", loads, settings, routing=routing, **options)


def test_loss_delays_incidents_and_changes_none(network):
    lossy = {"faults.loss": 0.3, "faults.delay_ms": 20, "faults.duplicate": 0.1, "watch.pace": 0.2}
    first, again, sound = network(lossy), network(lossy), network({"watch.pace": 0.2})
    assert first.spans == sound.spans == [(flow, slot, slot) for flow, slot in PLANTED]
    delays = [[one.delay for one in result.incidents] for result in (first, again, sound)]
    assert delays[0] == delays[1] and min(delays[0]) > max(delays[2]) > 0


def test_the_others_go_on_without_the_root_and_hold_its_open_incident():
    Y = sensors(columns=130, spikes={(11, 120): 3.0})
    Y[0, 68:75] += 3
    edges, crash = nx.wheel_graph(4), {"kind": "crash", "agents": ["0"], "at": 70.5}
    owners = [1, 1, 1, 0, 0, 0, 2, 2, 2, 3, 3, 3]
    result = watched("rpca", dated(Y), {"faults.events": [crash]}, edges=edges, owners=owners)
    assert [(tree["agent"], tree["members"]) for tree in result.named("tree")][:: len(result.named("tree")) - 1] == [
        ("0", 4),
        ("1", 3),
    ]
    assert result.spans == [("s0", 68, 74), ("s11", 120, 120)]
    assert [event["rows"] for event in result.named("silent")] == [["s3", "s4", "s5"]]


def test_an_agent_that_lost_its_memory_learns_again():
    crash = {"kind": "crash", "agents": ["0"], "at": 6, "until": 7}
    result = watched(
        "rpca", dated(sensors(columns=170, spikes={(0, 160): 3.0})), {"faults.events": [crash], "watch.pace": 0.1}
    )
    assert result.spans == [("s0", 160, 160)]


def test_an_agent_that_missed_the_first_lesson_raises_a_move_and_not_its_end():
    Y = sensors(columns=80, spikes={(0, slot): 3.0 for slot in range(54, 60)})
    split = {"kind": "partition", "agents": ["0"], "at": 5, "until": 12}
    settings = {"faults.events": [split], "faults.timeout": 20, "watch.wait": 1, "watch.pace": 0.2}
    result = watched("rpca", dated(Y), settings, edges=nx.complete_graph(3))
    assert result.named("learnt")[0]["rows"] < len(Y)
    told = [(one["event"], one["flow"], one["kind"], one["slots"]) for one in result.named("opened", "closed")]
    assert told == [("opened", "s0", "spike", 6), ("closed", "s0", "spike", 6)]


@pytest.mark.parametrize("at", [11.1, 12.1], ids=["during the move", "just after it"])
def test_a_side_that_puts_a_known_move_down_to_another_flow_does_not_raise_its_end(at):
    loads, routing = ring(80, 3, {("c-d", range(54, 60)): 250.0})
    cuts = [
        {"kind": "cut", "agents": ["b", "c"], "at": 7, "until": 19},
        {"kind": "cut", "agents": ["d", "e"], "at": at},
    ]
    settings = {"faults.events": cuts, "faults.timeout": 4, "faults.delay_ms": 5, "watch.wait": 1, "watch.pace": 0.2}
    result = watched("anomalies", loads, settings, routing=routing)
    assert [span[:2] for span in result.spans] == [("c-d", 54)]


def test_both_sides_of_a_split_raise_their_own_incidents_once():
    Y = sensors(columns=170, spikes={(0, 70): 3.0, (11, 72): 3.0, (0, 160): 3.0})
    split = {"kind": "partition", "agents": ["0"], "at": 60, "until": 130}
    result = watched(
        "rpca", dated(Y), {"faults.events": [split], "faults.timeout": 10, "watch.wait": 1}, edges=nx.complete_graph(3)
    )
    assert sorted(result.spans) == [("s0", 70, 70), ("s0", 160, 160), ("s11", 72, 72)]
    assert_each_once(result.events)


@pytest.mark.parametrize("surge", [5, 40])
def test_a_faint_overshoot_at_the_end_of_a_lasting_move_is_no_incident(surge):
    Y = sensors(spikes={(3, slot): surge if slot < 66 else -0.9 for slot in range(60, 96)})
    assert watched("rpca", dated(Y)).spans == [("s3", 60, 65)]


def test_rows_that_were_never_read_change_no_incident():
    Y = sensors(spikes={(1, 70): 3.0})
    Y[3:] = np.nan
    among, alone = (watched("rpca", dated(rows)) for rows in (Y, Y[:3]))
    assert among.spans == alone.spans == [("s1", 70, 70)]


def test_flows_that_a_gap_makes_alike_are_both_named():
    loads, routing = ring(80, changes={("a-c", 60): 250})
    loads.loc[loads.index[60], "b-c"] = np.nan
    result = watched("anomalies", loads, routing=routing)
    assert {(first := result.named("opened")[0])["flow"], *first["alternatives"]} == {"a-b", "a-c"}
    assert [span[1:] for span in result.spans] == [(60, 60)]


def test_a_network_with_nobody_left_stalls():
    crash = {"kind": "crash", "agents": ["0", "1", "2"], "at": 5}
    assert watched("rpca", sensors(), {"faults.events": [crash]}).events[-1]["status"] == "stalled"


def test_links_too_slow_for_the_time_out_are_named_as_the_cause_of_a_stall():
    settings = {"network.agents": 3, "faults.bandwidth_kbps": 20, "watch.wait": 1}
    with pytest.warns(UserWarning, match="stalled, since .* too slow .* raise faults.timeout"):
        list(rankmesh.watch("rpca", sensors(), transport="virtual", settings=settings | {"faults.timeout": 2}))
    assert watched("rpca", sensors(), settings).events[-1]["status"] == "finished"


@pytest.mark.parametrize("seed", [120, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(120))])
def test_random_faults_raise_nothing_twice_and_nothing_false(seed):
    random = np.random.default_rng(seed)
    spikes = {(int(random.integers(12)), slot): 3.0 for slot in range(60, 140, 16)}
    events = [
        {
            "kind": str(kind),
            "agents": [str(random.integers(4))],
            "at": (at := random.uniform(0, 25)),
            "until": at + random.uniform(0.1, 12),
        }
        for kind in random.choice(["crash", "partition", "sleep"], 3)
    ]
    settings = {
        "faults.events": events,
        "faults.loss": random.uniform(0, 0.3),
        "faults.jitter_ms": 10,
        "faults.delay_ms": 10,
    }
    settings |= {"faults.timeout": 8, "watch.pace": 0.2, "watch.wait": 1, "seed": seed}
    result = watched("rpca", dated(sensors(columns=150, spikes=spikes)), settings, edges=nx.cycle_graph(4))
    assert result.events[-1]["status"] == "finished"
    assert_each_once(result.events)
    found = [(int(one.flow[1:]), one.start) for one in result.incidents if one.event == "opened"]
    planted = {(row, f"{dated(np.zeros((1, 150))).index[slot]:%Y-%m-%dT%H:%M}") for row, slot in spikes}
    assert len(set(found)) == len(found) and set(found) <= planted


def test_a_kill_after_any_commit_loses_no_incident_and_raises_none_twice(tmp_path, monkeypatch):
    Y = sensors(6, 150, spikes={(2, 59): 3.0, (3, 130): 3.0})
    Y[4, 92:99] += 2
    dated(Y).to_csv(tmp_path / "readings.csv")
    copies, commit = [], recorder.Recorder.commit

    def commit_and_copy(self):
        commit(self)
        state = self.state
        if state.book.next in (24, 96, 120) and state.book.next not in copies:
            copies.append(state.book.next)
            copy = shutil.copytree(tmp_path / "whole", tmp_path / str(state.book.next))
            for name in ("scores.csv", "trace.jsonl"):
                with (copy / name).open("a") as file:
                    file.write("torn")

    def judged(self, note, original=recorder.Recorder._judged):
        original(self, note)
        self.commit()
        self.keep_up()

    with monkeypatch.context() as patch:
        patch.setattr(recorder.Recorder, "commit", commit_and_copy)
        patch.setattr(recorder.Recorder, "_judged", judged)
        patch.setattr("rankmesh.watching.feeding.REMEMBER_EVERY", 48)
        whole = watched("rpca", tmp_path / "readings.csv", out=tmp_path / "whole")
    assert len(copies) == 3 and (tmp_path / "120" / "checkpoint.bin").exists()
    for slot in copies:
        later = list(rankmesh.resume_watch(tmp_path / str(slot)))
        expected = [one for one in whole.events if "id" in one and one["slot"] >= slot]
        assert [(one.event, one.id, one.at) for one in later] == [
            (one["event"], one["id"], one["at"]) for one in expected
        ]
        for name in ("episodes.csv", "incidents.csv", "scores.csv"):
            assert (tmp_path / str(slot) / name).read_text() == (tmp_path / "whole" / name).read_text()


def test_a_feed_goes_on_where_it_was_stopped(tmp_path):
    Y = sensors(6, 120, spikes={(3, 110): 3.0})
    Y[4, 78:84] += 2
    assert watched("rpca", flat(lines(Y)[:80]), out=tmp_path).spans == [("s4", 78, 78)]
    later = rankmesh.resume_watch(tmp_path, flat(lines(Y)[80:]))
    assert [(one.event, one.id, one.slots) for one in later if one.event != "updated"] == [
        ("closed", 1, 6),
        ("opened", 2, 1),
        ("closed", 2, 1),
    ]
    assert len(scores(tmp_path)) == 120


def test_a_feed_that_is_killed_long_after_its_checkpoint_keeps_its_open_incident(tmp_path):
    Y, live, killed = sensors(6, 120, spikes={(3, 81): 3.0}), tmp_path / "live", tmp_path / "killed"
    Y[4, 78:84] += 2

    def readings():
        yield from flat(lines(Y)[:80])
        until(
            lambda: (live / "scores.csv").exists() and len(scores(live)) == 80 and table(live / "incidents.csv"),
            "80 slots",
        )
        # An event that is still kept there would be told again.
        until(lambda: not json.loads((live / "watch.json").read_text())["untold"], "the events to be told")
        shutil.copytree(live, killed, ignore=shutil.ignore_patterns(".*"))

    watched("rpca", readings(), out=live)
    with (killed / "journal.bin").open("ab") as file:
        file.write(b"torn torn")
    later = rankmesh.resume_watch(killed, flat(lines(Y)[80:]))
    assert not (killed / "checkpoint.bin").exists()
    assert [(one.event, one.id, one.slots) for one in later if one.event != "updated"] == [
        ("opened", 2, 1),
        ("closed", 2, 1),
        ("closed", 1, 6),
    ]


def test_what_is_kept_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(book, "MOST_KEPT", 4)
    monkeypatch.setattr(folder, "MOST_TRACE_BYTES", 1000)
    sizes = []
    for slots in (144, 288):
        Y = sensors(6, slots, spikes={(slot % 6, slot): 3.0 for slot in range(55, slots, 17)})
        result = watched("rpca", Y, {"watch.history": 96}, out=tmp_path, force=True)
        sizes.append((tmp_path / "checkpoint.bin").stat().st_size)
    listed = table(tmp_path / "incidents.csv") + table(tmp_path / "incidents-older.csv")
    assert sorted(int(row["id"]) for row in listed) == list(range(1, len(result.spans) + 1))
    assert len(json.loads((tmp_path / "watch.json").read_text())["book"]["entries"]) <= 5 < len(listed)
    assert sizes[1] < 1.05 * sizes[0] and (tmp_path / "trace.jsonl").stat().st_size < 1000
