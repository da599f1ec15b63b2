"""Lines, names, clocks, and readings that come late, twice or out of order."""

import json
import math
import threading

import numpy as np
import pytest

import rankmesh
from agents.watch.deadline import Deadline
from rankmesh import InputError
from rankmesh.watching.folder import Stored
from readers.times.dates import micros_of
from scenarios.runtime.watch.clock import Clock
from scenarios.runtime.watch.naming import name_series
from scenarios.runtime.watch.source import line_reader
from scenarios.schema import scenario_from_dict
from tests.monitoring import dated, ring, sensors
from tests.rankmesh.deploy.support import until
from tests.rankmesh.watching.support import START, STEP, flat, lines, scores, watched

SECOND = 10**6
METRIC = {"fields": {"in": 3, "up": "yes"}, "name": "net", "tags": {"host": "a"}, "timestamp": START}
READING = ((("_field", "in"), ("_measurement", "net"), ("host", "a")), START * SECOND, 3.0)


def reader(bad, **data):
    return line_reader(
        scenario_from_dict({"problem": "rpca", "data": data, "watch": {"source": "-"}}, None), bad.append
    )


@pytest.mark.parametrize(
    "payload",
    [
        f'net,host=a in=3i,up="yes" {START}000000000\n',
        json.dumps(METRIC),
        json.dumps(METRIC, indent=2),
        json.dumps({"metrics": [METRIC]}),
        json.dumps([METRIC | {"timestamp": START * 1000}]),
        "\ufeff" + json.dumps(METRIC | {"timestamp": "2025-03-03T12:10:00+01:00"}),
    ],
)
def test_telegrafs_payloads(payload):
    bad = []
    assert reader(bad).payload(payload.encode()) == [READING] and not bad


@pytest.mark.parametrize(
    "line",
    [
        "garbage",
        '{"name": 1}',
        "[" * 5000,
        '{"metrics": 3}',
        "net in=x 1",
        "net in=1 -5",
        '{"name":"n","fields":{"a":1},"timestamp":NaN}',
        "\x00\xff",
    ],
    ids=range(8),
)
def test_a_bad_line_is_counted_and_the_next_is_read(line):
    bad = []
    lines = reader(bad)
    assert lines.take(json.dumps(METRIC)) + lines.take(line) + lines.take(json.dumps(METRIC)) == [READING] * 2
    assert len(bad) == 1


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("time,a,b\n2025-03-03 11:10,1.5,\n", [1.5, math.nan]),
        ("a;Time;b\n1,5;2025-03-03T11:10:00Z;-9\n", [1.5, math.nan]),
        (f"{START}\t1.5\tNaN\n", [1.5, math.nan]),
        ("Export;;;\ntime;a;b;\n2025-03-03 11:10;1,5;2,5;\n", [1.5, 2.5]),
        ("A title\ntime,link,value\n2025-03-03 11:10,7,1.5\n", [1.5]),
    ],
)
def test_tables_with_a_time_on_each_line(text, values):
    found = reader([], missing=-9).payload(text.encode())
    np.testing.assert_array_equal([one.value for one in found], values)
    assert {one.micros for one in found} == {START * SECOND} and len({one.series for one in found}) == len(values)


def test_an_ambiguous_date_names_its_option():
    assert micros_of("03/04/2025 00:00", day_first=True) == micros_of("2025-04-03")
    with pytest.raises(InputError, match="--day-first"):
        micros_of("03/04/2025 00:00")


def test_series_are_named_as_the_routing_names_them():
    def series(field):
        return [
            (("_field", field), ("peer", b), ("port", str(n)), ("router", a)) for n, (a, b) in enumerate(["AB", "BC"])
        ]

    assert name_series(series("out"), (), {"A-B", "B-C"})[1] == ["A-B", "B-C"]
    both_ways = [(("left", a), ("peer", b), ("router", a)) for a, b in ("AB", "BA")]
    assert name_series(both_ways, (), {"A-B", "B-A"})[1] == ["A-B", "B-A"]
    with pytest.raises(InputError, match="two ways"):
        name_series([tags[:2] for tags in both_ways], (), {"A-B", "B-A"})
    assert name_series(series("out"), ("peer", "port"), None)[1] == ["B-0", "C-1"]
    for given, wanted, words in (
        ((), {"A-B", "B-C"}, "--field"),
        ((), {"x"}, "--name-by"),
        (("site",), None, "no series has"),
    ):
        with pytest.raises(InputError, match=words):
            name_series(series("out") + series("errors"), given, wanted)


