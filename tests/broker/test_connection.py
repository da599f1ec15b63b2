import asyncio
import dataclasses
import os

import pytest

from broker.mqtt import BrokerError, Connection, Endpoint, Topics
from tests.broker.support import until
from tests.mosquitto import Mosquitto, free_port


def test_credentials_come_from_the_environment_and_stay_hidden(tmp_path):
    (tmp_path / "word").write_text("s3cret\n")
    environ = {"RANKMESH_MQTT_USERNAME": "site", "RANKMESH_MQTT_PASSWORD_FILE": str(tmp_path / "word")}
    endpoint = Endpoint.from_url("mqtts://[::1]", environ=environ)
    assert endpoint == Endpoint("::1", 8883, True, None, "site", "s3cret")
    assert "s3cret" not in repr(endpoint)
    with pytest.raises(BrokerError, match="cannot read"):
        Endpoint.from_url("mqtt://localhost", environ=environ | {"RANKMESH_MQTT_PASSWORD_FILE": str(tmp_path / "no")})


@pytest.mark.parametrize(
    "url",
    [
        *("mqtt://u:s3cret@localhost", "u:s3cret@localhost", "mqtt://u:s3cret/#@localhost", "mqtt://localhost?s3cret"),
        *("localhost:1883", "http://localhost", "mqtt://", "mqtt://localhost:s3cret", "mqtt://[", "mqtt://a..b"),
    ],
)
def test_bad_urls_are_refused_without_quoting_them(url):
    with pytest.raises(BrokerError, match="broker URL") as caught:
        Endpoint.from_url(url, environ={})
    assert "s3cret" not in str(caught.value)


@pytest.mark.parametrize("name", ["", "a/b", "#", "ab\n"])
def test_only_hex_names_reach_a_topic(name):
    with pytest.raises(ValueError, match="hexadecimal"):
        Topics(name)


async def test_an_unreachable_broker_is_named():
    port = free_port()
    with pytest.raises(BrokerError, match=f"cannot reach the broker at mqtt://127.0.0.1:{port}"):
        await Connection(Endpoint("127.0.0.1", port), 1000).__aenter__()


async def test_patience_waits_for_a_late_broker(tmp_path):
    broker = Mosquitto(tmp_path)
    asyncio.get_running_loop().call_later(0.2, broker.start)
    try:
        async with Connection(broker.endpoint(), 1000, patience=30) as connection:
            assert connection.connected
    finally:
        broker.kill()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"password": "wr0ng"}, "refused the user name or password"),
        ({"username": None, "password": None}, "needs a user name"),
        ({"ca_file": None}, "untrusted certificate"),
        ({"ca_file": "absent.pem"}, "cannot use the CA file"),
    ],
)
async def test_login_errors_are_clear_and_not_retried(tmp_path, change, message):
    with Mosquitto(tmp_path, tls=True, passwords={"site": "right"}) as broker:
        with pytest.raises(BrokerError, match=message) as caught:
            await Connection(dataclasses.replace(broker.endpoint("site"), **change), 1000, patience=600).__aenter__()
        assert "wr0ng" not in str(caught.value)


async def test_thousands_of_topics_arrive_in_full(endpoint):
    topics, heard = [f"many/{number}" for number in range(2000)], {}
    async with Connection(endpoint, 1000) as connection:
        await connection.subscribe(topics, heard.__setitem__)
        for topic in topics:
            connection.publish(topic, topic.encode())
        assert await connection.flush(60)
        await until(lambda: len(heard) == len(topics))
    assert heard == {topic: topic.encode() for topic in topics}


async def test_large_payloads_pass_a_small_limit_and_leaving_flushes(tmp_path):
    payload, heard = os.urandom(300_000), []
    with Mosquitto(tmp_path, tls=True, settings=["max_packet_size 2000"]) as broker:
        async with Connection(broker.endpoint(), 2000) as reader:
            await reader.subscribe(["big/+"], lambda *message: heard.append(message))
            async with Connection(broker.endpoint(), 2000) as writer:
                writer.publish("big/1", payload)
            await until(lambda: heard)
    assert (heard, writer.reconnects) == ([("big/1", payload)], 0)


@pytest.mark.parametrize("tls", [False, True])
async def test_it_resubscribes_after_each_restart(tmp_path, tls, caplog):
    heard = []
    with Mosquitto(tmp_path, tls=tls) as broker:
        async with Connection(broker.endpoint(), 1000) as connection:
            for restart in (1, 2):
                broker.kill()
                connection.publish("t/1", b"into the void")
                await until(lambda: not connection.connected)
                await connection.subscribe([f"t/{restart}"], lambda topic, payload: heard.append(payload))
                assert not connection.publish("t/1", b"dropped") and not await connection.flush(1)
                await asyncio.sleep(0.1)
                broker.start()
                await until(lambda: connection.connected)
                connection.publish("t/1", b"back")
                await until(lambda restart=restart: len(heard) == restart)
    assert (heard, connection.reconnects, caplog.text) == ([b"back"] * 2, 2, "")


@pytest.mark.parametrize(
    ("tls", "advice"), [(False, "use mqtt://"), pytest.param(True, "use mqtts://", marks=pytest.mark.slow)]
)
async def test_the_wrong_scheme_gets_advice(tmp_path, tls, advice):
    with Mosquitto(tmp_path, tls=tls) as broker, pytest.raises(BrokerError, match=advice):
        await Connection(Endpoint("127.0.0.1", broker.port, tls=not tls), 1000).__aenter__()
