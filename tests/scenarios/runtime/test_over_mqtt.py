import asyncio

import aiomqtt
import networkx as nx
import numpy as np
import pytest

from agents import codec
from broker import wire
from broker.port import Frame
from scenarios.runtime.controls import Controls
from scenarios.runtime.solve.runner import run_scenario
from tests.mosquitto import Mosquitto
from tests.runs import QUICK_METHODS, assert_optimal, run, scenario_for, small_problem


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


def through(broker, method, problem="anomalies", seed=0, on_event=None, **sections):
    dataset, lambdas = small_problem(problem, seed, graph=nx.cycle_graph(5), columns=6)
    scenario = scenario_for(dataset, {"method": method, **lambdas}, "mqtt", transport={"url": broker.url, **sections})
    return run_scenario(scenario, Controls(on_event=on_event), dataset)


@pytest.mark.parametrize("method", QUICK_METHODS)
def test_both_transports_reach_the_same_optimum(method):
    dataset, lambdas = small_problem("anomalies", columns=6)
    real, simulated = (run(dataset, {"method": method, **lambdas}, kind) for kind in ("mqtt", "virtual"))
    assert_optimal(real)
    assert real.summary["transport"] == "mqtt"
    np.testing.assert_allclose(real.arrays["X"], simulated.arrays["X"], atol=0.05 if method == "edge" else 0)
    assert real.summary["bytes_delivered"] == pytest.approx(simulated.summary["bytes_delivered"], rel=0.3)


@pytest.mark.parametrize("method", QUICK_METHODS)
async def test_a_watching_client_sees_every_message_and_each_along_an_edge(mosquitto, method):
    seen = []
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as watcher:
        await watcher.subscribe("#")
        outcome = await through(mosquitto, method)
        await watcher.publish("end")
        async for message in watcher.messages:
            if message.topic.value == "end":
                break
            seen.append((message.topic.value.split("/")[2:], message.payload))
    assert_optimal(outcome)
    assert {parts[0] for parts, _ in seen} == {"mesh", "telemetry", "control"}
    pairs = []
    for parts, payload in (entry for entry in seen if entry[0][0] == "mesh"):
        message = wire.decode(payload)
        receivers = list(codec.decode_packet(message.body.values, message.body.arrays).headers)
        assert parts[1:] in (["link", str(receivers[0]), str(message.sender)], ["broadcast", str(message.sender)])
        pairs += [(message.sender, receiver) for receiver in receivers]
    assert set(pairs) == {(n, (n + side) % 5) for n in range(5) for side in (1, -1)}
    assert len(pairs) == outcome.summary["messages"]


@pytest.mark.parametrize("method", QUICK_METHODS)
async def test_the_broker_is_killed_and_restarted_in_mid_run(mosquitto, method):
    def kill_once(record):
        if record.get("round") == 2:
            mosquitto.kill()
            asyncio.get_running_loop().call_later(0.5, mosquitto.start)

    outcome = await through(mosquitto, method, on_event=kill_once)
    assert_optimal(outcome)
    assert outcome.summary["reconnects"] >= 1


async def test_two_runs_share_a_broker_with_split_messages(mosquitto):
    runs = (through(mosquitto, "tree", seed=seed, max_message_bytes=1024) for seed in (1, 2))
    for outcome in await asyncio.gather(*runs):
        assert_optimal(outcome)
        assert not outcome.summary["dropped"].get("foreign")


async def test_stray_messages_are_dropped_and_counted(mosquitto):
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as stray:
        await stray.subscribe("rankmesh/+/mesh/link/0/1")
        running = asyncio.create_task(through(mosquitto, "edge"))
        copies = [await anext(stray.messages) for _ in range(30)]
        await stray.unsubscribe("rankmesh/+/mesh/link/0/1")
        old, run_id = copies[-1], wire.decode(copies[-1].payload).run
        odd = [
            wire.encode(run_id, 1, 0, {"p": [1, 2]}),
            wire.encode(run_id, 1, 0, Frame([[1, 0], 1, 2], [])),
            wire.encode(run_id + 1, 1, 0, {}),
            old.payload[:-3],
            b"",
            b"hello",
        ]
        for payload in [*odd, *(copy.payload for copy in copies)]:
            await stray.publish(old.topic.value, payload)
        outcome = await running
    assert_optimal(outcome)
    dropped = outcome.summary["dropped"]
    assert dropped["malformed"] >= 4 and dropped["foreign"] == 1 and dropped["stale"] >= 1


@pytest.mark.parametrize(
    ("kind", "more", "status"), [("crash", {"until": 0.3}, "converged"), ("leave", {}, "converged_partial")]
)
def test_scheduled_faults_with_loss(kind, more, status):
    dataset, lambdas = small_problem("completion", graph=nx.cycle_graph(4))
    faults = {"loss": 0.1, "delay_ms": 2, "events": [{"kind": kind, "agents": ["2"], "at": 0.1, **more}]}
    assert_optimal(run(dataset, lambdas, "mqtt", faults=faults), status)
