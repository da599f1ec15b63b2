"""A network that changes from round to round: links that come and go at random, and agents that move.

This stands in for the world, in which an agent would simply sense who is near. It follows from the seed alone, so both
ends of a link always agree, and it holds nobody's data.
"""

import struct
from collections.abc import Sequence

import numpy as np
import xxhash

from agents.shard import Changes
from agents.types import Array

_LINK = struct.Struct("<qqq")
WAYPOINT_STREAM = 2
"""Sets these random numbers apart from all others of the same seed."""


class World:
    def __init__(self, changes: Changes, agents: int, seed: int) -> None:
        self._changes, self._agents, self._seed = changes, agents, seed
        self._plan_routes(16)

    def neighbours(self, agent: int, possible: Sequence[int], round: int) -> list[int]:
        changes, others = self._changes, list(possible)
        if changes.speed:
            places = self.places(round)
            near = np.linalg.norm(places - places[agent], axis=1) <= changes.radius
            others = [m for m in others if near[m]]
        return [m for m in others if not changes.links_down or self._draw_for(agent, m, round) >= changes.links_down]

    def _draw_for(self, a: int, b: int, round: int) -> float:
        """Uniform between 0 and 1, and the same from both ends."""
        return xxhash.xxh3_64_intdigest(_LINK.pack(min(a, b), max(a, b), round), self._seed % 2**64) / 2**64

    def places(self, round: int) -> Array:
        """By the random waypoint model: each agent heads for a random point of the unit square, then the next."""
        way, everyone = self._changes.speed * round, np.arange(self._agents)
        while way >= self._reached[-1].min():
            self._plan_routes(2 * len(self._waypoints))
        leg = np.count_nonzero(self._reached <= way, axis=0) - 1
        begin, end = self._reached[leg, everyone], self._reached[leg + 1, everyone]
        here, there = self._waypoints[leg, everyone], self._waypoints[leg + 1, everyone]
        return np.asarray(here + ((way - begin) / (end - begin))[:, None] * (there - here))

    def _plan_routes(self, count: int) -> None:
        """A longer route begins as a shorter one does."""
        self._waypoints = np.random.default_rng([self._seed, WAYPOINT_STREAM]).random((count, self._agents, 2))
        legs = np.linalg.norm(np.diff(self._waypoints, axis=0, prepend=self._waypoints[:1]), axis=2)
        self._reached = np.cumsum(legs, axis=0)
