"""The agents of one process, each an asyncio task, on either transport."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from math import inf
from typing import Protocol, TypeVar

from agents import codec
from agents.agent import Agent
from agents.network.mesh import Incoming, Outgoing
from agents.notes import ExtraRound
from agents.shard import Shard
from broker.port import Body, Content, Frame, Port
from broker.traffic import Traffic
from scenarios.runtime.costs import Meter
from scenarios.runtime.plan import Plan
from scenarios.runtime.telemetry import memory_from, record_of


class Network(Protocol):
    traffic: Traffic

    @property
    def now(self) -> float: ...

    def open(self, agent: int) -> Port: ...

    def close(self, agent: int) -> None: ...


class Machine(Protocol):
    @property
    def wake_at(self) -> float: ...

    def step(self, now: float, inbox: Sequence[Incoming]) -> tuple[list[Outgoing], bool]: ...


M = TypeVar("M", bound=Machine)


async def drive(agent: M, port: Port, traffic: Traffic, stepped: Callable[[M, bool], None]) -> None:
    """An agent's whole life. The coroutine keeps no state of its own, so a restored agent just starts it again."""
    while True:
        inbox = _packets(await port.receive(agent.wake_at), traffic)
        outbox, worked = await port.compute(partial(agent.step, port.now(), inbox))
        port.send([(receivers, Frame(*codec.encode_packet(packet))) for receivers, packet in outbox], worked)
        stepped(agent, worked)


def _packets(arrived: Sequence[tuple[int, Content]], traffic: Traffic) -> list[Incoming]:
    """The border: nothing reaches an agent unless every field of it has the declared type."""
    packets = []
    for sender, content in arrived:
        frame = content if type(content) is Frame else Frame(None, ())
        try:
            packets.append((sender, codec.decode_packet(frame.values, frame.arrays)))
        except codec.MalformedError:
            traffic.count_dropped("malformed")
    return packets


