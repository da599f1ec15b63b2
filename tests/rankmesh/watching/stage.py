"""A live watch with all its outputs, a real Mosquitto and a stand-in for Alertmanager, to be stopped and killed."""

import contextlib
import json
import multiprocessing
import os
import re
import resource
import signal
import sys

import paho.mqtt.client as paho

from rankmesh.cli import main
from tests.mosquitto import Mosquitto
from tests.rankmesh.deploy.support import until
from tests.rankmesh.watching.servers import serving
from tests.rankmesh.watching.support import table

PATIENCE = 40
"""Seconds. It is far less than a slot's wait."""
_PRINTED = re.compile(r"(opened|updated|closed|settled) +#(\d+) ")
# A process that is forked from a server has the libraries already, and starts in a tenth of the time.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload([__name__, "rankmesh.watching.runner", "rankmesh.watching.alerting"])


def _command(words, out, err):
    for descriptor, path in ((1, out), (2, err)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT), descriptor)
    sys.argv = ["rankmesh", *map(str, words)]
    main()


class Stage(contextlib.ExitStack):
    def __init__(self, place):
        super().__init__()
        self.place, self.folder, self.process = place, place / "run", None
        self.published, self.alerts, self.takes_alerts = {}, [], True

    def __enter__(self):
        kept = "max_queued_messages 100000", "persistence true", f"persistence_location {self.place}/"
        kept += ("log_type subscribe",)
        self.broker = self.enter_context(Mosquitto(self.place, settings=kept))
        self._alertmanager = self.enter_context(serving(self._take_alerts))
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2, "poller", clean_session=False)
        client.reconnect_delay_set(0.05, 0.05)
        client.on_message = lambda _client, _data, message: self._take_event(json.loads(message.payload))
        client.connect("127.0.0.1", self.broker.port)
        client.subscribe("events", 1)
        client.loop_start()
        self.callback(client.loop_stop)
        self.callback(client.disconnect)
        self.callback(lambda: self.process and self.end(signal.SIGKILL))
        return self

    def _take_event(self, event):
        self.published.setdefault(event["sequence"], []).append(event)

    def _take_alerts(self, _path, _headers, body):
        if not self.takes_alerts:
            return 503, ""
        with contextlib.suppress(ValueError):  # A kill may cut a request short.
            self.alerts += json.loads(body)
        return 200, ""

    def publish(self, lines):
        """Returns once the broker has them all."""
        sent = [self._client.publish("readings", line, qos=1) for line in lines]
        self.until(lambda: all(one.is_published() for one in sent), "the broker to take the readings")

    @contextlib.contextmanager
    def broker_away(self):
        """It saves its sessions, as in a restart of its service."""
        os.kill(self.broker.pid, signal.SIGTERM)
        os.waitid(os.P_PID, self.broker.pid, os.WEXITED | os.WNOWAIT)
        self.broker.kill()
        self.until(lambda: not self._client.is_connected(), "the poller to miss the broker")
        yield
        self.broker.start()
        self.until(self._client.is_connected, "the poller to connect")

    def watch(self, first_lines, *options):
        """Returns once it has found its series in these lines."""
        url = self.broker.url
        outputs = "--publish", f"{url}/events", "--alertmanager", self._alertmanager, "-o", self.folder
        self._start("watch", "rpca", f"{url}/readings", *outputs, *options)
        self.until(lambda: " 1 readings" in self.broker.log.read_text(), "the watch to subscribe")
        self.publish(first_lines)
        self.until((self.folder / "watch.json").exists, "the watch to begin")

    def resume(self, *options, out=None):
        """Returns once it has begun, or ended."""
        lives = self.state["lives"]
        self._start("resume", self.folder, *options, out=out)
        self.until(lambda: self.state["lives"] > lives or not self.process.is_alive(), "the watch to go on")

    def _start(self, *words, out=None):
        self.process = _FORKS.Process(target=_command, args=(words, out or self.place / "out", self.place / "err"))
        self.process.start()

    def limit_files(self, size):
        """A write past so many bytes is cut short and fails, as on a full disk."""
        with contextlib.suppress(ProcessLookupError):
            resource.prlimit(self.process.pid, resource.RLIMIT_FSIZE, (size, size))

    def end(self, how=None):
        """By this signal, or by itself. Returns the exit status."""
        if how is not None and self.process.is_alive():
            os.kill(self.process.pid, how)
        self.process.join(PATIENCE)
        assert self.process.exitcode is not None, "the watch does not end"
        return self.process.exitcode

    def until(self, condition, what):
        try:
            return until(condition, what, PATIENCE)
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.errors[-2000:]}") from None

    @property
    def errors(self):
        return (self.place / "err").read_text()

    @property
    def state(self):
        return json.loads((self.folder / "watch.json").read_text())

    def wait_until_judged(self, slots):
        self.until(lambda: self.state["book"]["next"] >= slots, f"{slots} slots to be judged")

    def traced(self):
        return [json.loads(line) for line in (self.folder / "trace.jsonl").read_text().splitlines()]

    def assert_every_output_has(self, flows, still_open=()):
        """These are the flows of the incidents, in order. Each has closed, but for the ids that are `still_open`."""
        states = {n: "open" if n in still_open else "closed" for n in range(1, len(flows) + 1)}
        traced = [event for event in self.traced() if "id" in event]
        told = [(event["event"], event["id"]) for event in traced]
        assert [event["flow"] for event in traced if event["event"] == "opened"] == flows, told
        assert sorted(n for name, n in told if name == "closed") == sorted(states.keys() - still_open), told
        printed = {(name, int(n)) for name, n in _PRINTED.findall((self.place / "out").read_text())}
        assert printed == set(told), set(told) ^ printed
        rows = sorted(table(self.folder / "incidents.csv"), key=lambda row: int(row["id"]))
        assert [(row["flow"], row["state"]) for row in rows] == list(zip(flows, states.values(), strict=True))

        last = self.state["published"]
        self.until(lambda: len(self.published) >= last, "the published events")
        assert sorted(self.published) == list(range(1, last + 1))
        assert all(copy == copies[0] for copies in self.published.values() for copy in copies)
        events = [self.published[n][0] for n in sorted(self.published)]
        assert [(event["event"], event["id"]) for event in events if "id" in event] == told
        ended = {alert["annotations"]["episode"]: alert for alert in self.alerts if "episode" in alert["annotations"]}
        firing = {row["episode"] for row in rows if row["state"] == "open"}
        assert {number for number, alert in ended.items() if "endsAt" not in alert} == firing
        sizes = {row["id"]: row["incidents"] for row in table(self.folder / "episodes.csv")}
        assert {number: alert["annotations"]["incidents"] for number, alert in ended.items()} == sizes
