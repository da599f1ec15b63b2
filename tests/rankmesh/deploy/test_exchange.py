"""A coordinator and workers, each with its own connection to a real Mosquitto, in one event loop."""

import asyncio
import copy

import numpy as np
import pytest

from broker import wire
from broker.mqtt import Connection, Topics
from scenarios.errors import InputError
from scenarios.runtime.controls import Controls
from scenarios.runtime.shards import read_manifest, shards_in
from scenarios.runtime.solve.control import Claim
from scenarios.runtime.solve.roster import TAKEOVER_SECONDS, Roster
from scenarios.runtime.solve.runner import coordinate
from tests.mosquitto import Mosquitto, free_port
from tests.rankmesh.deploy.support import serve_shards


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


def run(folder, broker, shares, **controls):
    shards = shards_in(folder)
    workers = [serve_shards([shards[n] for n in share], broker.url) for share in shares]
    coordinator = coordinate(read_manifest(folder, {"transport.url": broker.url}), Controls(**controls))
    return asyncio.wait_for(asyncio.gather(coordinator, *workers, return_exceptions=True), 240)


def spoiled(pulse):
    """Copies of a real pulse, each wrong in one way."""
    for key in pulse:
        yield {**pulse, key: {"x": 1.5}}
    for note in (note for note in pulse["notes"] if note["event"] == "sample"):
        wrong = {"L": np.zeros((999, 1)), "Q": np.zeros(3), "flows": np.array([10**6]), "A": "text", "agent": 4}
        for key, value in {**wrong, "round": -1, "traffic": [1], "epoch": [], "time": float("nan")}.items():
            yield {**pulse, "notes": [{**note, "round": 10**6, key: value}]}
    yield {**pulse, "tally": {"time": 1.0}, "final": True}
    yield {**pulse, "awaited": [[0, 99]]}
    yield {**pulse, "worker": "a stranger", "failure": "made up"}


async def test_malformed_and_foreign_messages_change_nothing(make_split, broker):
    folder = make_split()
    topics, sent = Topics(read_manifest(folder).name), []
    async with Connection(broker.endpoint(), 10**6) as noise:

        def echo(topic, payload):
            if sent or not (message := wire.decode(payload)).run:
                return
            if any(note["event"] == "sample" for note in message.body["notes"]):
                name = message.body["worker"]
                bye = {"order": "bye", "time": 0.0, "workers": {name: 0}, "status": "failed"}
                sent.extend((topic, wire.encode(message.run, 0, 0, body)) for body in spoiled(copy.copy(message.body)))
                sent.append((topic, wire.encode(message.run + 1, 0, 0, {**message.body, "failure": "another run's"})))
                sent.append((topics.telemetry(77), payload))
                sent.append((topics.control, wire.encode(message.run + 1, 0, 0, bye)))
                sent.append((topics.control, wire.encode(message.run, 0, 0, {**bye, "time": "now"})))
                sent.extend((each, junk) for each in (topic, topics.control) for junk in (b"junk", payload[:-1]))
                for each in sent:
                    noise.publish(*each)

        await noise.subscribe([topics.telemetry(0)], echo)
        outcome, *workers = await run(folder, broker, [[0, 1, 2], [3, 4]])
    assert [outcome.summary["status"], *(worker.status for worker in workers)] == ["converged"] * 3
    assert outcome.summary["rounds"] < 10**6
    assert outcome.summary["dropped"]["telemetry"] == sum(topic != topics.control for topic, _ in sent) > 20
    assert outcome.summary["dropped"]["foreign"] == 2


async def test_a_missing_worker_is_named_to_everyone(make_split, broker):
    outcome, worker = await run(make_split("transport.start_timeout=3"), broker, [[0, 1, 3]])
    assert outcome.summary["status"] == worker.status == "failed"
    assert outcome.summary["reason"] == worker.reason
    assert worker.reason.endswith("for these agents: 2, 4")


async def test_a_worker_gives_up_on_a_missing_coordinator(make_split, broker):
    ending = await serve_shards(shards_in(make_split("transport.start_timeout=0.3")), broker.url)
    assert ending.status == "failed"
    assert "nothing was heard from the coordinator for 0.3 s" in ending.reason


async def test_a_stop_ends_the_wait_for_a_broker(make_split):
    manifest, stop = read_manifest(make_split(), {"transport.url": f"mqtt://127.0.0.1:{free_port()}"}), asyncio.Event()
    stop.set()
    with pytest.raises(InputError, match="stopped while waiting for the broker"):
        await coordinate(manifest, Controls(stop=stop))


@pytest.mark.slow
async def test_of_two_workers_with_one_shard_the_second_is_refused(make_split, broker):
    outcome, *workers = await run(make_split("transport.start_timeout=10"), broker, [[0, 1, 2], [2, 3, 4]])
    assert outcome.summary["status"] == "failed"
    assert sum(isinstance(each, InputError) and "another worker hosts" in str(each) for each in workers) == 1


@pytest.mark.slow
async def test_everyone_gives_up_on_a_broker_that_stays_away(make_split, broker):
    def kill(record):
        if record["event"] == "round":
            broker.kill()

    outcome, worker = await run(make_split("faults.timeout=3"), broker, [range(5)], on_event=kill)
    assert outcome.summary["status"] == worker.status == "failed"
    assert all(f"{broker.url} went away" in reason for reason in (outcome.summary["reason"], worker.reason))


def test_a_worker_takes_over_from_a_silent_one_but_not_from_a_live_one():
    roster, later = Roster(), TAKEOVER_SECONDS + 1
    first, second, third = (Claim(worker=name, hosts=1) for name in ("first", "second", "third"))
    for claim, now in ((first, 0), (second, 1), (first, later + 1), (second, later + 1), (third, later + 2)):
        roster.claim(claim, 0, now)
    assert (list(roster.current), roster.refused) == (["first"], ["second"])
    roster.claim(third, 0, 3 * later)
    assert (list(roster.current), list(roster.replaced)) == (["third"], ["first"])
