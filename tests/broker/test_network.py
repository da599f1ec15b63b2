import asyncio
import threading

import numpy as np
import pytest

from broker import wire
from broker.faults import FaultPlan, LinkModel, Nap, PaceModel
from broker.mqtt import BrokerError, Connection, mosquitto_acl
from broker.mqtt import port as mqtt_port
from broker.virtual import VirtualNetwork
from tests.broker.support import RUN, TOPICS, Script, drive, joined, play, ring, running, until
from tests.mosquitto import Mosquitto


def talkers(near, rounds):
    """Each takes turns at a broadcast, a message to two neighbours and a message to one."""
    return {
        agent: Script([(to[: (None, 2, 1)[n % 3]], {"n": n, "Q": np.ones(200)})] for n in range(rounds))
        for agent, to in enumerate(near)
    }


def heard(agents):
    return {index: sorted((sender, body["n"]) for _, sender, body in agent.heard) for index, agent in agents.items()}


@pytest.mark.parametrize("plan", [FaultPlan(), FaultPlan(4, LinkModel(0.3, 2, 0.004, 0.004, 0.2, 1e6))])
async def test_both_transports_deliver_and_count_alike(endpoint, plan):
    near = ring(6, 2)
    simulated, real, virtual = talkers(near, 12), talkers(near, 12), VirtualNetwork(near, plan, 0.01, RUN)
    async with running(virtual, simulated):
        await play(virtual, 10)
    async with joined(endpoint, near, plan=plan, limit=1000) as (_, network), running(network, real):
        await until(lambda: heard(real) == heard(simulated) and network.traffic == virtual.traffic)
    assert network.traffic.messages == 6 * 4 * (4 + 2 + 1)


async def test_agents_of_one_process_step_together(endpoint):
    near = ring(200, 3)
    agents = {agent: Script([[((to,), {}) for to in near[agent]]] * 3) for agent in range(200)}
    async with joined(endpoint, near) as (_, network), running(network, agents):
        await until(lambda: all(len(agent.heard) == 18 for agent in agents.values()))
    assert {tuple(count for _, count in agent.steps) for agent in agents.values()} == {(0, 6, 6, 6)}


async def test_messages_wait_for_a_process_that_begins_later(endpoint):
    near = ring(6, 2)
    agents = talkers(near, 6)
    left, right = ({agent: agents[agent] for agent in side} for side in ((0, 1, 2), (3, 4, 5)))
    async with (
        joined(endpoint, near, left) as (_, early),
        joined(endpoint, near, right, begin=False) as (_, late),
        running(early, left),
    ):
        await until(lambda: not any(agent.outboxes for agent in left.values()))
        late.begin(RUN, elapsed=100)
        async with running(late, right):
            await until(lambda: sum(len(agent.heard) for agent in agents.values()) == 6 * 2 * 7)
    assert agents[3].heard[0][0] >= 100
    assert early.traffic.dropped == late.traffic.dropped == {}


async def test_bad_messages_are_dropped_and_counted(endpoint):
    listener, good = Script(), wire.encode(RUN, 1, 0, {"n": 1})
    async with (
        joined(endpoint, ring(4), [0], limit=1000) as (_, network),
        Connection(endpoint, 10_000) as other,
        running(network, {0: listener}),
    ):
        other.publish(TOPICS.link(0, 2), wire.encode(RUN, 2, 0, {}))
        for payload in (b"junk", good[:-1], bytes(5000), wire.encode(1, 1, 0, {}), wire.encode(RUN, 3, 0, {}), good):
            other.publish(TOPICS.link(0, 1), payload)
        await until(lambda: listener.heard)
        with pytest.raises(ValueError, match=r"no link to \[2\]"):
            network.seal(0, (2,), {})
    assert [message[1:] for message in listener.heard] == [(1, {"n": 1})]
    assert network.traffic.dropped == {"malformed": 2, "oversized": 1, "foreign": 3}


async def test_slow_agents_naps_and_crashes(endpoint):
    plan = FaultPlan(paces={0: PaceModel(slow=10)}, naps=(Nap(1, 0, 0.3),))
    agents = {0: Script([[((1, 2, 3), {})]]), 1: Script(), 2: Script(), 3: Script()}
    near = [(1, 2, 3), (0,), (0,), (0,)]
    async with joined(endpoint, near, plan=plan) as (_, network), running(network, agents):
        network.close(3)
        await until(lambda: agents[1].heard and agents[2].heard)
    assert agents[1].heard[0][0] >= 0.3 and agents[2].heard[0][0] >= 0.1
    assert (agents[3].heard, network.traffic.lost) == ([], 1)


