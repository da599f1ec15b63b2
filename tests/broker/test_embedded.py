import os
import signal
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from broker import embedded
from broker.embedded import EmbeddedBroker
from broker.keeper_process import early_keeper
from broker.mqtt import BrokerError, Connection, Endpoint
from tests.broker.support import Script, joined, ring, running, until
from tests.mosquitto import Mosquitto, require

PARENT = """
import signal, sys
if sys.argv[1] == "mosquitto":
    sys.modules["iotcore"] = None
from broker.embedded import EmbeddedBroker
signal.signal(signal.SIGINT, lambda *_: print("interrupted", flush=True))
with EmbeddedBroker(3, 1000) as broker:
    print(broker.url, broker.endpoint.username, broker.endpoint.password, flush=True)
    sys.stdin.read()
"""


def listening(endpoint):
    with socket.socket() as probe:
        return probe.connect_ex((endpoint.host, endpoint.port)) == 0


@pytest.mark.parametrize("program", ["iotcore", "mosquitto"])
async def test_it_survives_ctrl_c_dies_with_its_parent_and_leaves_nothing(program, tmp_path):
    if program == "mosquitto":
        require(program)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command, environ = [sys.executable, "-c", PARENT, program], os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, env=environ, text=True, start_new_session=True, **pipes) as parent:  # noqa: ASYNC220
        url, username, password = parent.stdout.readline().split()
        endpoint = replace(Endpoint.from_url(url, environ={}), username=username, password=password)
        os.killpg(parent.pid, signal.SIGINT)
        assert parent.stdout.readline() == "interrupted\n"
        async with Connection(endpoint, 1000) as connection:
            assert connection.publish("t", b"") and await connection.flush(30)
        parent.kill()
        await until(lambda: not listening(endpoint))
        assert parent.communicate() == ("", "")
    assert (endpoint.host, list(tmp_path.iterdir())) == ("127.0.0.1", [])


def test_it_is_gone_after_the_block():
    with EmbeddedBroker(3, 1000) as broker:
        assert listening(broker.endpoint)
    with pytest.raises(ProcessLookupError):
        os.kill(broker.pid, 0)


def test_without_any_broker_it_says_what_to_do(monkeypatch):
    monkeypatch.setitem(sys.modules, "iotcore", None)
    monkeypatch.setattr(embedded.shutil, "which", lambda *_, **__: None)
    with pytest.raises(BrokerError, match="install"):
        EmbeddedBroker(3, 1000).__enter__()


async def test_the_deployed_settings_are_valid(tmp_path):
    lines = Path(embedded.__file__).with_name("mosquitto.conf").read_text().splitlines()
    with Mosquitto(tmp_path, settings=[line for line in lines if not line.startswith("listener")]) as broker:
        async with Connection(broker.endpoint(), 1000) as connection:
            assert connection.connected


@pytest.mark.slow
@pytest.mark.parametrize(("count", "reach", "size"), [(1000, 5, 1000), (20, 3, 2_000_000)])
async def test_large_runs_lose_nothing(count, reach, size):
    near, body = ring(count, reach), {"Q": np.ones(size // 8)}
    agents = {agent: Script([[((to,), body) for to in near[agent]]] * 2) for agent in range(count)}
    with EmbeddedBroker(count, size) as broker:
        async with joined(broker.endpoint, near) as (_, network), running(network, agents):
            await until(lambda: all(len(agent.heard) == 4 * reach for agent in agents.values()))
    assert network.traffic.bytes_delivered == network.traffic.bytes_published


def test_a_keeper_that_was_started_ahead_runs_the_broker_or_ends_unused():
    with early_keeper(True) as used, early_keeper(True) as unused:
        with EmbeddedBroker(3, 1000, keeper=used) as broker:
            assert listening(broker.endpoint)
        assert not used.is_alive and unused.is_alive
    assert not unused.is_alive
