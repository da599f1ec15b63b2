"""Brokers that limit the size of packets, or keep hanging up. A run fits under the limit, or ends and says why."""

import asyncio
import contextlib
from types import SimpleNamespace

import pytest

from broker.mqtt import Connection, Endpoint
from scenarios.runtime.controls import Controls
from scenarios.runtime.shards import read_manifest, read_shards, shards_in
from scenarios.runtime.solve import reconnects
from scenarios.runtime.solve.runner import coordinate, resume_run, run_scenario
from scenarios.schema import load_scenario
from tests.mosquitto import Mosquitto, free_port
from tests.rankmesh.deploy.support import serve_shards, summary_of

HANGS_UP, DROPS_SILENTLY = "max_packet_size", "message_size_limit"
slow = pytest.mark.slow


def eventually(*awaitables):
    """The bound is only there so that a run without an end fails its test."""
    return asyncio.wait_for(asyncio.gather(*awaitables), 100)


async def run(tiny, url, *settings, **controls):
    scenario = load_scenario(tiny, [f"transport.url={url}", *settings])
    (outcome,) = await eventually(run_scenario(scenario, Controls(**controls)))
    return outcome.summary


@contextlib.asynccontextmanager
async def fickle_broker(port):
    """Admits a client, grants its subscriptions, and hangs up at its first other packet or after a moment."""

    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            async with asyncio.timeout(0.1):
                while (kind := (await reader.readexactly(1))[0]) in (0x10, 0x82):
                    (low,) = await reader.readexactly(1)
                    high = (await reader.readexactly(1))[0] if low > 127 else 0
                    content = await reader.readexactly(low % 128 + 128 * high)
                    granted = bytes(content.count(b"rankmesh/"))
                    suback = bytes([0x90, 2 + len(granted)]) + content[:2] + granted
                    writer.write(b"\x20\x02\x00\x00" if kind == 0x10 else suback)

    async with await asyncio.start_server(serve, "127.0.0.1", port):
        yield f"mqtt://127.0.0.1:{port}"


@pytest.mark.parametrize(
    ("limit", "workers"),
    [(HANGS_UP, 0), (DROPS_SILENTLY, 0), pytest.param(HANGS_UP, 2, marks=slow)],
)
async def test_a_run_fits_under_the_brokers_limit(tiny, tmp_path, limit, workers):
    with Mosquitto(tmp_path, settings=[f"{limit} 2000"]) as broker:
        summary = await run(tiny, broker.url, workers=workers)
    assert (summary["status"], summary["reconnects"]) == ("converged", 0)
    assert "telemetry" not in summary["dropped"]


@pytest.mark.parametrize("limit", [DROPS_SILENTLY, pytest.param(HANGS_UP, marks=slow)])
async def test_separate_workers_fit_under_it_with_an_access_list(make_split, tmp_path, monkeypatch, limit):
    folder = make_split(acl=True)
    users = ["coordinator", *(f"agent-{n}" for n in range(5))]
    monkeypatch.setenv("RANKMESH_MQTT_PASSWORD", "word")
    passwords, acl = dict.fromkeys(users, "word"), (folder / "mosquitto.acl").read_text()
    with Mosquitto(tmp_path, passwords=passwords, acl=acl, settings=[f"{limit} 2000"]) as broker:
        first, *others = (broker.url.replace("//", f"//{user}@") for user in users)
        workers = [serve_shards([shard], url) for shard, url in zip(shards_in(folder), others, strict=True)]
        outcome, *endings = await eventually(
            coordinate(read_manifest(folder, {"transport.url": first}), Controls()), *workers
        )
    assert [outcome.summary["status"], *(ending.status for ending in endings)] == ["converged"] * 6


