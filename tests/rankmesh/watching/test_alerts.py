"""One alert for an episode: its labels, when it is due, and where it goes."""

import contextlib
import itertools
import json
import time
from datetime import UTC, datetime, timedelta

import httpx
import numpy as np
import pytest

from rankmesh.watching import alerting, feeding
from tests.rankmesh.cli.support import cli
from tests.rankmesh.deploy.support import until
from tests.rankmesh.watching.servers import alertmanager, serving
from tests.rankmesh.watching.support import START, STEP, table, watched

SERIES = [(host, disk) for host in ("web1", "web2", "web3") for disk in ("sda", "sdb")]
SURE = {"answer.threshold": 10}


def polls(*moves, slots=100):
    """Line protocol, a list for each slot. A move is rows, a first slot, a length and a size."""
    Y = np.random.default_rng(0).normal(20, 0.1, (len(SERIES), slots))
    for rows, start, length, size in moves:
        Y[rows, start : start + length] += size
    return [
        [
            f"disk,instance={host},disk.name={disk},job=node,severity=low busy={value} {(START + slot * STEP) * 10**9}"
            for (host, disk), value in zip(SERIES, column, strict=True)
        ]
        for slot, column in enumerate(Y.T)
    ]


def feed(slots):
    return (line for slot in slots for line in slot)


@contextlib.contextmanager
def receiving():
    posts = []

    def answer(_path, _headers, body):
        posts.extend(json.loads(body))
        return 200, ""

    with serving(answer) as url:
        yield url, posts


def alerted(slots, settings=None, **options):
    """The last that was sent of each alert."""
    with receiving() as (url, posts):
        watched("rpca", feed(slots), SURE | {"watch.alertmanager": url} | (settings or {}), **options)
    return list({json.dumps(alert["labels"]): alert for alert in posts}.values())


def test_an_episode_is_one_alert_with_the_labels_that_its_series_share(tmp_path):
    (alert,) = alerted(polls(([2, 3], 70, 3, 5)), {"watch.name": "disks", "watch.severity": "page"}, out=tmp_path)
    incidents, labels, notes = table(tmp_path / "incidents.csv"), alert["labels"], alert["annotations"]
    assert (labels.pop("incident"), labels.pop("flow")) in [(row["id"], row["flow"]) for row in incidents]
    assert labels == {
        **{"alertname": "RankmeshIncident", "watch": "disks", "severity": "page"},
        **{"instance": "web2", "job": "node", "exported_severity": "low"},
    }
    assert len(incidents) == 2 and "endsAt" in alert
    assert [notes[key] for key in ("episode", "incidents", "where", "state")] == ["1", "2", "web2", "closed"]


def test_an_episode_that_opens_again_is_the_same_alert(tmp_path):
    slots = polls(([2], 70, 1, 5), ([2], 74, 1, 8))
    with receiving() as (url, posts):

        def readings():
            yield from feed(slots[:74])
            until(lambda: posts and "endsAt" in posts[-1], "the first end")
            yield from feed(slots[74:])

        watched("rpca", readings(), SURE | {"watch.alertmanager": url, "watch.hold": 0}, out=tmp_path)
    assert [row["episode"] for row in table(tmp_path / "incidents.csv")] == ["1", "1"]
    assert len({json.dumps(alert["labels"]) for alert in posts}) == 1 and posts[-1]["annotations"]["incidents"] == "2"
    assert posts[-1]["startsAt"] > posts[0]["startsAt"] and "endsAt" in posts[-1]


@pytest.mark.parametrize(
    ("settings", "hosts"),
    [
        ({}, ["web1", "web2", "web3"]),
        ({"watch.least_duration": 3 * STEP}, ["web2", "web3"]),
        ({"watch.least_size": 6}, ["web1", "web3"]),
        ({"watch.least_duration": 3 * STEP, "watch.least_size": 6}, ["web3"]),
    ],
)
def test_brief_and_small_episodes_are_recorded_and_not_sent(settings, hosts, tmp_path):
    slots = polls(([0], 70, 2, -9), ([2], 130, 3, 3), ([4], 190, 9, 9), slots=195)
    assert sorted(alert["labels"]["instance"] for alert in alerted(slots, settings, out=tmp_path)) == hosts
    assert len(table(tmp_path / "episodes.csv")) == 3


def test_an_episode_fires_once_it_has_lasted_long_enough_with_no_further_event():
    slots = polls(([2], 70, 1, 4), ([2], 70, 20, 5))
    with receiving() as (url, posts):

        def readings():
            yield from feed(slots[:77])
            until(lambda: posts, "the alert", seconds=30)
            yield from feed(slots[77:])

        watched("rpca", readings(), SURE | {"watch.alertmanager": url, "watch.least_duration": 5 * STEP})
    assert "endsAt" not in posts[0] and "endsAt" in posts[-1]


