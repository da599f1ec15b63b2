"""Prometheus' and Alertmanager's APIs, as their documentation gives them, from a stand-in."""

import itertools
import json
import math
import warnings
from datetime import datetime
from urllib.parse import parse_qs

import numpy as np
import pytest

import rankmesh
from rankmesh.watching import alerting
from readers.metric_types import COUNTER, series_type
from scenarios.runtime.watch import prometheus
from tests.monitoring import sensors
from tests.rankmesh.deploy.support import until
from tests.rankmesh.watching.servers import serving
from tests.rankmesh.watching.support import START, STEP, flat, lines, scores, table, watched

SLOTS = 100


class Prometheus:
    """Counters that were scraped about every five minutes. Its clock moves on once it has served the present."""

    def __init__(self):
        rates = 1000 * sensors(4, SLOTS + 20, spikes={(1, 70): 3.0, (2, SLOTS + 5): 3.0})
        self.times = START + STEP * np.arange(SLOTS + 20) - np.random.default_rng(0).uniform(20, 80, rates.shape)
        self.octets = np.cumsum(rates * np.diff(self.times, prepend=self.times[:, :1] - STEP), axis=1).round()
        self.now, self.failures, self.points, self.logins = START + STEP * SLOTS + 20, [], [], set()

    def __call__(self, path, headers, body):
        form = {key: value[0] for key, value in parse_qs(body.decode()).items()}
        self.logins.add(headers["Authorization"])
        if self.failures and len(self.points) > 4:
            return self.failures.pop()
        if path == "/prefix/api/v1/metadata":
            return 200, {"status": "success", "data": {"octets": [{"type": "counter", "help": "", "unit": ""}]}}
        if form["query"] == "time()":
            return 200, {"status": "success", "data": {"resultType": "scalar", "result": [self.now, str(self.now)]}}
        assert path == "/prefix/api/v1/query_range"
        moments = np.arange(
            float(form["start"]), float(form["end"]) + 0.001, float(form["step"].removesuffix("ms")) / 1000
        )
        self.points.append(len(moments))
        stamps = form["query"].startswith("timestamp(")
        if stamps and len(self.points) > 2 and moments[-1] > self.now - STEP:
            self.now = min(self.now + STEP, START + STEP * (SLOTS + 19))
        result = [self._series(row, moments, stamps) for row in range(4)]
        return 200, {
            "status": "success",
            "data": {"resultType": "matrix", "result": [one for one in result if one["values"]]},
        }

    def _series(self, row, moments, stamps):
        """The last series misses some scrapes, for which the sample before is served again."""
        scraped = np.delete(np.arange(SLOTS + 20), [80, 81] if row == 3 else [])
        last = np.searchsorted(self.times[row, scraped], moments, "right") - 1
        values = (self.times if stamps else self.octets)[row, scraped[last]]
        pairs = [[moment, str(value)] for moment, value, place in zip(moments, values, last, strict=True) if place >= 0]
        return {"metric": {"port": f"p{row}"} | ({} if stamps else {"__name__": "octets"}), "values": pairs}


