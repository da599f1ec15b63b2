"""NIDS (Li, Shi and Yan, 2019), in the terms of `mixing`, whose lazy W is that paper's (I + W) / 2:

    z = z - x + W (2 x - x_before - alpha (grad f(x) - grad f(x_before))),    x = prox(z)

The first round has z = x and W (x - alpha grad f(x)).
"""

from agents.algorithms.mixing import Mixing
from agents.types import Array


class Nids(Mixing):
    STEP = 1.9

    def begin(self) -> None:
        self.z = self.before = self.x

    def share(self) -> Array:
        ahead = self.x - self.alpha * self.gradient(self.x)
        y: Array = self.x + ahead - self.before
        self.y, self.before = y, ahead
        return y

    def advance(self, pull: Array) -> None:
        self.z = self.z - self.x + self.y + self.trust * pull
        self.x = self.prox(self.z + (1 - self.trust) * pull)
