"""Proximal gradient tracking (Di Lorenzo and Scutari's NEXT, 2016), in the terms of `mixing`.

Each agent steps along y, its running estimate of the mean gradient, from v, the mix of the last estimates:

    x = prox(v - alpha y),    v = W x,    y = W y + grad f(v) - grad f(v_before)

It sends both x and y, so a round costs twice the bytes of the other methods'.
"""

import numpy as np

from agents.algorithms.mixing import Mixing
from agents.types import Array


class GradientTracking(Mixing):
    STEP = 0.9

    def begin(self) -> None:
        self.y = self.latest = self.gradient(self.x)
        self.x = self.prox(self.x - self.alpha * self.y)

    def share(self) -> Array:
        return np.vstack([self.x, self.y])

    def advance(self, pull: Array) -> None:
        on_x, on_y = np.split(pull, 2)
        v = self.x + on_x
        before, self.latest = self.latest, self.gradient(v)
        self.y = self.y + on_y + self.latest - before
        self.x = self.prox(v - self.alpha * self.y)
