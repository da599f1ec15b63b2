"""What the two transports' loops share."""

import asyncio
import time
from dataclasses import dataclass, field

from agents.shard import Shard
from broker.port import Body
from broker.traffic import Traffic
from scenarios.runtime.plan import Plan
from scenarios.runtime.solve.ending import Ending
from scenarios.runtime.solve.observer import Observer
from scenarios.store.folder import RunFolder

QUICK_CHECKPOINT = 2.0
"""Seconds. One that takes longer stretches the wait for the next in proportion, or a large run would do little else."""
SAVING_AN_AGENT = 1e-3
"""Seconds, at the least. This gives the stretch before the first checkpoint has been timed."""


@dataclass
class Tally:
    """The state of the agents and the network at one moment: the portable part of a checkpoint, or a run's end."""

    time: float = 0.0
    traffic: Traffic = field(default_factory=Traffic)
    counts: dict[str, int] = field(default_factory=dict)
    memories: dict[int, Body] = field(default_factory=dict)
    reconnects: int = 0

    def state(self) -> Body:
        memories = [[n, memory] for n, memory in self.memories.items()]
        return {"time": self.time, "traffic": self.traffic.state(), "counts": self.counts, "memories": memories}

    @classmethod
    def from_state(cls, state: Body) -> "Tally":
        return cls(state["time"], Traffic.from_state(state["traffic"]), state["counts"], dict(state["memories"]))


@dataclass
class Session:
    plan: Plan
    shards: list[Shard]
    """Those to host here; none at a coordinator."""
    observer: Observer
    folder: RunFolder | None
    stop: asyncio.Event
    checkpoint: Body | None = None
    """To resume from."""
    _saved_at: float = field(default_factory=time.monotonic)
    _stretch: float = field(init=False)

    def __post_init__(self) -> None:
        self._stretch = max(1.0, len(self.plan.network.names) * SAVING_AN_AGENT / QUICK_CHECKPOINT)

    @property
    def checkpoint_due(self) -> bool:
        interval = self.plan.scenario.output.checkpoint_seconds * self._stretch
        return self.folder is not None and time.monotonic() >= self._saved_at + interval

    def save(self, tally: Tally, exact: Body | None = None, began: float | None = None) -> None:
        """`began` is when the gathering of `exact` did, by `time.monotonic`."""
        began = began or time.monotonic()
        if self.folder is not None:
            self.folder.write_checkpoint({"wall_seconds": self.observer.wall_seconds, **tally.state(), "exact": exact})
        self._saved_at = time.monotonic()
        self._stretch = max(1.0, (self._saved_at - began) / QUICK_CHECKPOINT)

    def begin(self) -> Tally:
        """Start the wall clock and the trace, and return what went before."""
        if self.checkpoint is None:
            self.observer.start_clock()
            self.observer.begin()
            return Tally()
        before = Tally.from_state(self.checkpoint)
        self.observer.start_clock(self.checkpoint["wall_seconds"])
        self.observer.carry_over(before.traffic, before.time)
        self.observer.write({"event": "resume", "time": before.time})
        return before


Finish = tuple[Ending, Tally]
