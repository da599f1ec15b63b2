"""A client for other programs' topics."""

import asyncio
import gc

import pytest

from broker.errors import UnreachableError
from broker.mqtt.feeds import client_of
from tests.mosquitto import Mosquitto


def test_a_broker_that_is_lost_as_a_packet_waits_to_be_written_leaves_no_traceback(tmp_path, monkeypatch):
    monkeypatch.setattr("broker.mqtt.feeds.TIMEOUT", 1.0)
    unhandled = []

    async def publish(broker):
        async with client_of(broker.endpoint()) as client:
            broker.kill()
            # In the next turn of the loop, this task runs just before the socket is found closed.
            await asyncio.sleep(0)
            await client.publish("events", "lost", qos=1)

    async def main(broker):
        asyncio.get_running_loop().set_exception_handler(lambda _, context: unhandled.append(context["message"]))
        with pytest.raises(UnreachableError, match="lost the broker"):
            await publish(broker)

    with Mosquitto(tmp_path) as broker:
        asyncio.run(main(broker))
    gc.collect()
    assert not unhandled
