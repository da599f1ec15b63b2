"""A running watch takes up new series and retires old ones."""

import itertools
import json
import subprocess
import sys

import numpy as np
import pytest

import rankmesh
from rankmesh.watching.folder import Stored
from tests.rankmesh.cli.support import cli
from tests.rankmesh.deploy.support import ROOT
from tests.rankmesh.watching.fleets import Pods
from tests.rankmesh.watching.servers import prometheus_holding, serving
from tests.rankmesh.watching.support import START, STEP, assert_each_once, flat, scores, table, watched


def opened(events):
    return [(event["flow"], event["slot"]) for event in events if event["event"] == "opened"]


def rolled_out(over):
    """Twelve pods are all replaced within so many slots, from slot 60 on."""
    pods, slots = Pods(12), []
    for slot in range(150):
        if 60 <= slot < 60 + over:
            pods.replace(np.arange(slot - 60, 12, over))
        slots.append(pods.lines(0 if slot == 140 else None))
    return pods, slots


@pytest.mark.parametrize(("over", "settings"), [(1, {}), (6, {"answer.per_day": 1})])
def test_when_every_pod_is_replaced_it_says_so_once_and_judges_the_new_ones(tmp_path, over, settings):
    (pods, slots), alerts = rolled_out(over), []
    with serving(lambda _path, _headers, body: alerts.extend(json.loads(body)) or (200, "")) as url:
        result = watched("rpca", flat(slots), settings | {"watch.alertmanager": url}, out=tmp_path)
    silence, spike = sorted(table(tmp_path / "episodes.csv"), key=lambda row: int(row["id"]))
    assert (silence["kind"], silence["incidents"], silence["state"]) == ("silent", "12", "closed")
    assert opened(result.events)[12:] == pods.planted and not result.dropped
    old, new = ({f"web-{n}" for n in numbers} for numbers in (range(12), range(12, 24)))
    assert {row for event in result.named("retired") for row in event["rows"]} == old
    assert {row for event in result.named("joined") for row in event["rows"]} == new
    labels = {alert["annotations"]["episode"]: alert["labels"] for alert in alerts}
    assert len(labels) == 2 and labels[spike["id"]]["pod"] == "web-12" and labels[silence["id"]]["job"] == "shop"
    facts = json.loads(cli("inspect", tmp_path, "--json").stdout)
    assert (facts["rows"], facts["silent"], facts["open"]) == (12, [], [])


def test_a_series_that_nothing_replaces_keeps_its_row_until_its_history_is_empty():
    pods = Pods(6)
    slots = [pods.lines()[slot >= 60 :] for slot in range(180)]
    result = watched("rpca", flat(slots), {"watch.history": 96})
    assert [(one["event"], one["slot"]) for one in result.named("silent", "opened", "closed", "retired")] == [
        ("silent", 62),
        ("opened", 84),
        ("closed", 168),
        ("retired", 168),
    ]


def test_new_pods_do_not_excuse_the_silence_of_another_job():
    pods, random, slots = Pods(12), np.random.default_rng(0), []
    for slot, lines in enumerate(pods.churning(170, 1, 1000)):
        database = f"load,job=store,pod=db value={random.normal(5, 0.1)} {lines[0].split()[-1]}"
        slots.append(lines + [database] * (slot < 80))
    result = watched("rpca", flat(slots))
    assert [(one.event, one.flow, one.kind) for one in result.incidents] == [("opened", "db", "silent")]
    assert result.named("retired")


def test_a_pod_that_is_replaced_in_the_middle_of_a_spike_is_no_silence_that_passes_the_budget():
    pods, slots = Pods(12), []
    for slot in range(170):
        pods.replace([1] if slot == 131 else [])
        slots.append(pods.lines(0 if 100 <= slot < 106 else 1 if slot == 130 else None))
    result = watched("rpca", flat(slots), {"answer.per_day": 1})
    assert [one.flow for one in result.incidents if one.event == "opened"] == ["web-0"]


def test_a_second_host_is_taken_up_by_a_watch_that_began_with_one():
    random, lines = np.random.default_rng(0), []
    for slot in range(150):
        for host, disk in itertools.product(["web1", "web2"][: 1 + (slot >= 60)], ["sda", "sdb", "sdc"]):
            value = random.normal(20, 0.1) + 5 * ((host, disk, slot) == ("web2", "sdb", 140))
            lines.append(f"disk,host={host},name={disk} busy={value} {START + slot * STEP}000000000")
    result = watched("rpca", lines)
    assert result.spans == [("sdb web2", 140, 140)] and not result.dropped


@pytest.fixture(scope="module")
def churned(tmp_path_factory):
    pods, folder = Pods(20), tmp_path_factory.mktemp("churned")
    slots = list(pods.churning(260, 2, 37))
    return pods, slots, watched("rpca", flat(slots), out=folder), folder


