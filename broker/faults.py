"""Fault models, and the injector that applies them on both transports. Times are seconds.

Every draw is a hash of (seed, link or agent, counter), so the k-th message on a link has the same fate wherever and
whenever it is sent, and the injector's state is its counters.
"""

import math
import struct
from dataclasses import dataclass, field

import numpy as np
import xxhash

from broker.port import Body

Link = tuple[int, int]
"""Directed: sender, receiver."""

_KEY = struct.Struct("<qqq")
_DRAWS = struct.Struct("<4I")
_RANGE = 2.0**32
_AT_ONCE = (0.0,)


@dataclass(frozen=True)
class LinkModel:
    loss: float = 0
    """Long-run share of messages lost."""
    burst: float | None = None
    """Mean length of a run of losses, or None for independent ones. At least loss / (1 - loss) in effect."""
    delay: float = 0
    jitter: float = 0
    """Each latency is uniform within this much of `delay`, and never negative."""
    duplicate: float = 0
    bandwidth: float | None = None
    """Bytes a second."""


@dataclass(frozen=True)
class PaceModel:
    slow: float = 1
    """A step takes this many step times."""
    sleep: float = 0
    """Probability of falling asleep after a step."""
    sleep_seconds: float = 0.1
    """Mean of the exponential length of a sleep."""


@dataclass(frozen=True)
class Outage:
    """Messages that leave on these links from `start` until `end` are lost."""

    links: frozenset[Link]
    start: float
    end: float


@dataclass(frozen=True)
class Nap:
    """The agent begins no step from `start` until `end`. Messages wait for it."""

    agent: int
    start: float
    end: float


@dataclass(frozen=True)
class FaultPlan:
    seed: int = 0
    link: LinkModel = LinkModel()
    links: dict[Link, LinkModel] = field(default_factory=dict)
    """Whole replacements for `link`."""
    pace: PaceModel = PaceModel()
    paces: dict[int, PaceModel] = field(default_factory=dict)
    """Whole replacements for `pace`."""
    outages: tuple[Outage, ...] = ()
    naps: tuple[Nap, ...] = ()


class Injector:
    """Answers a transport's questions about one plan. The flags let a transport skip asking."""

    def __init__(self, plan: FaultPlan) -> None:
        models = (plan.link, *plan.links.values())
        self.affects_links = bool(plan.outages) or any(model != LinkModel() for model in models)
        self.limits_bandwidth = any(model.bandwidth is not None for model in models)
        self._plan = plan
        self._seed = plan.seed % 2**64
        self._chains: dict[Link, list[int]] = {}  # messages so far, and whether the last was lost
        self._steps: dict[int, int] = {}
        self._naps: dict[int, list[Nap]] = {}
        for nap in sorted(plan.naps, key=lambda nap: nap.start):
            self._naps.setdefault(nap.agent, []).append(nap)

    def pace(self, agent: int) -> PaceModel:
        return self._plan.paces.get(agent, self._plan.pace)

    def naps(self, agent: int) -> bool:
        return agent in self._naps

    def awake_at(self, agent: int, time: float) -> float:
        """The first moment from `time` on that is in none of the agent's naps."""
        for nap in self._naps.get(agent, ()):
            if nap.start <= time < nap.end:
                time = nap.end
        return time

    def sleep_after_step(self, agent: int) -> float:
        """How long the agent sleeps after its next step; mostly 0."""
        pace = self.pace(agent)
        step = self._steps.get(agent, 0)
        self._steps[agent] = step + 1
        chance, length, _, _ = self._draw(agent, -1, step)
        return -pace.sleep_seconds * math.log1p(-length / _RANGE) if chance < pace.sleep * _RANGE else 0.0

    def airtime(self, link: Link, size: int) -> float:
        """How long a message occupies the link."""
        bandwidth = self._plan.links.get(link, self._plan.link).bandwidth
        return 0.0 if bandwidth is None else size / bandwidth

    def latencies(self, link: Link, time: float) -> tuple[float, ...]:
        """The fate of the link's next message, which leaves at `time`: one latency per copy, the shortest first."""
        model = self._plan.links.get(link, self._plan.link)
        if model.loss or model.jitter or model.duplicate:
            fate = self._random_fate(link, model)
        else:
            fate = (model.delay,) if model.delay else _AT_ONCE
        for outage in self._plan.outages:
            if outage.start <= time < outage.end and link in outage.links:
                return ()
        return fate

    def state(self) -> Body:
        return {
            "links": np.array([(*link, *chain) for link, chain in self._chains.items()], np.int64).reshape(-1, 4),
            "agents": np.array(list(self._steps.items()), np.int64).reshape(-1, 2),
        }

    def restore(self, body: Body) -> None:
        self._chains = {(sender, receiver): chain for sender, receiver, *chain in body["links"].tolist()}
        self._steps = dict(body["agents"].tolist())

    def _random_fate(self, link: Link, model: LinkModel) -> tuple[float, ...]:
        chain = self._chains.get(link)
        if chain is None:
            chain = self._chains[link] = [0, 0]
        lose, double, first, second = self._draw(link[0], link[1], chain[0])
        loss = model.loss
        if model.burst is not None and chain[0] and 0 < loss < 1:
            # Gilbert-Elliott. Where the burst is too short for the loss, the loss is what is kept.
            recover = min(1 / model.burst, (1 - loss) / loss)
            loss = 1 - recover if chain[1] else recover * loss / (1 - loss)
        chain[0] += 1
        chain[1] = lose < loss * _RANGE
        if chain[1]:
            return ()
        earliest, spread = model.delay - model.jitter, 2 * model.jitter / _RANGE
        if double < model.duplicate * _RANGE:
            return tuple(max(0.0, earliest + spread * draw) for draw in sorted((first, second)))
        return (max(0.0, earliest + spread * first),)

    def _draw(self, first: int, second: int, counter: int) -> tuple[int, ...]:
        """Four independent 32-bit integers."""
        return _DRAWS.unpack(xxhash.xxh3_128_digest(_KEY.pack(first, second, counter), self._seed))
