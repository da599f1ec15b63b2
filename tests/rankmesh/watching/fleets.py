"""Pods that come and go."""

from dataclasses import dataclass, field

import numpy as np

from tests.rankmesh.watching.support import START, STEP

PER_HOUR, PER_DAY = 3600 // STEP, 86400 // STEP


@dataclass
class Pods:
    """Each has a level, a share of the day's cycle, and noise of 0.1. Places are taken over by new pods."""

    count: int
    seed: int = 0
    step: int = STEP
    planted: list = field(default_factory=list)
    """The pod and the slot of each spike."""

    def __post_init__(self):
        self.random, self.slot = np.random.default_rng(self.seed), 0
        self.numbers, self.born, self._made = np.arange(self.count), np.zeros(self.count, int), self.count
        self._levels, self._swings = self._drawn(self.count)

    def _drawn(self, count):
        return self.random.uniform(17, 23, count), self.random.uniform(0, 3, count)

    def replace(self, places):
        self.numbers[places], self.born[places] = self._made + np.arange(len(places)), self.slot
        self._levels[places], self._swings[places] = self._drawn(len(places))
        self._made += len(places)

    def replace_some(self, count):
        self.replace(self.random.choice(self.count, count, replace=False))

    def values(self, spike=None):
        """Of the next slot, by pod. `spike` is a place."""
        values = self._levels + self._swings * np.sin(2 * np.pi * self.slot / PER_DAY)
        values += self.random.normal(0, 0.1, self.count)
        if spike is not None:
            values[spike] += 3
            self.planted.append((f"web-{self.numbers[spike]}", self.slot))
        self.slot += 1
        return {f"web-{number}": value for number, value in zip(self.numbers, values.tolist(), strict=True)}

    def lines(self, spike=None):
        time = START + self.slot * self.step
        return [f"load,job=shop,pod={pod} value={value!r} {time}000000000" for pod, value in self.values(spike).items()]

    def youngest(self, least_age):
        """The place of a pod that was not there at the start, if any is so old."""
        places = np.flatnonzero((self.born > 0) & (self.born <= self.slot - least_age))
        return self.random.choice(places[self.born[places] == self.born[places].max()]) if len(places) else None

    def churning(self, slots, per_hour, spike_every):
        """Lines by slot. The spikes are on pods that have just warmed up."""
        for _ in range(slots):
            if self.slot and not self.slot % PER_HOUR:
                self.replace_some(per_hour)
            yield self.lines(self.youngest(66) if self.slot % spike_every == spike_every - 1 else None)
