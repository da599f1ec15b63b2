"""Decentralised ProxSkip (Mishchenko, Malinovsky, Stich and Richtarik, 2022), in the terms of `mixing`:

    z = x - alpha grad f(x) + h
    with probability p, by one coin for all:    h = h + p (W - I) z,    z = W z
    x = prox(z)

Its decentralised form has no penalty, and with p = 1 is then NIDS. Here the prox of the penalty follows every step.
"""

from collections.abc import Sequence

import numpy as np

from agents.algorithms.base import SKIP, Skip
from agents.algorithms.mixing import Mixing, Share
from agents.algorithms.parameters import Parameter
from agents.types import Array

COIN_STREAM = 3
"""Sets these random numbers apart from all others of the same seed."""


class ProxSkip(Mixing):
    STEP = 1.9
    p = Parameter(0.2, above=0, at_most=1)

    def begin(self) -> None:
        self.h, self.coin = np.zeros(self.x.shape), np.random.default_rng([self.local.options.seed, COIN_STREAM])

    def share(self) -> Array:
        z: Array = self.x - self.alpha * self.gradient(self.x) + self.h
        self.z = z
        return z

    def send(self, neighbours: Sequence[int]) -> Share | Skip:
        share = super().send(neighbours)
        return share if self.coin.random() < self.p else SKIP

    def advance(self, pull: Array) -> None:
        self.h = self.h + self.p * self.trust * pull
        self.x = self.prox(self.z + pull)
