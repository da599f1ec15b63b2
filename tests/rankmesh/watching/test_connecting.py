"""What stands between a command and its source: proxies, redirects, tenants, secrets and absent fields."""

import contextlib
import socket
import socketserver
import threading

import numpy as np
import paho.mqtt.publish
import pytest

import rankmesh
from tests.mosquitto import Mosquitto, free_port
from tests.rankmesh.cli.support import cli
from tests.rankmesh.watching.servers import serving
from tests.rankmesh.watching.support import flat, lines, watched
from tests.rankmesh.watching.test_web import Prometheus, first_incidents

POINTS = flat(lines(np.random.default_rng(0).normal(20, 1, (3, 8))))


@pytest.fixture(autouse=True)
def no_proxies(monkeypatch):
    for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)


@contextlib.contextmanager
def socks_proxy(port, greeting=b"\x05\x00"):
    """It leads to this port on loopback, whatever it is asked for. Yields its URL, and a list of the requests."""
    requests = []

    def relay(source, target):
        with contextlib.suppress(OSError):
            while content := source.recv(2**16):
                target.sendall(content)
            target.shutdown(socket.SHUT_WR)

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            self.request.recv(256)
            self.request.sendall(greeting)
            requests.append(self.request.recv(256))
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)) as server:
                self.request.sendall(b"\x05\x00\x00\x01" + bytes(6))
                threading.Thread(target=relay, args=(server, self.request), daemon=True).start()
                relay(self.request, server)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as proxy:
        proxy.daemon_threads = True
        threading.Thread(target=proxy.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"socks5://127.0.0.1:{proxy.server_address[1]}", requests
        finally:
            proxy.shutdown()


def test_a_socks_proxy_is_used(monkeypatch):
    with serving(Prometheus()) as url, socks_proxy(int(url.rpartition(":")[2])) as (proxy, requests):
        monkeypatch.setenv("ALL_PROXY", proxy)
        assert first_incidents(url, 1, settings={"watch.history": 200})[0].flow == "p2" and requests


def test_a_proxy_that_cannot_be_used_is_named(monkeypatch):
    port = free_port()
    with socks_proxy(port, greeting=b"HTTP/1.0 400") as (proxy, _):
        for setting, words in ((proxy, "a proxy is set"), (f"socks4://me:hush@127.0.0.1:{port}", "proxy settings")):
            monkeypatch.setenv("ALL_PROXY", setting)
            with pytest.raises(rankmesh.InputError, match=words) as error:
                first_incidents(f"http://127.0.0.1:{port}", 1, settings={"transport.start_timeout": 0.01})
            assert "hush" not in str(error.value)


def test_a_redirect_names_its_target():
    def answer(path, *_):
        return 302, "", ("Location", f"/moved{path}?token=hush")

    with serving(answer) as url, pytest.raises(rankmesh.InputError) as error:
        first_incidents(url, 1)
    assert f"redirects to {url}/moved/prefix (status 302)" in str(error.value)


def test_mimir_gets_its_tenant(monkeypatch):
    server = Prometheus()

    def answer(path, headers, body):
        return server(path, headers, body) if headers["X-Scope-OrgID"] == "team-a" else (401, "no org id")

    with serving(answer) as url:
        with pytest.raises(rankmesh.InputError, match="RANKMESH_PROMETHEUS_TENANT"):
            first_incidents(url, 1)
        monkeypatch.setenv("RANKMESH_PROMETHEUS_TENANT", "team-a")
        assert first_incidents(url, 1, settings={"watch.history": 200})[0].flow == "p2"


@pytest.mark.parametrize("secret", ["{}/x?user=me&password=hush", "me:hush@{}/x"])
@pytest.mark.parametrize(
    "command",
    [
        "solve rpca http://URL",
        "solve rpca http://URL --query up --last 1h",
        "solve rpca mqtt://URL",
        "solve anomalies in.lp --routing https://URL",
        "solve anomalies in.lp --set data.links=https://URL",
        "solve rpca in.lp --set transport.url=mqtt://URL",
        "solve rpca in.lp --set seed=http://URL",
        "solve rpca in.lp --set http://URL",
        "watch rpca http://URL --query up",
        "watch rpca in.lp --publish mqtt://URL",
        "watch rpca in.lp --alertmanager http://URL",
        "watch rpca in.lp --set watch.ca_file=https://URL",
        "watch rpca mqtt://URL --set transport.start_timeout=0.1",
        "compare rpca http://URL --methods edge",
        "run http://URL",
        "inspect http://URL",
        "report http://URL",
        "resume http://URL",
    ],
)
def test_a_password_in_a_url_is_neither_shown_nor_stored(command, secret, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.lp").write_text("\n".join(POINTS))
    done = cli(*command.replace("URL", secret.format(f"127.0.0.1:{free_port()}")).split())
    assert done.returncode == 2 and "hush" not in done.stdout + done.stderr and "cannot reach" not in done.stderr
    assert [path.name for path in tmp_path.rglob("*")] == ["in.lp"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("http://127.0.0.1:1", "--query", "up"), "needs a query and a length of time"),
        (("http://127.0.0.1:1", "--query", "up", "--last", "6"), "such as 90m"),
        (("http://127.0.0.1:1", "--query", "up", "--last", "6h", "--step", "0"), "--step takes"),
        (("in.csv", "--last", "6h"), "go with a Prometheus URL"),
        ((), "FILE is missing"),
    ],
)
def test_solve_refuses_half_a_query(arguments, words):
    done = cli("solve", "rpca", *arguments)
    assert done.returncode == 2 and words in done.stderr


@pytest.mark.parametrize("as_file", [False, True])
def test_a_field_that_matches_nothing_says_so(as_file, tmp_path):
    (path := tmp_path / "in.lp").write_text("\n".join(POINTS))
    words = "no reading has the field 'valeu' (--field); those that came include 'value'"
    with pytest.raises(rankmesh.InputError) as error:
        watched("rpca", path if as_file else iter(POINTS), {"watch.fields": ["valeu"]})
    assert words in str(error.value)
    partly = watched("rpca", path if as_file else iter(POINTS), {"watch.fields": ["valeu", "value"]})
    assert f"warning: {words}" in [event["text"] for event in partly.named("note")]


@pytest.mark.parametrize(
    ("field", "words"), [("value", "published at QoS 0"), ("ifHCOutOctets", "has the field 'ifHC")]
)
def test_telegrafs_defaults_are_pointed_out(field, words, tmp_path, monkeypatch):
    monkeypatch.setattr("scenarios.runtime.watch.subscribed.PATIENCE", 0.5)

    class SaidError(Exception):
        pass

    def hear(event):
        if words in event.get("text", event.get("reason", "")):
            raise SaidError
        assert event["event"] not in ("start", "trouble")

    with Mosquitto(tmp_path) as broker:
        messages = [(f"telegraf/poller/{n}", point, 0, True) for n, point in enumerate(POINTS)]
        paho.mqtt.publish.multiple(messages, "127.0.0.1", broker.port)
        with pytest.raises(SaidError):
            watched("rpca", f"{broker.url}/telegraf/#", {"watch.fields": [field]}, on_event=hear)