def first_incidents(url, count, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        watch = rankmesh.watch("rpca", f"{url}/prefix/", query="octets", transport="virtual", **options)
        try:
            return list(itertools.islice(watch, count))
        finally:
            watch.close()


def test_history_is_fetched_in_pages_and_only_what_is_new_is_announced(tmp_path, monkeypatch):
    monkeypatch.setattr("readers.live.prometheus.PAGE_POINTS", 40)
    monkeypatch.setattr(prometheus, "FIRST_RETRY", 0.001)
    (tmp_path / "token").write_text("hush\n")
    monkeypatch.setenv("RANKMESH_PROMETHEUS_TOKEN_FILE", str(tmp_path / "token"))
    server, events, folder = Prometheus(), [], tmp_path / "run"
    server.failures = [
        (503, "Service Unavailable"),
        (200, "<html>"),
        (422, {"status": "error", "error": "too many samples"}),
    ]
    with serving(server) as url:
        opened, closed = first_incidents(url, 2, settings={"watch.history": 200}, out=folder, on_event=events.append)
    assert (opened.flow, closed.event, opened.size) == ("p2", "closed", pytest.approx(3000, rel=0.15))
    assert sorted(row["flow"] for row in table(folder / "incidents.csv")) == ["p1", "p2"]
    assert not math.isnan(scores(folder)[80]) and max(server.points[2:]) <= 40
    assert [event["event"] for event in events if "what" in event] == ["trouble", "recovered"]
    assert server.logins == {"Bearer hush"} and not any(b"hush" in path.read_bytes() for path in folder.iterdir())


def test_series_reach_the_layout_with_the_types_in_the_servers_metadata(monkeypatch):
    types, discovered = [], prometheus.Layout.discovered

    def spy(scenario, given, polls, *rest):
        types.extend(map(series_type, polls))
        return discovered(scenario, given, polls, *rest)

    monkeypatch.setattr(prometheus.Layout, "discovered", spy)
    with serving(Prometheus()) as url:
        (opened,) = first_incidents(url, 1, settings={"watch.history": 200})
    assert types == [COUNTER] * 4 and opened.flow == "p2"


EMPTY = {"status": "success", "data": {"resultType": "matrix", "result": []}}


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        ((401, "Unauthorized"), "RANKMESH_PROMETHEUS_USERNAME"),
        ((400, {"status": "error", "errorType": "bad_data", "error": "parse error"}), "parse error"),
        ((404, ""), "path prefix"),
        ((200, "<html>"), "JSON"),
        ((503, "starting"), "not ready"),
        ((200, EMPTY), "no series for this query"),
    ],
)
def test_a_server_that_cannot_be_used_at_the_start(reply, words):
    def answer(_path, _headers, body):
        return (200, {"data": {"result": [START, str(START)]}}) if body == b"query=time%28%29" else reply

    with serving(answer) as url, pytest.raises(rankmesh.InputError, match=words):
        first_incidents(url, 1, settings={"transport.start_timeout": 0.01})


def test_alerts_wait_for_the_server_are_sent_again_and_end(monkeypatch):
    monkeypatch.setattr(alerting, "RESEND_SECONDS", 0.02)
    monkeypatch.setattr(alerting, "FIRST_RETRY", 0.01)
    monkeypatch.setenv("RANKMESH_ALERTMANAGER_USERNAME", "me")
    monkeypatch.setenv("RANKMESH_ALERTMANAGER_PASSWORD", "hush")
    Y, posts, failures = sensors(4, 80, spikes={(1, 55): 3.0}), [], [503, 401]
    Y[2, 78:] += 3

    def answer(path, headers, body):
        assert (path, headers["Authorization"]) == ("/api/v2/alerts", "Basic bWU6aHVzaA==")
        if json.loads(body) and failures:
            return failures.pop(), ""
        posts.extend(json.loads(body))
        return 200, ""

    def readings():
        yield from flat(lines(Y))
        until(lambda: sum(alert["labels"]["flow"] == "s2" for alert in posts) > 2, "the alert to be sent again")

    with serving(answer) as url:
        watched("rpca", readings(), {"watch.alertmanager": url})
    ended, *again = [alert for alert in posts if "endsAt" in alert]
    assert all(alert == ended for alert in again)
    firing = [alert for alert in posts if alert["labels"]["flow"] == "s2"]
    assert ended["labels"]["flow"] == "s1" and ended["annotations"]["start"] == "2025-03-03T15:45"
    assert (datetime.fromisoformat(ended["endsAt"]) - datetime.fromisoformat(ended["startsAt"])).seconds in (359, 360)
    assert len({json.dumps([alert["labels"], alert["startsAt"]]) for alert in firing}) == 1