def test_steady_churn_raises_only_the_spikes_and_leaves_nothing_behind(churned):
    pods, _, result, folder = churned
    assert opened(result.events) == pods.planted and len(pods.planted) == 5 and not result.dropped
    stored = Stored.read(folder)
    kept = sorted(row for memory in stored.checkpoint().memories for row in memory.own.rows.tolist())
    assert kept == stored.state.book.rows and len(kept) <= 20 + 2 * 6


@pytest.mark.parametrize("deleted", [None, pytest.param("checkpoint.bin", marks=pytest.mark.slow)])
def test_a_resume_goes_on_with_the_same_series(churned, tmp_path, deleted):
    pods, slots, _, whole = churned
    events = watched("rpca", flat(slots[:130]), out=tmp_path).events
    if deleted:
        (tmp_path / deleted).unlink()
    list(rankmesh.resume_watch(tmp_path, flat(slots[130:]), on_event=events.append))
    assert_each_once(events)
    assert Stored.read(tmp_path).state.book.rows == Stored.read(whole).state.book.rows
    if not deleted:
        assert opened(events) == pods.planted
        np.testing.assert_allclose(scores(tmp_path), scores(whole), rtol=1e-4)


@pytest.mark.slow
def test_agents_in_workers_follow_the_same_series(churned, tmp_path):
    pods, slots, _, whole = churned
    result = watched("rpca", flat(slots), out=tmp_path, transport="mqtt", workers=2)
    assert opened(result.events) == pods.planted
    np.testing.assert_allclose(scores(tmp_path), scores(whole), rtol=1e-4)


def test_a_new_counter_is_judged_by_its_rate():
    pods, totals, feed = Pods(6), {}, []
    for slot in range(140):
        if slot == 55:
            pods.replace([0])
        totals = {
            pod: totals.get(pod, 0) + STEP * rate for pod, rate in pods.values(0 if slot == 130 else None).items()
        }
        feed += [f"net,pod={pod} bytes_total={total} {START + STEP * slot}" for pod, total in totals.items()]
    result = watched("rpca", feed)
    assert opened(result.events) == pods.planted and result.named("opened")[0]["size"] == pytest.approx(3, abs=0.5)


def test_series_beyond_the_limit_are_counted_and_skipped(monkeypatch):
    monkeypatch.setattr("scenarios.runtime.watch.fleet.MOST_SERIES", 5)
    feed = [(START + STEP * slot, {f"s{n}": 1.0 for n in range(4 if slot < 8 else 6)}) for slot in range(12)]
    result = watched("rpca", feed)
    assert [event["rows"] for event in result.named("joined")] == [["s4"]]
    assert "s5 is one series too many" in result.named("dropped")[0]["example"]


@pytest.mark.live
def test_prometheus_new_pods_are_taken_up_after_the_watch_was_away(tmp_path, monkeypatch):
    pods, events = Pods(12), []
    samples = []
    for slot in range(200):
        if slot == 100:
            pods.replace(np.arange(12))
        for pod, value in pods.values(0 if slot == 180 else None).items():
            samples.append((f'load{{pod="{pod}"}}', value, START + STEP * slot))

    def watch_until(slot, begin):
        async def now(_):
            return (START + STEP * slot + 60) * 10**6

        def hear(event):
            events.append(event)
            if event["event"] == last:
                raise InterruptedError

        last = "watching" if slot < 100 else "closed"
        monkeypatch.setattr("readers.live.prometheus.Query.now", now)
        try:
            for incident in begin(hear if slot < 100 else events.append):
                if incident.event == "closed" and incident.kind == "spike":
                    break
        except InterruptedError:
            pass

    with prometheus_holding(tmp_path, sorted(samples, key=lambda one: one[0])) as server:
        options = {"query": "load", "transport": "virtual", "settings": {"watch.step": STEP}, "out": tmp_path / "run"}
        watch_until(80, lambda hear: rankmesh.watch("rpca", server.url, on_event=hear, **options))
        watch_until(199, lambda hear: rankmesh.resume_watch(tmp_path / "run", on_event=hear))
    found = [(event["flow"], event["kind"]) for event in events if event["event"] == "opened"]
    assert sorted(found[:12]) == sorted((f"web-{n}", "silent") for n in range(12))
    assert found[12:] == [("web-12", "spike")] and Stored.read(tmp_path / "run").state.book.rows[0] >= 12


@pytest.fixture(scope="module")
def week():
    done = subprocess.run([sys.executable, "-m", "benchmarks.churn"], cwd=ROOT, capture_output=True, check=True)
    return json.loads(done.stdout)


@pytest.mark.slow
def test_a_week_of_churn_finds_its_spikes_in_level_memory_once_the_history_is_full(week):
    assert week["peak MB by day"][-1] <= 1.1 * week["peak MB by day"][1]
    assert week["found"] == week["planted"] > 40 and week["other incidents"] <= 7


@pytest.mark.slow
@pytest.mark.xfail(reason="the history is still filling on the first day, and the heap grows ragged")
def test_a_week_of_churn_ends_within_a_tenth_of_its_first_days_memory(week):
    assert week["peak MB by day"][-1] <= 1.1 * week["peak MB by day"][0]
