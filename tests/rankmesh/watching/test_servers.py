"""Watching real servers in real time."""

import contextlib
import json
import os
import queue
import signal
import threading
import time
from pathlib import Path

import numpy as np
import paho.mqtt.client as paho
import pytest

from scenarios.store.folder import read_trace
from tests.monitoring import ring
from tests.mosquitto import Mosquitto
from tests.rankmesh.cli.support import Process, cli
from tests.rankmesh.deploy.support import Trace, until
from tests.rankmesh.watching.servers import alertmanager, prometheus, serving
from tests.rankmesh.watching.support import START, assert_each_once, scores, table

pytestmark = pytest.mark.live


def state(folder):
    return json.loads(cli("inspect", folder, "--json").stdout or "{}")


class Exporter:
    """Octet counters of a ring's links. Each scrape adds what the flows have carried since the last."""

    def __init__(self, routing):
        self.routing, self.extra, self.scrapes = routing, {}, 0
        self._random, self._octets, self._at = np.random.default_rng(0), np.full(len(routing), 1e9), time.time()

    def __call__(self, *_):
        now, rates = round(time.time(), 3), self._random.normal(3e5, 3e3, self.routing.shape[1])
        rates += [self.extra.get(flow, 0) for flow in self.routing]
        self._octets += self.routing.to_numpy() @ rates * (now - self._at)
        self._at, self.scrapes = now, self.scrapes + 1
        lines = (
            f'octets_total{{router="{link[0]}",peer="{link[2]}",port="{n}"}} {octets:.0f} {now * 1000:.0f}\n'
            for n, (link, octets) in enumerate(zip(self.routing.index, self._octets, strict=True))
        )
        return 200, "".join(lines)


def test_a_spike_in_prometheus_fires_in_alertmanager_and_ends(tmp_path):
    routing, folder, notified = ring()[1], tmp_path / "run", []
    routing = routing.rename(columns={"a-c": (flow := 'a-c {{ "x" }} <é>')})
    routing.to_csv(tmp_path / "routing.csv")
    exporter = Exporter(routing)

    def webhook(_path, _headers, body):
        notified.extend((alert["labels"]["flow"], alert["status"]) for alert in json.loads(body)["alerts"])
        return 200, ""

    with contextlib.ExitStack() as stack:
        source = stack.enter_context(prometheus(tmp_path, stack.enter_context(serving(exporter)), "250ms"))
        hasty = {"group_wait": "200ms", "group_interval": "200ms"}
        alerts = stack.enter_context(alertmanager(tmp_path, stack.enter_context(serving(webhook)), **hasty))
        until(lambda: exporter.scrapes > 85, "a history")
        common = (
            "watch",
            "anomalies",
            source.url,
            "--routing",
            tmp_path / "routing.csv",
            "--step",
            "0.25",
            "--wait",
            "1",
        )
        refused = cli(*common, "--query", "sum(", "-o", folder)
        assert refused.returncode == 2 and "parse error" in refused.stderr
        settings = "--set", "watch.hold=1", "--set", "watch.settle=400", "--set", "answer.threshold=10"
        watch = stack.enter_context(
            Process(*common, "--query", "octets_total", "--alertmanager", alerts.url, "-o", folder, *settings)
        )
        until(lambda: (folder / "scores.csv").exists() and len(scores(folder)) > 85, "the history to be judged")
        assert not state(folder)["learning"] and not np.isnan(scores(folder)[:85]).all()

        alerts.stop()
        exporter.extra = {flow: 3e5}
        until(lambda: state(folder)["open"] and state(folder)["troubles"], "an incident that cannot be sent")
        alerts.start()
        (alert,) = until(lambda: alerts.get("/api/v2/alerts"), "the alert")
        assert (alert["labels"]["flow"], alert["annotations"]["kind"]) == (flow, "spike")
        until(lambda: notified, "the notification")
        exporter.extra = {}
        until(lambda: not alerts.get("/api/v2/alerts"), "the alert's end")
        until(lambda: len(notified) > 1, "the second notification")
        assert notified == [(flow, "firing"), (flow, "resolved")]

        source.stop()
        until(lambda: "source" in state(folder)["troubles"], "the watch to miss Prometheus")
        source.start()
        before = exporter.scrapes
        until(
            lambda: exporter.scrapes > before + 12 and not state(folder)["troubles"] and not state(folder)["silent"],
            "catching up",
        )
        watch.send_signal(signal.SIGTERM)
        assert watch.finish().returncode == 0
    (row,) = table(folder / "incidents.csv")
    assert (row["flow"], row["state"]) == (flow, "closed") and float(row["size"]) == pytest.approx(3e5, rel=0.1)


