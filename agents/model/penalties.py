"""Penalties on A (the paper's Remark 3)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from agents.shard import Options
from agents.types import Array

BISECTIONS = 44
"""These find the edge of the dual ball to 1e-13, which is far inside the least tolerance."""
NOISE_ROWS = 200
NOISE_ENTRIES = 20_000
"""Enough noise for a share of 1% to be hundreds of entries."""
NOISE_BISECTIONS = 16
"""Enough for three digits of its threshold."""
SCALING_ROUNDING = 1e-14
"""An entry that was scaled onto the edge of the dual ball may round to this far outside it."""


class Penalty(ABC):
    """A sum over the rows of A of one norm that ignores signs and grows with each entry's size.

    A new penalty needs `value` and `prox`. The certificate and the default lambda follow from those.
    """

    entrywise = False
    """True if it is also a sum over columns, so that each column can have its own step size."""

    @abstractmethod
    def value(self, A: Array) -> float:
        """The penalty on some rows of A, (rows, T), without its lambda."""

    @abstractmethod
    def prox(self, V: Array, step: Array | float) -> Array:
        """argmin 1/2 |A - V|^2 + step * value(A), as a new array. `step` is a number or (rows, 1).

        An `entrywise` penalty gets V in any shape, and a step for each entry.
        """

    def shrink(self, G: Array, weight: float) -> Array | float:
        """A factor of at most 1 (or one per column) that brings G into the dual ball, where prox(G, weight) = 0."""
        G = G[self.prox(G, weight).any(axis=1)]
        if not len(G):
            return 1.0
        low, high = 0.0, 1.0
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            outside = self.prox(middle * G, weight).any(axis=1)
            if outside.any():
                high, G = middle, G[outside]
            else:
                low = middle
        return low

    def noise_level(self, columns: int, survivors: float) -> float:
        """The lambda at which about this fraction of the entries of standard normal noise survive `prox`."""
        shape = max(NOISE_ROWS, NOISE_ENTRIES // columns), min(columns, NOISE_ENTRIES)
        noise = np.random.default_rng(0).standard_normal(shape)
        low, high = 1e-6, 1e6
        for _ in range(NOISE_BISECTIONS):
            middle = float(np.sqrt(low * high))
            low, high = (middle, high) if np.mean(self.prox(noise, middle) != 0) > survivors else (low, middle)
        return high


class L1(Penalty):
    entrywise = True

    def value(self, A: Array) -> float:
        return float(np.abs(A).sum())

    def prox(self, V: Array, step: Array | float) -> Array:
        if isinstance(step, float):
            clipped: Array = V.clip(-step, step)
        else:
            # `clip` is quick only between two numbers.
            clipped = np.maximum(V, -step)
            np.minimum(clipped, step, out=clipped)
        return np.subtract(V, clipped, out=clipped)

    def shrink(self, G: Array, weight: float) -> Array | float:
        return np.asarray(weight / np.abs(G).max(axis=0, initial=weight))

    def noise_level(self, columns: int, survivors: float) -> float:
        return NormalDist().inv_cdf(1 - survivors / 2)


class Group(Penalty):
    """The sum of the rows' lengths: a flow is anomalous throughout, or not at all."""

    def value(self, A: Array) -> float:
        return float(np.linalg.norm(A, axis=1).sum())

    def prox(self, V: Array, step: Array | float) -> Array:
        lengths = np.linalg.norm(V, axis=1, keepdims=True)
        return np.asarray(V * (1 - step / np.maximum(lengths, step)))

    def shrink(self, G: Array, weight: float) -> Array | float:
        return weight / float(np.linalg.norm(G, axis=1).max(initial=weight))


class Hierarchical(Penalty):
    """(1 - share) l1 + share group: few flows, and few slots within each."""

    def __init__(self, share: float) -> None:
        self.share = share

    def value(self, A: Array) -> float:
        return (1 - self.share) * L1().value(A) + self.share * Group().value(A)

    def prox(self, V: Array, step: Array | float) -> Array:
        return Group().prox(L1().prox(V, (1 - self.share) * step), self.share * step)


class NonNegative(Penalty):
    """Another penalty, with A >= 0."""

    def __init__(self, inner: Penalty) -> None:
        self.inner = inner
        self.entrywise = inner.entrywise

    def value(self, A: Array) -> float:
        return self.inner.value(A)

    def prox(self, V: Array, step: Array | float) -> Array:
        return self.inner.prox(np.maximum(V, 0.0), step)

    def shrink(self, G: Array, weight: float) -> Array | float:
        return self.inner.shrink(np.maximum(G, 0.0), weight)

    def noise_level(self, columns: int, survivors: float) -> float:
        if self.entrywise:
            return self.inner.noise_level(columns, min(2 * survivors, 0.5))
        return super().noise_level(columns, survivors / 2)


def into_dual_ball(penalty: Penalty, G: Array, weight: float) -> Array | float:
    """The factor that `penalty.shrink` proposes, lowered if `prox`, which defines the ball, does not bear it out."""
    proposed = penalty.shrink(G, weight)
    return proposed * Penalty.shrink(penalty, G * proposed, weight * (1 + SCALING_ROUNDING))


PENALTIES: dict[str, Callable[[Options], Penalty]] = {
    "l1": lambda _: L1(),
    "group": lambda _: Group(),
    "hierarchical": lambda options: Hierarchical(options.group_share),
}


def register_penalty(name: str, penalty: type[Penalty]) -> None:
    """Make `solver.penalty = name` select this class, which is built with no arguments."""
    PENALTIES[name] = lambda _: penalty()


def make_penalty(options: Options) -> Penalty:
    penalty = PENALTIES[options.penalty](options)
    return NonNegative(penalty) if options.nonnegative else penalty