class Host:
    def __init__(self, shards: Sequence[Shard], network: Network, plan: Plan, report: Callable[[Body], None]) -> None:
        self.shards = {shard.index: shard for shard in shards}
        self.network, self._report, self._setup = network, report, plan.setup
        self.agents: dict[int, Agent] = {}
        """Those that are running."""
        self.left: set[int] = set()
        self.steps = 0
        self.failure: BaseException | None = None
        self._actions = [action for action in plan.actions if action.agent in self.shards]
        self._tasks: dict[int, asyncio.Task[None]] = {}
        self._ending: list[asyncio.Task[None]] = []
        self._incarnation = 0
        self._counts: dict[str, int] = {}
        """The costs by phase, and the counts of agents that have crashed."""
        self._meter = Meter(network.traffic)

    def start(self, memories: Mapping[int, Body], incarnation: int = 0, rejoining: bool = False) -> None:
        """Begin at the network's present time, as the schedule has left things by then."""
        self._incarnation, now = incarnation, self.network.now
        past = [action for action in self._actions if action.time < now and rejoining]
        self._actions = self._actions[len(past) :]
        latest = {action.agent: action.kind for action in past}
        for n, shard in self.shards.items():
            if latest.get(n) == "crash":
                self.network.close(n)
                continue
            memory = memory_from(memories[n]) if n in memories else None
            self._launch(Agent(shard, now, incarnation, rejoining, memory, self._setup))
        for action in past:
            if action.kind == "leave":
                self._leave(action.agent)

    def _launch(self, agent: Agent) -> None:
        n = agent.shard.index
        self.agents[n] = agent
        self._tasks[n] = asyncio.create_task(self._live(agent, self.network.open(n)), name=f"agent {n}")

    async def _live(self, agent: Agent, port: Port) -> None:
        try:
            await drive(agent, port, self.network.traffic, self._stepped)
        except Exception as error:
            self.failure = self.failure or error
            self.network.close(agent.shard.index)

    def _stepped(self, agent: Agent, worked: bool) -> None:
        self.steps += worked
        traffic = self.network.traffic
        self._meter.charge(self._counts, agent.phase, traffic)
        for note in agent.take_notes():
            if isinstance(note, ExtraRound):
                self._meter.charge_round(self._counts, note.phase)
                continue
            totals, epoch = [traffic.messages, traffic.bytes_published, traffic.bytes_delivered], agent.state.mesh.epoch
            stamp = {"agent": agent.shard.index, "epoch": list(epoch), "time": self.network.now, "traffic": totals}
            self._report({**record_of(note), **stamp, **self._spent_by(agent)})

    def _spent_by(self, agent: Agent) -> Body:
        links, shard, progress = self.network.traffic.links, agent.shard, agent.state.node.progress
        busiest = max((links.get((shard.index, m), (0, 0))[1] for m in shard.neighbours), default=0)
        return {"busiest_link": busiest, "skipped": progress.skipped, "extra_steps": progress.extra_steps}

    @property
    def next_action(self) -> float:
        return self._actions[0].time if self._actions else inf

    def act(self) -> None:
        """Carry out the crashes, restarts and departures that are due."""
        while self._actions and self._actions[0].time <= self.network.now:
            action = self._actions.pop(0)
            n = action.agent
            if action.kind == "leave":
                self._leave(n)
            elif action.kind == "crash":
                self._halt(n)
            elif n not in self.agents and n not in self.left:
                self._incarnation += 1
                self._launch(Agent(self.shards[n], self.network.now, self._incarnation, True, setup=self._setup))

    def _leave(self, n: int) -> None:
        self.left.add(n)
        agent = self._halt(n, crashed=False)
        if agent is not None:
            # Its task may be asleep until a far deadline, so it starts again with the new one.
            agent.leave(self.network.now)
            self._launch(agent)

    def _halt(self, n: int, crashed: bool = True) -> Agent | None:
        agent = self.agents.pop(n, None)
        if agent is not None:
            self._ending.append(self._tasks.pop(n))
            self._ending[-1].cancel()
            self.network.close(n)
            if crashed:
                self._counts = add_counts(self._counts, agent.state.mesh.counts)
        return agent

    async def stop(self) -> None:
        """End every task. The agents stay readable."""
        tasks = [*self._tasks.values(), *self._ending]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    @property
    def alive(self) -> list[int]:
        return [n for n in self.agents if n not in self.left]

    def awaited(self) -> list[list[int]]:
        """Pairs of a waiting agent and the neighbour that it waits for."""
        return [[n, m] for n in self.alive for m in self.agents[n].awaited()]

    def counts(self) -> dict[str, int]:
        """Costs by phase, resends, and messages that agents dropped, by reason."""
        return add_counts(self._counts, *(agent.state.mesh.counts for agent in self.agents.values()))

    def memories(self) -> dict[int, Body]:
        return {n: asdict(self.agents[n].memory()) for n in sorted(self.alive)}

    @property
    def between_turns(self) -> bool:
        return all(agent.between_turns for agent in self.agents.values())

    def save_state(self) -> Body:
        return {
            "agents": [[n, agent.save_state()] for n, agent in self.agents.items()],
            "left": sorted(self.left),
            "actions": len(self._actions),
            "incarnation": self._incarnation,
            "counts": self._counts,
            "steps": self.steps,
        }

    def load_state(self, state: Body) -> None:
        """In place of `start`."""
        self._actions = self._actions[len(self._actions) - state["actions"] :]
        self.left, self._incarnation = set(state["left"]), state["incarnation"]
        self._counts, self.steps, self._meter = dict(state["counts"]), state["steps"], Meter(self.network.traffic)
        for n, saved in state["agents"]:
            agent = Agent(self.shards[n], setup=self._setup)
            agent.load_state(saved)
            self._launch(agent)


def add_counts(*tallies: Mapping[str, int]) -> dict[str, int]:
    added: dict[str, int] = {}
    for tally in tallies:
        for key, number in tally.items():
            added[key] = added.get(key, 0) + number
    return added
