"""A network that changes from round to round: links that come and go at random, and agents that move.

This stands in for the world, in which an agent would simply sense who is near. It follows from the seed alone, so both
ends of a link always agree, and it holds nobody's data.
"""

from collections.abc import Sequence

import numpy as np

from agents.shard import Changes
from agents.types import Array

_LINKS, _WAYPOINTS = 1, 2


class World:
    def __init__(self, changes: Changes, agents: int, seed: int) -> None:
        self._changes, self._agents, self._seed = changes, agents, seed
        self._draw(16)

    def neighbours(self, agent: int, possible: Sequence[int], round: int) -> list[int]:
        others, up = np.array(possible, dtype=int), np.ones(len(possible), dtype=bool)
        if self._changes.links_down:
            # The sum of its two ends' draws, less any whole, is a link's: uniform, and independent of any other one's.
            draws = np.random.default_rng([self._seed, _LINKS, round]).random(self._agents)
            up &= (draws[agent] + draws[others]) % 1 >= self._changes.links_down
        if self._changes.speed:
            places = self.places(round)
            up &= np.linalg.norm(places[others] - places[agent], axis=1) <= self._changes.radius
        return list(others[up].tolist())

    def places(self, round: int) -> Array:
        """By the random waypoint model: each agent heads for a random point of the unit square, then the next."""
        way, everyone = self._changes.speed * round, np.arange(self._agents)
        while way >= self._reached[-1].min():
            self._draw(2 * len(self._waypoints))
        leg = np.count_nonzero(self._reached <= way, axis=0) - 1
        begin, end = self._reached[leg, everyone], self._reached[leg + 1, everyone]
        here, there = self._waypoints[leg, everyone], self._waypoints[leg + 1, everyone]
        return np.asarray(here + ((way - begin) / (end - begin))[:, None] * (there - here))

    def _draw(self, count: int) -> None:
        """A longer draw begins as a shorter one does."""
        self._waypoints = np.random.default_rng([self._seed, _WAYPOINTS]).random((count, self._agents, 2))
        legs = np.linalg.norm(np.diff(self._waypoints, axis=0, prepend=self._waypoints[:1]), axis=2)
        self._reached = np.cumsum(legs, axis=0)
