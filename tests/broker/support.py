"""Small agents and waits shared by the transport tests."""

import asyncio
import contextlib

from broker.faults import FaultPlan
from broker.mqtt import Connection, MqttNetwork, Topics

RUN = 2**63 + 5
TOPICS = Topics("c0ffee")


def ring(agents, reach=1):
    return [tuple((agent + step) % agents for step in range(-reach, reach + 1) if step) for agent in range(agents)]


async def drive(port, agent):
    while True:
        inbox = await port.receive(agent.wake_at)
        outbox, worked = await port.compute(lambda inbox=inbox: agent.step(port.now(), inbox))
        port.send(outbox, worked)


class Script:
    """Sends one prepared outbox a step, then only listens."""

    def __init__(self, outboxes=()):
        self.outboxes = list(outboxes)
        self.heard = []
        self.steps = []

    @property
    def wake_at(self):
        return 0.0 if self.outboxes else float("inf")

    def step(self, now, inbox):
        self.steps.append((now, len(inbox)))
        self.heard += [(now, sender, body) for sender, body in inbox]
        return (self.outboxes.pop(0), True) if self.outboxes else ([], False)


@contextlib.asynccontextmanager
async def running(network, agents):
    tasks = [asyncio.create_task(drive(network.open(index), agent)) for index, agent in agents.items()]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        for outcome in await asyncio.gather(*tasks, return_exceptions=True):
            if isinstance(outcome, Exception):
                raise outcome


@contextlib.asynccontextmanager
async def joined(endpoint, neighbours, hosted=None, plan=None, limit=2**20, begin=True):
    """A connection and a subscribed network that hosts some of the agents, by default all."""
    near = {agent: neighbours[agent] for agent in hosted or range(len(neighbours))}
    async with Connection(endpoint, limit) as connection:
        network = MqttNetwork(connection, TOPICS, near, plan or FaultPlan(), 0.01)
        await network.subscribe()
        if begin:
            network.begin(RUN)
        yield connection, network


async def play(network, limit):
    while network.now < limit:
        await network.advance(limit)


async def until(condition):
    for _ in range(12000):
        if condition():
            return
        await asyncio.sleep(0.005)
    raise AssertionError("the condition never held")
