"""Packets survive however the socket cuts them, and nonsense ends the session."""

import asyncio
import contextlib
import socket

import pytest

from broker.mqtt.line import Line, publish_header
from tests.broker.support import until

PING_REPLY, ACKNOWLEDGEMENT = b"\xd0\x00", b"\x40\x02\x80\x01"


class Log(list):
    def published(self, topic, payload):
        self.append((topic, payload))

    confirmed = other = list.append

    def lose(self):
        self.append("lost")
        self.line.close()


@contextlib.contextmanager
def joined():
    logs = Log(), Log()
    with contextlib.ExitStack() as stack:
        for log, sock in zip(logs, socket.socketpair(), strict=True):
            stack.enter_context(sock).setblocking(False)
            log.line = stack.enter_context(contextlib.closing(Line(sock, log)))
        yield logs[0].line, logs[1]


async def test_payloads_on_both_sides_of_each_length_arrive_through_a_full_socket():
    sent = [("a/é", bytes([size % 251]) * size) for size in (0, 121, 122, 16377, 16378, 2**21 - 7, 2**21 - 6, 1)]
    with joined() as (line, log):
        for topic, payload in sent:
            line.add(publish_header(topic, len(payload)) + payload)
        line.flush()
        await until(lambda: len(log) == len(sent))
    assert log == sent


async def test_packets_that_come_a_byte_at_a_time():
    with joined() as (line, log):
        for byte in PING_REPLY + publish_header("t", 200) + bytes(200) + ACKNOWLEDGEMENT:
            line.add(bytes([byte]))
            line.flush()
            await asyncio.sleep(0)
        await until(lambda: len(log) == 3)
    assert log == [PING_REPLY, ("t", bytes(200)), 0x8001]


@pytest.mark.parametrize("nonsense", [b"\x30\xff\xff\xff\xff\x01", b"\x30\x03\x00\x09t", b"\x30\x03\x00\x01\xff"])
async def test_nonsense_loses_the_connection(nonsense):
    with joined() as (line, log):
        line.add(nonsense)
        line.flush()
        await until(lambda: log)
    assert log == ["lost"]
