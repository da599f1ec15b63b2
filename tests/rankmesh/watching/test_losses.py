"""A live watch loses no reading that it acknowledged, and no output misses an event."""

import signal
import time

import numpy as np
import pytest

import rankmesh
import rankmesh.watching.folder
from scenarios.store import atomic, folder
from tests.monitoring import sensors
from tests.rankmesh.watching.stage import Stage
from tests.rankmesh.watching.support import flat, lines, scores, table, watched

OPTIONS = "--set", "transport.kind=virtual", "--set", "network.agents=3"
SPIKES = {(n % 6, 60 + 10 * n): 3.0 for n in range(9)}
FLOWS = [f"s{row}" for row, _ in SPIKES]


@pytest.fixture
def stage(tmp_path):
    with Stage(tmp_path) as stage:
        yield stage


@pytest.fixture(scope="module")
def slots():
    return lines(sensors(6, 150, spikes=SPIKES))


def finish(stage):
    stage.wait_until_judged(150)
    assert stage.end(signal.SIGTERM) == 0
    stage.assert_every_output_has(FLOWS)


@pytest.mark.parametrize("how", [pytest.param(signal.SIGTERM, marks=pytest.mark.live), signal.SIGKILL])
def test_readings_outlive_an_end_in_the_middle_of_a_slot_and_another_in_the_backlog(stage, slots, how, tmp_path):
    stage.watch(flat(slots[:4]), *OPTIONS)
    stage.publish(flat(slots[4:50]) + slots[50][:3])
    stage.wait_until_judged(50)
    stage.end(how)
    stage.publish(slots[50][3:] + flat(slots[51:]))
    stage.resume()
    time.sleep(0.1)
    stage.end(how)
    stage.resume()
    finish(stage)
    watched("rpca", flat(slots), out=tmp_path / "whole")
    np.testing.assert_allclose(scores(stage.folder), scores(tmp_path / "whole"), rtol=1e-4)


@pytest.mark.live
def test_a_backlog_with_a_missing_reading_does_not_wait_on_the_wall_clock(stage, slots):
    stage.watch(flat(slots[:4]), *OPTIONS)
    stage.publish(flat(slots[4:20]) + slots[20][1:] + flat(slots[21:]))
    finish(stage)


@pytest.mark.live
def test_pollers_that_catch_up_in_turn_after_the_broker_was_away_are_all_in_time(stage, slots):
    stage.watch(flat(slots[:4]), *OPTIONS, "--wait", 4)
    stage.publish(flat(slots[4:50]) + slots[50][:4])
    stage.wait_until_judged(50)
    with stage.broker_away():
        time.sleep(4.5)
    stage.publish(flat(slot[:4] for slot in slots[51:]))
    time.sleep(2.5)
    stage.publish(flat(slot[4:] for slot in slots[50:]))
    finish(stage)


@pytest.mark.live
def test_lines_that_could_not_be_printed_are_printed_on_resuming(stage, slots):
    stage.watch(flat(slots[:4]), *OPTIONS)
    stage.publish(flat(slots[4:55]))
    stage.wait_until_judged(55)
    stage.end(signal.SIGTERM)
    stage.publish(flat(slots[55:]))
    stage.resume(out="/dev/full")
    assert stage.end() == 1 and "cannot write to standard output" in stage.errors
    stage.resume()
    finish(stage)


@pytest.mark.parametrize("name", ["scores.csv", "watch.json", "incidents.csv", "trace.jsonl", "checkpoint.bin"])
@pytest.mark.parametrize("lasting", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_failed_write_costs_no_event_and_no_score(tmp_path, monkeypatch, slots, name, lasting):
    run, events, failures, storing = tmp_path / "run", [], [], atomic.storing

    def failing(path):
        if path.name == name and any("id" in event for event in events) and (lasting or not failures):
            failures.append(path)
            if name == "scores.csv" or (name == "trace.jsonl" and lasting):
                with path.open("a") as file:
                    file.write("torn")
            with storing(path):
                raise OSError(28, "No space left on device")
        return storing(path)

    def feed():
        yield from flat(slots[:65])
        while not any("id" in event for event in events):
            time.sleep(0.01)
        yield from flat(slots[65:])

    with monkeypatch.context() as patch, pytest.raises(rankmesh.StorageError, match="No space"):
        for module in (atomic, folder, rankmesh.watching.folder):
            patch.setattr(module, "storing", failing)
        watched("rpca", feed(), out=run, on_event=events.append)
    with pytest.warns(UserWarning, match="skipped"):
        list(rankmesh.resume_watch(run, flat(slots), on_event=events.append))
    assert [event["flow"] for event in folder.read_trace(run)[0] if event["event"] == "opened"] == FLOWS
    assert list({event["id"]: event["flow"] for event in events if event["event"] == "opened"}.values()) == FLOWS
    assert len(table(run / "incidents.csv")) == len(FLOWS)
    times = [row["time"] for row in table(run / "scores.csv")]
    assert len(times) == 150 and (np.diff(np.array(times, "datetime64[m]")).astype(int) == 5).all()


def test_scores_that_end_in_the_middle_of_a_line_are_not_continued(tmp_path, slots):
    watched("rpca", flat(slots[:60]), out=tmp_path)
    (path := tmp_path / "scores.csv").write_bytes(path.read_bytes()[:-12])
    with pytest.warns(UserWarning, match="scores.csv was cut short"):
        list(rankmesh.resume_watch(tmp_path, flat(slots[60:70])))
    rows = table(path)
    assert len(rows) == 69 and {len(row["time"]) for row in rows} == {len("2025-03-03T11:10")}
