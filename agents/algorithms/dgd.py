"""Decentralised proximal gradient descent (Nedic and Ozdaglar, 2009), in the terms of `mixing`:

    x = prox(W x - alpha grad f(x))

With a constant step it stops short of the optimum, at a distance that grows with alpha (Yuan, Ling and Yin, 2016).
"""

from agents.algorithms.mixing import Mixing
from agents.types import Array


class Dgd(Mixing):
    STEP = 0.9

    def begin(self) -> None:
        """It has no state but x."""

    def share(self) -> Array:
        return self.x

    def advance(self, pull: Array) -> None:
        self.x = self.prox(self.x + pull - self.alpha * self.gradient(self.x))