async def test_long_steps_move_to_a_thread_that_cancelling_waits_for(endpoint, monkeypatch):
    monkeypatch.setattr(mqtt_port, "LONG_STEP", 0)
    proceed, threads, finished = threading.Event(), [], []

    class Heavy:
        wake_at = 0

        def step(self, now, inbox):
            threads.append(threading.current_thread())
            finished.append(len(threads) == 1 or proceed.wait(60))
            return [], True

    async with joined(endpoint, ring(3)) as (_, network):
        task = asyncio.create_task(drive(network.open(0), Heavy()))
        await until(lambda: len(threads) == 2)
        task.cancel()
        quiet = asyncio.create_task(network.quiesce())
        done, _ = await asyncio.wait([task, quiet], timeout=0.05)
        proceed.set()
        await asyncio.wait([task, quiet])
    assert (done, finished, task.cancelled()) == (set(), [True, True], True)
    assert threads[0] is threading.current_thread() is not threads[1]


async def test_agents_are_held_back_while_the_broker_is_down_and_then_go_on(tmp_path):
    near = ring(3)
    agents = {agent: Script([[(near[agent], {})]] * 10_000) for agent in range(3)}
    with Mosquitto(tmp_path) as broker:
        async with joined(broker.endpoint(), near) as (connection, network), running(network, agents):
            await until(lambda: agents[0].heard)
            broker.kill()
            await until(lambda: not connection.connected)
            steps, messages, timeouts = len(agents[0].steps), len(agents[0].heard), network.gate.timeouts
            await until(lambda: network.traffic.lost)
            assert len(agents[0].steps) - steps <= network.gate.timeouts - timeouts + 1
            broker.start()
            await until(lambda: len(agents[0].heard) > messages + 20)
    assert connection.reconnects == 1


async def test_the_acl_admits_a_run_and_nothing_else(tmp_path):
    near, users = [(1,), (0, 2, 3), (1,), (1,)], {"edge": [0], "core": [1, 2, 3]}
    acl = mosquitto_acl(TOPICS, near, users, "chief")
    agents, seen = talkers(near, 3), {"edge": set(), "chief": set()}
    with Mosquitto(tmp_path, tls=True, passwords=dict.fromkeys([*users, "chief"], "word"), acl=acl) as broker:
        async with (
            Connection(broker.endpoint("chief"), 2**20) as chief,
            Connection(broker.endpoint("edge"), 2**20) as watcher,
            joined(broker.endpoint("edge"), near, users["edge"]) as (edge, first),
            joined(broker.endpoint("core"), near, users["core"]) as (_, second),
        ):
            await chief.subscribe(["#"], lambda topic, _: seen["chief"].add(topic))
            await watcher.subscribe(["#"], lambda topic, _: seen["edge"].add(topic))
            for topic in (TOPICS.link(1, 2), TOPICS.broadcast(2), TOPICS.telemetry(2), TOPICS.control):
                edge.publish(topic, b"not mine to write")
            chief.publish(TOPICS.link(1, 0), b"not mine to write")
            assert await edge.flush(30) and await chief.flush(30)
            async with running(first, {0: agents[0]}), running(second, {n: agents[n] for n in users["core"]}):
                await until(lambda: [len(agent.heard) for agent in agents.values()] == [3, 9, 2, 1])
            await until(lambda: len(seen["edge"]) >= 2)
            assert seen["edge"] == {TOPICS.link(0, 1), TOPICS.broadcast(1)}
            edge.publish(TOPICS.telemetry(0), b"")
            chief.publish(TOPICS.control, b"")
            await until(lambda: TOPICS.control in seen["edge"] and TOPICS.telemetry(0) in seen["chief"])
    assert (seen["chief"], second.traffic.dropped) == ({TOPICS.telemetry(0)}, {})


@pytest.mark.parametrize("user", ["", "a\ntopic #", "a:b", "chief"])
def test_the_acl_refuses_names_that_would_change_its_meaning(user):
    with pytest.raises(BrokerError, match="name"):
        mosquitto_acl(TOPICS, ring(3), {user: [0]}, "chief")
