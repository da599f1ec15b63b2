"""`--listen`, from the command line to a browser."""

import re
import signal
import socket
import subprocess

import httpx
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from rankmesh.live.run import RunView
from rankmesh.live.server import serving
from rankmesh.live.watch import WatchView
from tests.mosquitto import free_port, require
from tests.rankmesh.cli.support import QUICK, Process, cli
from tests.rankmesh.deploy.support import until
from tests.rankmesh.report.browser import chromium
from tests.rankmesh.report.test_browser import INKED_SHARES, browser
from tests.rankmesh.watching.support import START, STEP, flat, lines, scores, table, watched
from tests.rankmesh.watching.test_alerts import receiving

MARKUP = "</td><img/src/onerror='document.title++'>$x^$é"
PICTURES = "[...document.images].map(image => image.alt)"


def url_of(process):
    return next(found[1] for line in process.stderr if (found := re.fullmatch(r"live page: (\S+)\n", line)))


def metrics(url):
    families = text_string_to_metric_families(httpx.get(url + "metrics").raise_for_status().text)
    samples = (sample for family in families for sample in family.samples)
    return {" ".join([one.name.removeprefix("rankmesh_"), *one.labels.values()]): one.value for one in samples}


def assert_promtool_accepts(url):
    text = httpx.get(url + "metrics").content
    checked = subprocess.run([require("promtool"), "check", "metrics"], input=text, capture_output=True)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, b"")


def assert_drawn_and_self_contained(tab, url):
    assert min(tab.evaluate(INKED_SHARES)) > 0.01
    requested = {event["request"]["url"] for event in tab.heard("Network.requestWillBeSent")}
    assert {one for one in requested if not one.startswith("data:")} == {url}
    assert tab.heard("Log.entryAdded") == []


@pytest.mark.live
def test_an_episode_shows_on_an_open_page_in_the_metrics_and_by_its_alerts_link(tmp_path):
    Y = np.random.default_rng(0).normal(20, 0.1, (4, 73))
    Y[1, 70:] += 5
    slots = lines(Y, ["a", MARKUP, "c", "d"])
    settings = "transport.kind=virtual", "answer.threshold=10", "output.checkpoint_seconds=0.2"
    with receiving() as (alertmanager, posts), chromium(browser(), tmp_path / "profile") as tab:
        options = "--listen", "0", "--alertmanager", alertmanager, "-o", tmp_path / "run"
        options += tuple(word for one in settings for word in ("--set", one))
        with Process("watch", "rpca", "-", *options, stdin=subprocess.PIPE) as watch:
            url = url_of(watch)
            assert url.startswith("http://127.0.0.1:") and metrics(url) == {}
            tab.open(url, width=1000)
            assert "Starting" in tab.evaluate("document.body.innerText")
            print(*flat(slots), "nonsense", sep="\n", file=watch.stdin, flush=True)
            until(lambda: "incident 1" in tab.evaluate(PICTURES), "the episode's chart", seconds=60)
            assert tab.evaluate("document.querySelector('table').innerText").startswith("Open now")
            assert MARKUP in tab.evaluate("document.querySelector('table').innerText")
            assert tab.evaluate("document.querySelectorAll('td img').length") == 0
            assert_drawn_and_self_contained(tab, url)

            now = until(lambda: (now := metrics(url))["slots_total"] == 73 and now, "the last slot", seconds=30)
            assert (now["open_episodes"], now["skipped_total bad"], now["skipped_total late"]) == (1, 1, 0)
            assert now["score"] == pytest.approx(scores(tmp_path / "run")[-1], rel=0.01) and now["series"] == 4
            (episode,) = table(tmp_path / "run" / "episodes.csv")
            assert now["episode_score 1"] == pytest.approx(float(episode["score"]), rel=0.01)
            age = np.datetime64("now").astype(int) - (START + 72 * STEP)
            assert now["lag_seconds"] == pytest.approx(age, abs=STEP / 5)
            assert until(lambda: posts, "the alert")[0]["generatorURL"] == url
            assert_promtool_accepts(url)
            assert watch.finish().returncode == 0
        until(lambda: "Not live" in tab.evaluate("document.body.innerText"), "the page to miss the watch", seconds=30)
        assert "incident 1" in tab.evaluate(PICTURES)


