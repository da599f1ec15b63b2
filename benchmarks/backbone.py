"""The methods on the paper's experiment, and the cost of a real broker and of loss on it."""

import asyncio
import socket
import statistics
import time
from functools import partial
from unittest import mock

import aiomqtt

from benchmarks.measure import certified, row, side_by_side, table
from broker.embedded import EmbeddedBroker
from broker.loop import run_in_loop
from broker.mqtt import Topics
from broker.traffic import Traffic

PAPER = ("solver.method=paper", "solver.c=0.1", "solver.mu=0.1")
METHODS = ("edge", "tree", "collect")
WINDOW = 50
"""Messages in flight during a replay. Many more, and the broker drops some."""


def methods(setup):
    """`paper` takes minutes, so it runs once, between two halves of the others' repeats."""
    source, runs = setup.case("backbone"), {method: [] for method in METHODS}
    for repeat in range(setup.repeats):
        if repeat == setup.repeats // 2:
            runs["paper"] = [certified(source, "solver.rank=3", *PAPER)]
        for method in METHODS:
            runs[method].append(certified(source, f"solver.method={method}"))
    yield table("Method", "Rounds", "Seconds", "MB delivered", "Faster than `paper`", "Fewer bytes")
    paper = runs["paper"][0]
    for method in ("paper", *METHODS):
        first, seconds = runs[method][0], statistics.median(run["wall_seconds"] for run in runs[method])
        ratios = (
            f"{paper['wall_seconds'] / seconds:.1f}x",
            f"{paper['bytes_delivered'] / first['bytes_delivered']:.0f}x",
        )
        yield row(f"`{method}`", first["rounds"], f"{seconds:.1f}", f"{first['bytes_delivered'] / 1e6:.1f}", *ratios)


def loss(setup):
    def seconds(share):
        settings = "solver.method=edge", "transport.kind=mqtt", f"faults.loss={share}"
        return certified(setup.case("backbone"), *settings)["wall_seconds"]

    clean, lossy = side_by_side(setup.repeats, partial(seconds, 0), partial(seconds, 0.5))
    yield table("No loss, s", "50% loss, s", "Time against no loss")
    yield row(f"{clean:.1f}", f"{lossy:.1f}", f"{lossy / clean:.1f}x")


async def _replay(endpoint, messages):
    """Seconds for one plain aiomqtt client to publish payloads of these sizes, and to get each back."""
    topics, room = Topics("0"), asyncio.Semaphore(WINDOW)
    filler, options = bytes(max(size for _, _, size in messages)), [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    login = {"username": endpoint.username, "password": endpoint.password}
    async with aiomqtt.Client(endpoint.host, endpoint.port, socket_options=options, **login) as client:
        await client.subscribe(topics.all_messages)

        async def read():
            for _ in messages:
                await anext(client.messages)
                room.release()

        start, reader = time.perf_counter(), asyncio.create_task(read())
        async with asyncio.timeout(600):
            for sender, receiver, size in messages:
                await room.acquire()
                await client.publish(topics.link(receiver, sender), filler[:size])
            await reader
        return time.perf_counter() - start


def transports(setup):
    yield table("Method", "MQTT, s", "`virtual`, s", "Bare replay, s", "MQTT / (virtual + replay)")
    for method in METHODS:
        settings, messages = (setup.case("backbone"), f"solver.method={method}"), []

        def over_mqtt(settings=settings, messages=messages, count=Traffic.count_sent):
            def recording(traffic, sender, receivers, size):
                messages.append((sender, receivers[0], size))
                count(traffic, sender, receivers, size)

            messages.clear()
            with mock.patch.object(Traffic, "count_sent", recording):
                return certified(*settings, "transport.kind=mqtt")["wall_seconds"]

        def replay(messages=messages):
            with EmbeddedBroker(20, 1_000_000) as broker:
                return run_in_loop(_replay(broker.endpoint, messages))

        real, virtual, bare = side_by_side(
            setup.repeats, over_mqtt, lambda s=settings: certified(*s)["wall_seconds"], replay
        )
        yield row(f"`{method}`", f"{real:.1f}", f"{virtual:.1f}", f"{bare:.1f}", f"{real / (virtual + bare):.2f}")
