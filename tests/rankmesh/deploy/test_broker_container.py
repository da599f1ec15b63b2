"""What the broker's container does, with a real Mosquitto but no engine."""

import getpass
import subprocess

import pytest

from broker.errors import BrokerError
from broker.mqtt import Connection, Endpoint
from rankmesh.deploy import broker
from rankmesh.deploy.broker_settings import USER, configure
from tests.mosquitto import Mosquitto, free_port, require
from tests.rankmesh.deploy.support import ROOT

SHIPPED = ROOT / "broker/mosquitto.conf"


@pytest.mark.parametrize("passwords", [None, {"ann": "s3cret"}])
def test_the_health_check_passes_with_or_without_passwords(passwords, tmp_path, monkeypatch):
    with Mosquitto(tmp_path, passwords=passwords) as running:
        monkeypatch.setattr(broker, "PORT", running.port)
        assert broker.check() == 0
    with pytest.raises(ConnectionRefusedError):
        broker.check()


async def test_an_awkward_password_is_required_and_not_stored(tmp_path):
    require("mosquitto_passwd")
    password, port, base = " a:b $c #é ", free_port(), tmp_path / "base.conf"
    # Started by root, Mosquitto would change to a user who cannot read the test's folder.
    local = f"user {getpass.getuser()}\nlistener {port} 127.0.0.1"
    base.write_text(SHIPPED.read_text().replace("listener 1883", local))
    command = [require("mosquitto"), "-c", configure(base, password, tmp_path / "absent", tmp_path)]
    assert not any(password.encode() in path.read_bytes() for path in tmp_path.iterdir())
    with subprocess.Popen(command) as mosquitto:  # noqa: ASYNC220
        try:
            async with Connection(Endpoint("127.0.0.1", port, username=USER, password=password), 1000, 20) as admitted:
                assert admitted.connected
            for login in ({}, {"username": USER, "password": " a"}):
                with pytest.raises(BrokerError, match="user name"):
                    await Connection(Endpoint("127.0.0.1", port, **login), 1000).__aenter__()
        finally:
            mosquitto.kill()


def test_without_a_password_the_settings_are_the_images_own(tmp_path):
    assert configure(SHIPPED, "", tmp_path / "absent", tmp_path) == SHIPPED


@pytest.mark.parametrize(
    ("password", "words"),
    [("", "set BROKER_PASSWORD"), ("two\nlines", "line break"), ("s3cret", "cannot read .*server.key")],
)
def test_a_setup_that_would_be_open_or_broken_is_refused(password, words, tmp_path):
    require("mosquitto_passwd")
    (tmp_path / "tls/server.key").mkdir(parents=True)  # As the engine leaves it when a mounted file is missing.
    (tmp_path / "tls/server.pem").touch()
    with pytest.raises(BrokerError, match=words):
        configure(SHIPPED, password, tmp_path / "tls", tmp_path)
