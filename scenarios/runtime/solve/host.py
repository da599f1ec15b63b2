"""The host of agents that solve: their telemetry, what they spend, and their checkpoints."""

from collections.abc import Callable, Mapping, Sequence

from agents.agent import Agent, Memory
from agents.notes import ExtraRound
from agents.shard import Shard
from agents.supervision.privacy import told
from broker.port import Body
from scenarios.runtime.host import Host, Network
from scenarios.runtime.plan import Plan
from scenarios.runtime.solve.costs import Meter
from scenarios.runtime.solve.telemetry import record_of
from scenarios.store.records import plain, rebuilt


class SolveHost(Host[Agent, Body]):
    def __init__(
        self,
        shards: Sequence[Shard],
        network: Network,
        plan: Plan,
        report: Callable[[Body], None],
        keep: Callable[[Body], None] | None = None,
    ) -> None:
        """With `keep`, the agents' notes go there, and `report` gets only what a private run may tell."""
        self._keep = keep
        self.shards = {shard.index: shard for shard in shards}
        super().__init__(self.shards, network, plan)
        self._report, self._setup = report, plan.setup
        self.steps = 0
        self._counts: dict[str, int] = {}
        """The costs by phase, and the counts of agents that have crashed."""
        self._meter = Meter(network.traffic)

    def _create(self, n: int, memory: Body | None, rejoining: bool) -> Agent:
        remembered = None if memory is None else rebuilt(Memory, memory)
        return Agent(self.shards[n], self.network.now, self._incarnation, rejoining, remembered, self._setup)

    def _stepped(self, agent: Agent, worked: bool) -> None:
        self.steps += worked
        traffic = self.network.traffic
        self._meter.charge(self._counts, agent.phase, traffic)
        for note in agent.take_notes():
            if isinstance(note, ExtraRound):
                self._meter.charge_round(self._counts, note.phase)
                continue
            totals, epoch = [traffic.messages, traffic.bytes_published, traffic.bytes_delivered], agent.mesh.epoch
            stamp = {"agent": agent.shard.index, "epoch": list(epoch), "time": self.network.now, "traffic": totals}
            if self._keep is not None:
                self._keep({**record_of(note), **stamp})
            if shown := note if self._keep is None else told(note):
                self._report({**record_of(shown), **stamp, **self._spent_by(agent)})

    def _spent_by(self, agent: Agent) -> Body:
        links, shard, progress = self.network.traffic.links, agent.shard, agent.node.progress
        sent = [links.get((shard.index, m), (0, 0))[1] for m in shard.neighbours]
        steps = {"skipped": progress.skipped, "extra_steps": progress.extra_steps}
        return {"sent": sent, "busiest_link": max(sent, default=0), **steps}

    def _crash(self, n: int) -> None:
        if (agent := self._halt(n)) is not None:
            self._counts = add_counts(self._counts, agent.mesh.counts)

    def awaited(self) -> list[list[int]]:
        """Pairs of a waiting agent and the neighbour that it waits for."""
        return [[n, m] for n in self.alive for m in self.agents[n].awaited()]

    def counts(self) -> dict[str, int]:
        """Costs by phase, resends, and messages that agents dropped, by reason."""
        return add_counts(self._counts, *(agent.mesh.counts for agent in self.agents.values()))

    def memories(self) -> dict[int, Body]:
        return {n: plain(self.agents[n].memory()) for n in sorted(self.alive)}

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