def test_an_alertmanager_that_is_away_holds_up_no_other_and_gets_its_alerts_later(tmp_path, monkeypatch):
    monkeypatch.setattr("rankmesh.watching.runner.DELIVERING_SECONDS", 0.5)
    (path := tmp_path / "in.lp").write_text("\n".join(feed(polls(([2], 70, 1, 5)))))
    later, away = [], [True]

    def answer(_path, _headers, body):
        later.extend([] if away else json.loads(body))
        return 503 if away else 200, ""

    with receiving() as (url, posts), serving(answer) as other:
        options = "--set", "transport.kind=virtual", "--set", "answer.threshold=10", "-o", tmp_path / "run"
        done = cli("watch", "rpca", path, "--alertmanager", other, "--alertmanager", url, *options)
        assert posts and not later and "could not be delivered" in done.stderr
        away.clear()
        assert cli("resume", tmp_path / "run").returncode == 0
    assert later[0]["labels"] == posts[0]["labels"]


def test_the_heartbeat_is_renewed_and_lapses_by_itself(monkeypatch):
    monkeypatch.setattr(alerting, "RESEND_SECONDS", 0.05)
    with receiving() as (url, posts):

        def readings():
            yield from feed(polls(slots=20))
            until(lambda: len(posts) > 2, "three beats", seconds=30)

        settings = {"watch.alertmanager": url, "watch.heartbeat": True, "watch.external_url": "https://noc.example/a"}
        watched("rpca", readings(), settings)
    assert {(one["labels"]["alertname"], one["generatorURL"]) for one in posts} == {
        ("RankmeshHeartbeat", "https://noc.example/a")
    }
    assert posts[0]["endsAt"] < posts[-1]["endsAt"] < (datetime.now(UTC) + timedelta(seconds=1)).isoformat()


@pytest.mark.parametrize("gaps_come", [False, True])
def test_a_watch_that_judges_nothing_is_an_alert(gaps_come, monkeypatch):
    for name, value in (("SILENT_AFTER", 0), ("SLACK_SECONDS", 0), ("LOOK_SECONDS", 0.02)):
        monkeypatch.setattr(feeding, name, value)
    random, slots = np.random.default_rng(0), itertools.count()
    with receiving() as (url, posts):

        def poll(level):
            return START + next(slots) * STEP, {name: random.normal(level, 0.1) for name in "abcd"}

        def is_blind():
            blind = [one for one in posts if one["labels"]["alertname"] == "RankmeshBlind"]
            return blind and "endsAt" not in blind[-1]

        def polling(level, done):
            for _ in range(1000):
                if done():
                    return
                yield from [poll(level)] if gaps_come or level == level else []
                time.sleep(0.03)
            raise AssertionError("the alert did not change")

        def readings():
            yield from polling(20, lambda: any(event["event"] == "watching" for event in events) and not is_blind())
            yield from polling(np.nan, is_blind)
            yield from polling(20, lambda: not is_blind())

        events = []
        watched("rpca", readings(), SURE | {"watch.alertmanager": url, "watch.wait": 0.3}, on_event=events.append)
    assert "no slot has been judged" in posts[0]["annotations"]["summary"]


@pytest.mark.parametrize("settings", [{"watch.least_size": 10}, {"answer.threshold": 20}, {"answer.per_day": 1}])
def test_a_series_that_falls_silent_is_an_alert_whatever_holds_back_small_moves(settings):
    slots = [slot[: 6 - 2 * (n >= 130)] for n, slot in enumerate(polls(([0, 1, 2], 60, 9, 50), slots=160))]
    _, alert = alerted(slots, settings)
    assert (alert["labels"]["instance"], alert["annotations"]["kind"]) == ("web3", "silent")


@pytest.mark.parametrize("blackout", [range(70, 71), range(70, 110)])
def test_a_host_that_does_not_come_back_after_a_blackout_is_an_alert(blackout):
    slots = [slot[: 6 - 2 * (n >= 70)] for n, slot in enumerate(polls(slots=150)) if n not in blackout]
    (alert,) = alerted(slots)
    assert (alert["labels"]["instance"], alert["annotations"]["kind"]) == ("web3", "silent")


def test_a_silence_in_alertmanager_holds_for_a_new_watch_of_the_same_source(tmp_path):
    with serving(lambda *_: (200, "")) as webhook, alertmanager(tmp_path, webhook) as server:
        settings = SURE | {"watch.alertmanager": server.url}
        watched("rpca", feed(polls(([0], 70, 1, 5))), settings)
        (first,) = server.get("/api/v2/alerts")
        assert first["labels"]["disk_name"] == "sda"
        matchers = [{"name": "watch", "value": first["labels"]["watch"], "isRegex": False}]
        times = {"startsAt": first["startsAt"], "endsAt": (datetime.now(UTC) + timedelta(hours=1)).isoformat()}
        silence = {"matchers": matchers, "createdBy": "test", "comment": "test", **times}
        httpx.post(f"{server.url}/api/v2/silences", json=silence).raise_for_status()
        watched("rpca", feed(polls(([2], 70, 1, 5))), settings | {"watch.heartbeat": True})
        watched("rpca", feed(polls(([4], 70, 1, 5))), settings | {"watch.fields": ["busy"]})
        states = {one["labels"].get("instance"): one["status"]["state"] for one in server.get("/api/v2/alerts")}
    assert states == {"web1": "suppressed", "web2": "suppressed", None: "suppressed", "web3": "active"}


@pytest.mark.parametrize("setting", ["watch.heartbeat=true", "watch.least_size=1", "watch.least_duration=1"])
def test_settings_for_alerts_need_an_alertmanager(setting):
    done = cli("watch", "rpca", "-", "--set", setting)
    assert done.returncode == 2 and "--alertmanager" in done.stderr
