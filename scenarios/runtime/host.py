"""The agents of one process, each an asyncio task, on either transport."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Coroutine, Iterable, Mapping, Sequence
from functools import partial
from math import inf
from typing import Any, Generic, Protocol, TypeVar

from agents import codec
from agents.network.mesh import Incoming
from agents.network.peer import Peer
from broker.port import Content, Frame, Port
from broker.traffic import Traffic
from scenarios.runtime.plan import Plan

P = TypeVar("P", bound=Peer[Any])
M = TypeVar("M")
"""What an agent remembers of an earlier life."""


class Network(Protocol):
    traffic: Traffic

    @property
    def now(self) -> float: ...

    def open(self, agent: int) -> Port: ...

    def close(self, agent: int) -> None: ...


async def drive(agent: P, port: Port, traffic: Traffic, stepped: Callable[[P, bool], None]) -> None:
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


class Host(ABC, Generic[P, M]):
    """Starts and stops its agents, and carries out the crashes, restarts and departures of the scenario's faults."""

    def __init__(self, agents: Collection[int], network: Network, plan: Plan) -> None:
        self.hosted, self.network = sorted(agents), network
        self.agents: dict[int, P] = {}
        """Those that are running."""
        self.left: set[int] = set()
        self.failure: BaseException | None = None
        """The first exception of any of the host's tasks."""
        self.failed = asyncio.Event()
        self._actions = [action for action in plan.actions if action.agent in agents]
        self._ports: dict[int, Port] = {}
        self._lives: dict[int, asyncio.Task[None]] = {}
        self._tasks: list[asyncio.Task[None]] = []
        self._incarnation = 0

    @abstractmethod
    def _create(self, n: int, memory: M | None, rejoining: bool) -> P: ...

    @abstractmethod
    def _stepped(self, agent: P, worked: bool) -> None:
        """Pass on the agent's notes."""

    def start(self, memories: Mapping[int, M], incarnation: int = 0, rejoining: bool = False) -> None:
        """Begin at the network's present time, as the schedule has left things by then."""
        self._incarnation = incarnation
        past = [action for action in self._actions if action.time < self.network.now and rejoining]
        self._actions = self._actions[len(past) :]
        latest = {action.agent: action.kind for action in past}
        for n in self.hosted:
            if latest.get(n) == "crash":
                self.network.close(n)
            else:
                self._launch(self._create(n, memories.get(n), rejoining))
        for action in past:
            if action.kind == "leave":
                self._leave(action.agent)

    def _launch(self, agent: P) -> None:
        n = agent.shard.index
        self.agents[n], self._ports[n] = agent, self.network.open(n)
        self._lives[n] = self._spawn(drive(agent, self._ports[n], self.network.traffic, self._stepped), n)

    def _spawn(self, work: Coroutine[Any, Any, None], agent: int | None = None) -> asyncio.Task[None]:
        def ended(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (error := task.exception()):
                self.failure = self.failure or error
                self.failed.set()
                if agent is not None:  # Or a simulated clock would wait for it for ever.
                    self.network.close(agent)

        task = asyncio.create_task(work, name=None if agent is None else f"agent {agent}")
        task.add_done_callback(ended)
        self._tasks.append(task)
        return task

    @property
    def alive(self) -> list[int]:
        return [n for n in self.agents if n not in self.left]

    @property
    def next_action(self) -> float:
        return self._actions[0].time if self._actions else inf

    def act(self) -> None:
        """Carry out the actions that are due."""
        while self._actions and self._actions[0].time <= self.network.now:
            action = self._actions.pop(0)
            n = action.agent
            if action.kind == "leave":
                self._leave(n)
            elif action.kind == "crash":
                self._crash(n)
            elif n not in self.agents and n not in self.left:
                self._incarnation += 1
                self._launch(self._create(n, None, rejoining=True))

    def _leave(self, n: int) -> None:
        self.left.add(n)
        if (agent := self._halt(n)) is not None:
            # Its task may be asleep until a far deadline, so it starts again with the new one.
            agent.leave(self.network.now)
            self._launch(agent)

    def _crash(self, n: int) -> None:
        self._halt(n)

    def _halt(self, n: int) -> P | None:
        if n in self.agents:
            self._lives.pop(n).cancel()
            self.network.close(n)
        return self.agents.pop(n, None)

    async def stop(self) -> None:
        """End every task. The agents stay readable."""
        await cancel(self._tasks)


async def cancel(tasks: Iterable[asyncio.Task[Any]]) -> None:
    """Returns once they have ended."""
    tasks = list(tasks)
    # Python 3.11's `wait_for`, which aiomqtt uses, swallows a cancellation that comes together with its result.
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=1.0)
    await asyncio.gather(*tasks, return_exceptions=True)