@pytest.mark.parametrize("phase", [0, 140, 298])
def test_a_round_of_polls_falls_in_one_slot_wherever_it_begins(phase):
    random = np.random.default_rng(0)
    polls = (START + phase + np.arange(6)[:, None] * 30 + STEP * np.arange(4) + random.uniform(-2, 2, (6, 4))) * SECOND
    clock, offsets = Clock.of(polls.astype(int).tolist(), None)
    assert clock.seconds == STEP
    assert (np.rint((polls - clock.origin - offsets[:, None]) / clock.step) == np.arange(4)).all()


def test_neither_the_dead_nor_a_fast_clock_decide_who_is_late():
    deadline = Deadline(5, wait=10, start=0)
    deadline.take(np.array([99, 0, 0, 0, 0]), 0)
    deadline.take(np.array([99, 1, 1, 1, 0]), 1)
    assert (deadline.overdue(9), deadline.overdue(11)) == (0, 1)
    deadline.take(np.array([99, 2, 1, 1, 0]), 30)
    assert (deadline.overdue(39), deadline.overdue(40), deadline.next_at) == (1, 2, math.inf)


def test_disorder_within_the_wait_changes_nothing_and_the_rest_is_counted(tmp_path):
    Y = sensors(6, 110, spikes={(2, 70): 3.0})
    slots = lines(Y)
    slots[61], slots[60] = slots[60], slots[61]
    slots[66].append(slots[65].pop())
    # A complete slot may close at once, and a repeat that came after it would count as late.
    slots[80].insert(1, slots[80][0].replace("value=", "value=9"))
    slots[80] += ["what?", slots[20][0]]
    slots[85] += [f"room,sensor=s1 value=1 {START + 10**8}", slots[85][0].replace("room", "hall")]
    slots[99].append(slots[90].pop())
    Y[5, 90] = np.nan
    result = watched("rpca", flat(slots), out=tmp_path / "lines")
    watched("rpca", dated(Y, every="5min"), out=tmp_path / "table")
    assert result.spans == [("s2", 70, 70)]
    assert result.dropped == {"repeated": 1, "bad": 1, "late": 2, "early": 1, "unknown": 1}
    np.testing.assert_allclose(scores(tmp_path / "lines"), scores(tmp_path / "table"), rtol=1e-4)


def test_a_simulated_watch_takes_its_checkpoint_while_the_source_is_quiet(tmp_path):
    def readings():
        yield from flat(lines(sensors(4, 10, spikes={})))
        until(lambda: (tmp_path / "watch.json").exists(), "the watch to begin")
        until(lambda: Stored.read(tmp_path).checkpoint().behind == 10, "the checkpoint", seconds=15)

    watched("rpca", readings(), {"output.checkpoint_seconds": 1}, out=tmp_path)


def test_a_row_that_is_silent_at_first_joins_later():
    loads, routing = ring(200, changes={("a-b", 190): 250.0})
    loads.iloc[:60, 0] = np.nan
    result = watched("anomalies", ((time, row.dropna().to_dict()) for time, row in loads.iterrows()), routing=routing)
    assert result.spans == [("a-b", 190, 190)] and not result.dropped
    assert [(event["event"], event["rows"]) for event in result.named("silent", "back")] == [
        ("silent", ["a-b"]),
        ("back", ["a-b"]),
    ]


def test_a_series_whose_other_tags_change_keeps_its_row():
    slots = lines(sensors(4, 90, spikes={(2, 80): 3.0}))
    renamed = [[line.replace(",", f",version={slot // 60},") for line in poll] for slot, poll in enumerate(slots)]
    assert watched("rpca", flat(renamed)).spans == [("s2", 80, 80)]


