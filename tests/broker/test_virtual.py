import asyncio
import copy
import math

import pytest

from broker import wire
from broker.faults import FaultPlan, LinkModel, Nap, Outage, PaceModel
from broker.inbox import MESSAGES_PER_NEIGHBOUR
from broker.virtual import VirtualNetwork
from tests.broker.support import RUN, Script, drive, play, ring, running

PAIR = [(1,), (0,)]
HELLO = ((1,), {"v": 1})
SIZE = len(wire.encode(RUN, 0, 0, HELLO[1]))


class Gossip:
    """Its value depends on the time and order of all that it has heard."""

    def __init__(self, neighbours):
        self.neighbours, self.value, self.wake_at, self.steps = neighbours, 1.0, 0.0, 0

    def step(self, now, inbox):
        for sender, body in inbox:
            self.value = math.sin(3 * self.value + body["v"] + sender + now)
        self.wake_at, self.steps = now + 0.037, self.steps + 1
        return ([(self.neighbours, {"v": self.value})], True) if self.steps % 3 else ([], False)


@pytest.mark.parametrize(
    ("plan", "times"),
    [
        (FaultPlan(), [0.1, 0.1, 0.2]),
        (FaultPlan(link=LinkModel(delay=3600)), [3600.1, 3600.1, 3600.2]),
        (FaultPlan(links={(0, 1): LinkModel(bandwidth=SIZE)}), [1.1, 2.1, 3.2]),
        (FaultPlan(paces={0: PaceModel(slow=3)}), [0.3, 0.3, 0.6]),
        (FaultPlan(naps=(Nap(1, 0.15, 7),)), [0.1, 0.1, 7]),
        (FaultPlan(outages=(Outage(frozenset({(0, 1)}), 0.15, math.inf),)), [0.1, 0.1]),
    ],
)
async def test_messages_are_heard_when_the_plan_says(plan, times):
    network, listener = VirtualNetwork(PAIR, plan, 0.1, RUN), Script()
    async with running(network, {0: Script([[HELLO, HELLO], [HELLO]]), 1: listener}):
        await play(network, 4000)
    assert [time for time, _, _ in listener.heard] == times
    traffic = network.traffic
    assert (traffic.links, traffic.lost) == ({(0, 1): [3, 3 * SIZE]}, 3 - len(times))
    assert (traffic.bytes_delivered, network.now) == (len(times) * SIZE, 4000)


async def test_equal_steps_tie_and_a_broadcast_is_decoded_once():
    near = ring(5)
    network = VirtualNetwork(near, FaultPlan(), 0.1, RUN)
    agents = {agent: Script([[(near[agent], {})]] * 100) for agent in range(5)}
    async with running(network, agents):
        await play(network, 20)
    assert [count for _, count in agents[0].steps] == [0] + [2] * 100
    assert agents[0].heard[0][2] is agents[2].heard[0][2]
    assert network.traffic.bytes_delivered == 2 * network.traffic.bytes_published


@pytest.mark.parametrize("deadline", [0.1 + 0.2, 1 / 3, 1e-12, 1e6 + 1e-10, -1, -math.inf])
async def test_a_deadline_has_passed_when_it_wakes(deadline):
    network = VirtualNetwork(PAIR, FaultPlan(), 0.1, RUN)
    task = asyncio.create_task(network.open(0).receive(deadline))
    task.add_done_callback(lambda _: network.close(0))
    await network.advance(1e7)
    assert task.result() == []
    assert deadline <= network.now <= max(deadline, 0) + 1e-9


async def test_a_task_that_sends_to_a_stranger_dies_without_hanging_the_clock():
    network = VirtualNetwork(ring(4), FaultPlan(), 0.1, RUN)
    task = asyncio.create_task(drive(network.open(0), Script([[((1, 2), {})]])))
    task.add_done_callback(lambda _: network.close(0))
    await play(network, 1)
    with pytest.raises(ValueError, match=r"agent 0 has no link to \[2\]"):
        task.result()


async def test_a_crash_loses_what_has_not_left_and_what_comes_meanwhile():
    network, listener, reborn = VirtualNetwork(PAIR, FaultPlan(link=LinkModel(delay=1)), 1, RUN), Script(), Script()
    listener.outboxes = [[((0,), {"n": n})] for n in range(3)]
    async with running(network, {0: Script([[HELLO]] * 3), 1: listener}):
        await play(network, 1.5)
        network.close(0)
        await play(network, 3.5)
        async with running(network, {0: reborn}):
            await play(network, 9)
    assert (len(listener.heard), reborn.heard, network.traffic.lost) == (1, [(4, 1, {"n": 2})], 3)


async def test_a_sleepers_inbox_is_bounded():
    network, sleeper = VirtualNetwork(PAIR, FaultPlan(naps=(Nap(1, 0, 5),)), 0.1, RUN), Script()
    burst = [((1,), {"n": n}) for n in range(MESSAGES_PER_NEIGHBOUR + 10)]
    async with running(network, {0: Script([burst]), 1: sleeper}):
        await play(network, 6)
    assert (sleeper.heard[0][2], network.traffic.dropped) == ({"n": 10}, {"overflow": 10})


@pytest.mark.parametrize("advances", [1, 17, 140, 141, 400])
async def test_a_restored_network_continues_bit_for_bit(advances):
    near = ring(6, 2)
    plan = FaultPlan(3, LinkModel(0.2, 2, 0.02, 0.02, 0.2, 1e4), pace=PaceModel(1, 0.2), naps=(Nap(2, 0.1, 0.8),))
    first, second = (VirtualNetwork(near, plan, 0.01, RUN) for _ in range(2))
    agents = {agent: Gossip(near[agent]) for agent in range(6)}
    async with running(first, agents):
        for _ in range(advances):
            await first.advance(3)
        assert first.now < 3
        saved, copies = wire.pack(first.state()), copy.deepcopy(agents)
        await play(first, 3)
    second.restore(wire.unpack(saved))
    async with running(second, copies):
        await play(second, 3)
    assert [vars(agent) for agent in agents.values()] == [vars(agent) for agent in copies.values()]
    assert wire.pack(first.state()) == wire.pack(second.state())