@pytest.mark.parametrize("limit", [DROPS_SILENTLY, pytest.param(HANGS_UP, marks=slow)])
async def test_a_limit_that_nothing_fits_under_is_named(tiny, tmp_path, limit):
    with Mosquitto(tmp_path, settings=[f"{limit} 600"]) as broker:
        summary = await run(tiny, broker.url)
    assert summary["status"] == "failed"
    assert "does not pass packets of 1024 bytes" in summary["reason"]
    assert "transport.max_message_bytes" in summary["reason"]


async def test_subscriptions_fit_under_a_limit_that_is_not_known_yet(tmp_path):
    topics, heard = [f"a/rather/long/topic/{number}" for number in range(500)], []
    with Mosquitto(tmp_path, settings=[f"{HANGS_UP} 1024"]) as broker:
        async with Connection(broker.endpoint(), 10**6) as connection:
            await connection.subscribe(topics, lambda topic, _: heard.append(topic))
            connection.publish(topics[-1], b"")
            assert await connection.flush(30)
            connection.publish("last", b"")
            assert await connection.flush(30)
    assert (heard, connection.reconnects) == (topics[-1:], 0)


@slow
@pytest.mark.parametrize("limit", [HANGS_UP, DROPS_SILENTLY])
async def test_a_limit_that_appears_in_mid_run_ends_it_and_resuming_fits(tiny, tmp_path, limit):
    out, limited = tmp_path / "run", []

    def tighten(record):
        if record["event"] == "tree" and not limited:
            limited.append(record)
            broker.restart(f"{limit} 1500")

    with Mosquitto(tmp_path) as broker:
        summary = await run(tiny, broker.url, "faults.timeout=4", out=out, on_event=tighten)
        assert summary["status"] == "failed" and "transport.max_message_bytes" in summary["reason"]
        await eventually(resume_run(out))
    assert summary_of(out)["status"] == "converged"


async def test_a_broker_that_admits_and_hangs_up_is_named_at_the_start(make_split):
    folder = make_split("faults.timeout=0.6")
    async with fickle_broker(free_port()) as url:
        coordinator = coordinate(read_manifest(folder, {"transport.url": url}), Controls())
        outcome, worker = await eventually(coordinator, serve_shards(shards_in(folder), url))
    assert outcome.summary["status"] == worker.status == "failed"
    assert all(f"{url} closed the connection" in reason for reason in (outcome.summary["reason"], worker.reason))


@slow
async def test_everyone_gives_up_on_a_broker_that_starts_hanging_up_in_mid_run(make_split, tmp_path):
    folder, begun = make_split("faults.timeout=3", "faults.delay_ms=40"), asyncio.Event()
    with Mosquitto(tmp_path) as broker:
        controls = Controls(on_event=lambda record: record["event"] == "tree" and begun.set())
        coordinator = coordinate(read_manifest(folder, {"transport.url": broker.url}), controls)
        both = asyncio.create_task(eventually(coordinator, serve_shards(shards_in(folder), broker.url)))
        await eventually(begun.wait())
    async with fickle_broker(broker.port) as url:
        outcome, worker = await both
    assert outcome.summary["status"] == worker.status == "failed"
    assert all(f"{url} closed the connection" in reason for reason in (outcome.summary["reason"], worker.reason))


def test_reconnecting_is_borne_while_rounds_advance_or_it_is_rare(make_split, monkeypatch):
    plan = read_shards(shards_in(make_split("faults.timeout=10"))).plan

    def first_trouble(gap, rounds):
        connection = Connection(Endpoint("127.0.0.1"), 1000)
        watch = reconnects.ReconnectWatch(connection, plan, 2)
        for now in range(200):
            monkeypatch.setattr(reconnects, "time", SimpleNamespace(monotonic=lambda now=now: now))
            connection.reconnects += now % gap == 0
            if watch.trouble(rounds(now)):
                return now
        return None

    assert first_trouble(1, lambda now: now // 15) is None
    assert first_trouble(12, lambda now: 0) is None
    assert first_trouble(1, lambda now: min(now, 50)) == 71
