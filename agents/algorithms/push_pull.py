"""Push-pull gradient tracking (Pu, Shi, Xu and Nedic, 2021) with a proximal step, in the terms of `mixing`.

An agent moves the share `pull` of the way to the mean of the x that it hears, so the rows of P sum to 1. It keeps half
of its y and divides the rest among those that it writes to, so the columns of C sum to 1:

    v = P x,    y = C y + grad f(v) - grad f(v_before),    w = C w,    x = prox(v - alpha y / max(w, 1), min(w, 1))

y tends to w times the mean gradient, where w begins at 1. So w weighs the penalty too, and the step is kept to alpha.

On a one-way ring of N agents, x and y circle together and grow once alpha times the mean curvature passes about
9 / N^2. A small `pull` is what allows that much, and a smaller one allows no more.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from agents.algorithms.mixing import Mixing, Share
from agents.algorithms.parameters import Parameter
from agents.types import Array


class Weighted(Share):
    w: float


class PushPull(Mixing):
    STEP = 0.5
    allows_directed = True
    pull = Parameter(0.02, above=0, below=1)

    def begin(self) -> None:
        self.w, self.latest = 1.0, self.gradient(self.x)
        self.y, self.x = self.latest, self.prox(self.x - self.alpha * self.latest)

    def share(self) -> Array:
        return np.vstack([self.x, self.y])

    def send(self, neighbours: Sequence[int]) -> Weighted:
        super().send(neighbours)
        return Weighted(self.sent.degree, self.sent.blocks, self.w)

    def mix(self, own: Array, received: Mapping[int, Any]) -> Array:
        (x, y), given = np.split(own, 2), 0.5 * bool(self.sent.degree)
        on_x, on_y, on_w = np.zeros(x.shape), -given * y, -given * self.w
        for theirs in received.values():
            their_x, their_y = np.split(np.concatenate(theirs.blocks, dtype=np.float64), 2)
            on_x += self.pull * (their_x - x) / len(received)
            on_y, on_w = on_y + their_y / (2 * theirs.degree), on_w + theirs.w / (2 * theirs.degree)
        self.w += self.trust * on_w
        return np.vstack([on_x, on_y])

    def advance(self, pull: Array) -> None:
        on_x, on_y = np.split(pull, 2)
        before, self.latest = self.latest, self.gradient(v := self.x + on_x)
        self.y = self.y + on_y + self.latest - before
        self.x = self.prox(v - self.alpha * self.y / max(self.w, 1.0), min(self.w, 1.0))
