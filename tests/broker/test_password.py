"""The embedded broker admits only its own run, and whoever was given the login to watch it."""

import asyncio
import socket
import sys
import threading
from pathlib import Path

import pytest

import rankmesh
from broker.embedded import EmbeddedBroker
from broker.mqtt import BrokerError, Connection, Endpoint
from tests.mosquitto import free_port, require
from tests.rankmesh.deploy.support import TINY

LOGIN = "Ann.Lee@lab", 's3cret "\\ é\U0001f511:{}'


@pytest.fixture(params=["iotcore", "mosquitto"])
def program(request, monkeypatch, tmp_path):
    if request.param == "mosquitto":
        require("mosquitto")
        monkeypatch.setitem(sys.modules, "iotcore", None)
    else:
        pytest.importorskip("iotcore")
    # Private to this user, so that a Mosquitto which has given up root cannot pass through it.
    (tmp_path / "temporary").mkdir(0o700)
    monkeypatch.setenv("TMPDIR", str(tmp_path / "temporary"))
    return request.param


def admits(port, *login):
    """By a bare CONNECT packet, since iotcore refuses by hanging up, which the client takes seconds to report."""
    fields = b"".join(len(each).to_bytes(2) + each for each in (b"visitor", *map(str.encode, login)))
    content = b"\x00\x04MQTT\x04" + (b"\xc2" if login else b"\x02") + b"\x00\x3c" + fields
    with socket.create_connection(("127.0.0.1", port), timeout=60) as link:
        link.sendall(bytes([0x10, len(content)]) + content)
        return link.recv(4) == b"\x20\x02\x00\x00"


def test_only_the_runs_own_password_is_admitted(program, tmp_path):
    with EmbeddedBroker(3, 1000) as broker, EmbeddedBroker(3, 1000) as other:
        assert not admits(int(broker.url.rpartition(":")[2]))
        port, user, password = broker.endpoint.port, broker.endpoint.username, broker.endpoint.password
        assert admits(port, user, password)
        assert not admits(port, user, other.endpoint.password) and not admits(port, user, "")
        assert not list((tmp_path / "temporary").iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_password_is_on_no_command_line_and_mosquitto_still_gives_up_root(program):
    with EmbeddedBroker(3, 1000) as broker:
        for pid in (broker.pid, broker._keeper._process.pid):
            shown = Path(f"/proc/{pid}/cmdline").read_bytes()
            assert shown and broker.endpoint.password.encode() not in shown and b"$7$" not in shown
        if program == "mosquitto":
            assert "Uid:\t0\t" not in Path(f"/proc/{broker.pid}/status").read_text()


def test_a_chosen_port_and_login_are_used_as_given(program):
    port = free_port()
    with EmbeddedBroker(3, 1000, port, LOGIN):
        assert admits(port, *LOGIN) and not admits(port)
        with pytest.raises(BrokerError, match=rf"cannot use port {port} .* transport\.watch_port"):
            EmbeddedBroker(3, 1000, port, LOGIN).__enter__()
    with EmbeddedBroker(3, 1000, port, LOGIN):
        assert admits(port, *LOGIN)


def test_a_user_name_that_would_change_the_password_file_is_refused():
    with pytest.raises(BrokerError, match="user name"):
        EmbeddedBroker(3, 1000, login=("ann:x\nbob", "word"))


@pytest.fixture
def tiny(tmp_path):
    (tmp_path / "tiny.toml").write_text(TINY)
    return tmp_path / "tiny.toml"


async def test_a_run_can_be_watched_and_its_folder_holds_no_password(tiny, tmp_path, monkeypatch):
    monkeypatch.setenv("RANKMESH_MQTT_USERNAME", LOGIN[0])
    monkeypatch.setenv("RANKMESH_MQTT_PASSWORD", LOGIN[1])
    port, seen, out = free_port(), set(), tmp_path / "run"
    watching = threading.Event()  # The run is held at its first record, or it might be over before anyone looks.
    options = {"out": out, "settings": {"transport.watch_port": port}, "on_event": lambda _: watching.wait(60)}
    run = asyncio.create_task(rankmesh.run_async(tiny, **options))
    async with Connection(Endpoint.from_url(f"mqtt://127.0.0.1:{port}"), 10**6, patience=60) as watcher:
        await watcher.subscribe(["rankmesh/#"], lambda topic, _: seen.add(topic.split("/")[2]))
        watching.set()
        assert (await run).converged
    assert seen == {"mesh", "telemetry", "control"}
    assert not any(b"s3cret" in path.read_bytes() for path in out.iterdir())


def test_watching_without_a_login_is_refused(tiny, monkeypatch):
    for name in ("USERNAME", "PASSWORD", "PASSWORD_FILE"):
        monkeypatch.delenv(f"RANKMESH_MQTT_{name}", raising=False)
    with pytest.raises(rankmesh.InputError, match=r"watch_port needs a login.*RANKMESH_MQTT_PASSWORD"):
        rankmesh.run(tiny, settings={"transport.watch_port": free_port()})
