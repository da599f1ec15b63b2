"""PG-EXTRA (Shi, Ling, Wu and Yin, 2015), in the terms of `mixing`:

    z = z + W x - (I + W) x_before / 2 - alpha (grad f(x) - grad f(x_before)),    x = prox(z)

Summed over the rounds, that is DGD with a correction u, which is the form here:

    x = prox(W x - alpha grad f(x) - u),    u += (x_before - W x_before) / 2
"""

import numpy as np

from agents.algorithms.mixing import Mixing
from agents.types import Array


class PgExtra(Mixing):
    STEP = 0.9

    def begin(self) -> None:
        self.u = np.zeros(self.x.shape)

    def share(self) -> Array:
        return self.x

    def advance(self, pull: Array) -> None:
        self.x = self.prox(self.x + pull - self.alpha * self.gradient(self.x) - self.u)
        self.u -= self.trust * pull / 2