class Telegraf(threading.Thread):
    """Each router publishes its own links on its own topic, and keeps what it cannot send. Half of them speak JSON."""

    def __init__(self, broker, loads):
        super().__init__(daemon=True)
        self.slot, self.spike, self.heard, self.running, self._loads = 0, None, queue.SimpleQueue(), True, loads
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2, "telegraf", clean_session=False)
        self._client.reconnect_delay_set(1, 1)
        self._client.on_connect = lambda client, *_: client.subscribe("incidents", 1)
        self._client.on_message = lambda _client, _data, message: self.heard.put(json.loads(message.payload))
        self._client.connect("127.0.0.1", broker.port)
        self._client.loop_start()

    def run(self):
        while self.running:
            stamp, spike, self.spike = START + 300 * self.slot, self.spike, None
            for link, load in (self._loads.iloc[self.slot] + (0 if spike is None else spike)).items():
                tags = {"router": link[0], "peer": link[2]}
                as_json = json.dumps(
                    {"name": "link", "tags": tags, "fields": {"out": load, "errors": 0}, "timestamp": stamp}
                )
                as_line = f"link,router={link[0]},peer={link[2]} out={load},errors=0i {stamp}000000000\n"
                self._client.publish(f"telegraf/{link[0]}/link", as_json if link[0] in "ab" else as_line, qos=1)
            self.slot += 1
            time.sleep(0.1)
        self._client.loop_stop()

    def publish(self, topic, payload):
        self._client.publish(topic, payload, qos=1)


def workers_of(process):
    commands = {pid: Path(f"/proc/{pid}/cmdline").read_bytes() for pid in process.family()}
    return sorted(int(pid) for pid, command in commands.items() if b"scenarios.runtime.watch.workers" in command)


def test_workers_on_mosquitto_outlive_a_kill_a_restart_of_the_broker_and_a_new_routing(tmp_path):
    (loads, routing), folder = ring(3000, changes={}), tmp_path / "run"
    routing.to_csv(tmp_path / "routing.csv")
    persistent = "persistence true", f"persistence_location {tmp_path}/", "autosave_interval 1"
    with contextlib.ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(tmp_path, settings=("max_queued_messages 100000", *persistent)))
        telegraf, trace, planted = Telegraf(broker, loads), Trace(folder), []
        stack.callback(setattr, telegraf, "running", False)
        settings = (
            f"transport.url={broker.url}",
            "faults.timeout=8",
            "output.checkpoint_seconds=0.5",
            "answer.threshold=10",
        )
        watch = stack.enter_context(
            Process(
                *(
                    "watch",
                    "anomalies",
                    f"{broker.url}/telegraf/#",
                    "--routing",
                    tmp_path / "routing.csv",
                    "--field",
                    "out",
                ),
                *("--workers", 3, "--wait", 2, "--publish", f"{broker.url}/incidents", "-o", folder),
                *(word for setting in settings for word in ("--set", setting)),
            )
        )
        telegraf.start()

        def plant(flow):
            """Once the watch has caught up, with every link read for a while."""
            since = [telegraf.slot]

            def settled():
                now = state(folder)
                if now["silent"] or now["troubles"] or now["learning"]:
                    since[0] = telegraf.slot
                return telegraf.slot > since[0] + 40 and np.datetime64(now["latest"], "s").astype(int) > START + 300 * (
                    since[0] + 30
                )

            until(settled, "the watch to catch up")
            telegraf.spike = 600 * routing[flow]
            planted.append(flow)
            trace.wait_for("closed", flow=flow)

        trace.wait_for("watching")
        telegraf.publish("telegraf/a/link", b"\xff nonsense")
        plant("a-c")

        os.kill(workers_of(watch)[1], signal.SIGKILL)
        trace.wait_for("trouble", what="worker")
        broker.kill()
        time.sleep(2)
        broker.start()
        plant("e-b")

        watch.kill()
        assert watch.finish().returncode == -signal.SIGKILL and state(folder)["status"] == "interrupted"
        watch = stack.enter_context(Process("resume", folder, "--workers", 3))
        trace.wait_for("resume")
        plant("b-d")

        routing["a-c"] = 1.0 * routing.index.isin(["a-e", "e-d", "d-c"])
        routing.to_csv(tmp_path / "routing.csv")
        trace.wait_for("rerouted")
        plant("a-c")
        watch.send_signal(signal.SIGINT)
        assert watch.finish().returncode == 0
        time.sleep(0.5)

    assert [row["flow"] for row in sorted(table(folder / "incidents.csv"), key=lambda row: int(row["id"]))] == planted
    assert_each_once(read_trace(folder)[0])
    assert state(folder)["dropped"]["bad"] == 1
    heard = {(event := telegraf.heard.get())["sequence"]: event for _ in range(telegraf.heard.qsize())}
    assert [event["flow"] for event in heard.values() if event["event"] == "opened"] == planted
