"""Real containers with a password and TLS, set up by the very commands and files that the manual prints."""

import asyncio
import json
import os
import sys
from pathlib import Path

import pytest

from broker.errors import BrokerError
from broker.mqtt import Connection, Endpoint
from tests.manual import blocks
from tests.mosquitto import free_port
from tests.rankmesh.deploy.base_image import call
from tests.rankmesh.deploy.project import Project, assert_delivered
from tests.rankmesh.deploy.support import ROOT

pytestmark = pytest.mark.compose
PATIENCE = 300
"""Seconds, only so that a watcher who hears nothing fails in place of hanging."""


def printed(language, words):
    (block,) = [each for each in blocks("deployment.md", language) if words in each]
    return block


def set_password(folder):
    call("sh", "-ec", printed("sh", "openssl rand"), cwd=folder)
    return (folder / ".env").read_text().strip().partition("=")[2]


def publish(folder):
    """Returns the host's port, the one departure from the manual: 8883 may be taken."""
    port = free_port()
    (folder / "tls").mkdir()
    call("sh", "-ec", printed("sh", "NAMES="), cwd=folder / "tls")
    call("sh", "-ec", printed("sh", "chmod 700 tls"), cwd=folder)
    (folder / "docker-compose.override.yml").write_text(printed("yaml", "ports").replace(":8883:", f":{port}:"))
    return port


def assert_kept_secret(password, project, run):
    assert len(password) == 32
    assert password not in project.output
    assert not [path for path in run.rglob("*") if path.is_file() and password.encode() in path.read_bytes()]
    for container in project.containers().values():
        assert password not in json.dumps(
            [container["Path"], container["Args"], container["Config"].get("Healthcheck")]
        )


async def assert_only_the_login_is_admitted(host, port, ca_file, password):
    def connection(username, word):
        return Connection(Endpoint(host, port, ca_file is not None, ca_file, username, word), 10**6)

    for username, word in ((None, None), ("rankmesh", None), ("rankmesh", "wrong")):
        with pytest.raises(BrokerError, match=r"user name (and|or) password"):
            await connection(username, word).__aenter__()
    async with connection("rankmesh", password) as watcher, asyncio.timeout(PATIENCE):
        heard = asyncio.Event()
        await watcher.subscribe(["rankmesh/#"], lambda *_: heard.set())
        await heard.wait()


def test_the_shipped_file_runs_with_a_password_and_can_be_watched_over_tls(clone):
    password, port = set_password(clone.folder), publish(clone.folder)
    clone.start()
    run, containers = clone.run_folder(), clone.containers()
    inside = containers["broker"]["NetworkSettings"]["Networks"][f"{clone.name}_default"]["IPAddress"]
    asyncio.run(assert_only_the_login_is_admitted("127.0.0.1", port, clone.folder / "tls/ca.pem", password))
    asyncio.run(assert_only_the_login_is_admitted(inside, 1883, None, password))
    for service in ("broker", "coordinator"):
        assert password not in call("docker", "top", containers[service]["Id"], "-o", "pid,args")
    published = {
        (service, port) for service, each in containers.items() for port in each["HostConfig"]["PortBindings"] or ()
    }
    assert published == {("broker", "8883/tcp"), ("coordinator", "9310/tcp")}
    assert_delivered(clone, run, os.getuid())
    assert_kept_secret(password, clone, run)


def test_a_split_runs_with_a_password_and_an_agent_outside_over_tls(built, make_split):
    folder = make_split("network.agents=3", "network.radius=auto", compose=True)
    password, port = set_password(folder), publish(folder)
    with Project(folder, built) as project:
        project.start("--scale", "agent-0=0")
        run = project.run_folder()
        # The run waits for its missing agent, so the broker cannot end before this is tried.
        with pytest.raises(BrokerError, match="needs a user name"):
            anonymous = Endpoint("127.0.0.1", port, True, folder / "tls/ca.pem")
            asyncio.run(Connection(anonymous, 10**6).__aenter__())
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        outside = printed("sh", "mqtts://localhost").replace(":8883", f":{port}")
        shown = call("sh", "-ec", outside, cwd=folder, env=os.environ | {"PATH": path, "PYTHONPATH": str(ROOT)})
        assert shown.startswith("converged")
        assert_delivered(project, run, os.getuid())
        assert project.containers().keys() == {"broker", "coordinator", "agent-1", "agent-2"}
        assert_kept_secret(password, project, run)


def test_the_broker_will_not_open_its_tls_port_without_a_password(built, make_split):
    folder = make_split("network.agents=2", "network.radius=auto", compose=True)
    publish(folder)
    with Project(folder, built) as project:
        project.start()
        assert project.finish(status=1)["broker"] == 2
        assert "set BROKER_PASSWORD" in project.compose("logs", "broker")