def test_an_incident_comes_before_the_next_reading_is_asked_for():
    raised, Y = threading.Event(), sensors(4, 61, spikes={(2, 60): 3.0})

    def readings():
        yield from ((START + STEP * slot, f"s{row}", Y[row, slot]) for slot in range(61) for row in range(4))
        assert raised.wait(60)

    for incident in rankmesh.watch("rpca", readings(), transport="virtual"):
        raised.set()
        assert (incident.event, incident.flow) == ("opened", "s2")
    assert raised.is_set()


def test_the_feeds_own_error_reaches_the_caller():
    def readings():
        yield from flat(lines(sensors(3, 20, spikes={})))
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        watched("rpca", readings())


@pytest.mark.parametrize("ahead", [10, 10**5])
def test_a_clock_that_jumps_ahead_and_back_costs_only_its_own_readings(ahead):
    Y = sensors(4, 100, spikes={(2, 90): 3.0})
    slots = lines(Y)
    slots[60:63] = lines(Y, start=START + ahead * STEP)[60:63]
    result = watched("rpca", flat(slots))
    assert result.spans == [("s2", 90, 90)] and result.dropped == {"early": 12}


def test_a_feed_that_goes_on_after_a_long_hole_is_believed():
    Y = sensors(4, 150, spikes={(2, 140): 3.0})
    result = watched("rpca", flat(lines(Y)[:60] + lines(Y)[100:]))
    assert result.spans == [("s2", 140, 140)] and not result.dropped


def test_a_time_in_the_future_is_never_believed():
    Y = sensors(4, 100, spikes={(2, 90): 3.0})
    result = watched("rpca", flat(lines(Y)[:60] + lines(Y, start=4 * 10**9)[:20] + lines(Y)[60:]))
    assert result.spans == [("s2", 90, 90)] and result.dropped == {"early": 80}


def test_a_bad_line_or_cell_at_a_tables_top_costs_only_itself():
    bad = []
    rows = [f"{START + slot},{'timeout' if slot == 0 else 1},2,3" for slot in range(4)]
    found = reader(bad).payload("\n".join(["time,a,b,c", "poller: timeout, retrying", *rows]).encode())
    assert len(found) == 12 and len({one.series for one in found}) == 3 and len(bad) == 2


def test_a_long_run_of_digits_is_refused_at_once():
    bad = []
    assert not reader(bad, layout="wide").payload(f"m v={'9' * 10**6}x".encode()) and bad


@pytest.mark.parametrize("place", [0, 50])
def test_a_line_with_no_time_among_old_ones_costs_only_itself(place):
    Y = sensors(4, 100, spikes={(2, 90): 3.0})
    fields = [",".join(f"s{row}={value}" for row, value in enumerate(column)) for column in Y.T]
    feed = [f"room {each} {START + STEP * slot}" for slot, each in enumerate(fields)]
    feed.insert(place, f"room {fields[0]}")
    result = watched("rpca", feed)
    assert result.spans == [("s2", 90, 90)] and result.dropped == {"early": 4}


@pytest.mark.filterwarnings("ignore:skipped")
@pytest.mark.parametrize("header", [["time,a,b,c"], []])
def test_a_resumed_feed_needs_its_header_again_if_it_had_one(tmp_path, header):
    Y = np.random.default_rng(0).normal(20, 0.1, (130, 3))
    rows = [",".join(map(str, [START + STEP * slot, *row])) for slot, row in enumerate(Y)]
    events = watched("rpca", header + rows[:60], out=tmp_path).events
    list(rankmesh.resume_watch(tmp_path, rows[60:], on_event=events.append))
    assert len(scores(tmp_path)) == (60 if header else 130)
    assert any("without its header" in str(event) for event in events) == bool(header)
    list(rankmesh.resume_watch(tmp_path, header + rows[60:], on_event=events.append))
    assert len(scores(tmp_path)) == 130 and not {"joined", "opened"} & {event["event"] for event in events}