@pytest.mark.live
@pytest.mark.parametrize("hosts", [QUICK[4:], ("--workers", 2)])
def test_a_run_shows_its_graph_its_traffic_and_its_gap(hosts, tmp_path):
    random = np.random.default_rng(0)
    np.save(
        tmp_path / "Y.npy", random.normal(size=(12, 2)) @ random.normal(size=(2, 30)) + random.normal(size=(12, 30))
    )
    endless = "method=paper", "supervision=observer", "tolerance=1e-10", "max_rounds=100000000", "c=10000"
    options = *QUICK[:4], *hosts, *(word for one in endless for word in ("--set", f"solver.{one}"))
    options += "--set", "network.agents=3", "--listen", "127.0.0.1:0", "-o", tmp_path / "run"
    with (
        chromium(browser(), tmp_path / "profile") as tab,
        Process("solve", "rpca", tmp_path / "Y.npy", *options) as run,
    ):
        url = url_of(run)
        first = until(lambda: "gap" in (now := metrics(url)) and now, "a gap", seconds=60)
        assert first["gap"] == pytest.approx(first["objective"] / first["lower_bound"] - 1)
        until(lambda: metrics(url)["gap"] < first["gap"], "the gap to fall", seconds=60)
        tab.open(url, width=1000)
        assert tab.evaluate(PICTURES) == ["network", "gap"]
        assert re.search(r"3 agents, and [\d.]+ [kM]B over their links", tab.evaluate("document.body.innerText"))
        assert_drawn_and_self_contained(tab, url)
        assert_promtool_accepts(url)
        run.send_signal(signal.SIGINT)
        assert run.finish().returncode == 3


def test_an_open_episode_is_drawn_before_larger_ones_that_are_over(tmp_path):
    Y = np.random.default_rng(0).normal(20, 0.1, (6, 330))
    Y[range(5), range(70, 320, 50)] += 9
    Y[5, 328:] += 3
    events, view = (
        watched("rpca", iter(flat(lines(Y))), {"answer.threshold": 10}, out=tmp_path).events,
        WatchView(tmp_path),
    )
    with serving("0", view) as url:
        assert metrics(url) == {}
        for event in events:
            view.hear(event)
        until(lambda: metrics(url).get("episodes_total") == 6, "the metrics", seconds=10)
        assert metrics(url)["open_episodes"] == 1
        assert re.findall(r'alt="incident (\d)"', httpx.get(url).text)[0] == "6"


def test_a_bound_does_not_outlive_its_problem(tmp_path):
    view = RunView(tmp_path)
    for record in (
        {"event": "phase", "phase": "bounded", "lower_bound": 2.0},
        {"event": "phase", "phase": "solving", "lambda_nuclear": 1.0},
        {"event": "round", "round": 9, "objective": 1.5},
    ):
        view.hear(record)
    with serving(":0", view) as url:
        assert metrics(url) == {"phase solving": 1, "rounds_total": 9, "objective": 1.5}


def test_only_two_paths_are_served_and_nothing_is_taken(tmp_path):
    (tmp_path / "trace.jsonl").write_text("{}")
    with serving("0", RunView(tmp_path)) as url:
        assert httpx.get(url + "trace.jsonl").status_code == 404 and httpx.post(url).status_code == 501
        assert httpx.get(url + "metrics?x=1").status_code == 200
    with pytest.raises(httpx.ConnectError):
        httpx.get(url)


@pytest.mark.parametrize(
    "address", ["", "localhost", "http://127.0.0.1:80", "127.0.0.1:65536", "::1:80", "-1", "taken"]
)
@pytest.mark.parametrize("command", ["solve", "watch"])
def test_a_bad_address_is_refused_before_anything_is_written(command, address, tmp_path):
    np.save(tmp_path / "Y.npy", np.random.default_rng(0).normal(size=(4, 20)))
    with socket.create_server(("127.0.0.1", port := free_port())):
        listen = f"--listen={port if address == 'taken' else address}"
        done = cli(command, "rpca", tmp_path / "Y.npy", *QUICK[4:], listen, "-o", tmp_path / "run")
    assert done.returncode == 2 and ("already in use" if address == "taken" else "takes HOST:PORT") in done.stderr
    assert not (tmp_path / "run").exists()
