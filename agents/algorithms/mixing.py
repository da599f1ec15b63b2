"""What the first-order methods share. Each agent n has a copy x_n of the shared variable, and together they solve

    minimise  sum over n of  f_n(x) + g(x) / N

x stacks Q' on the rows of A that are shared. f_n is the agent's fit, with its own L, and any A of its own, minimised
out; g is the penalty on the shared A. Copies are mixed by lazy Metropolis weights, for neighbours of degrees d:

    W_nm = 1 / (2 (1 + max(d_n, d_m))),    W_nn = 1 - sum over m of W_nm

So W has no negative eigenvalue, and a step that is safe for one agent alone is safe on every graph.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from math import sqrt
from typing import ClassVar

import numpy as np

from agents.algorithms.base import Algorithm, Skip
from agents.messages import Message
from agents.model.linear import narrowed
from agents.types import Array


class Share(Message):
    degree: int
    blocks: tuple[Array, ...]
    """Of rows. Those of Q and of A are in different units, so compression must see them apart."""


class Mixing(Algorithm[Share]):
    """A method says what it shares, and how it steps given (W - I) times everyone's shares."""

    STEP: ClassVar[float]
    """Over the Lipschitz constant of an agent's gradient."""
    stiffness = 1.0

    @abstractmethod
    def begin(self) -> None:
        """Set up the method's own state from `x`."""

    @abstractmethod
    def share(self) -> Array: ...

    @abstractmethod
    def advance(self, pull: Array) -> None:
        """Set the next `x`."""

    def start(self, neighbours: Sequence[int]) -> None:
        survey, shared = self.survey, self.A[: len(self.A) * (self.local.R is not None)]
        self.x: Array = np.vstack([self.Q.T, shared])
        # The curvature in Q is |L_n|^2. Once L and Q are balanced, that is about the agent's share of |X|_*.
        nuclear_norm = survey.norm * sqrt(self.Q.shape[1] / survey.density)
        in_Q = self.stiffness * survey.largest_share * (nuclear_norm + self.lambda_nuclear)
        # Q's problem is not convex, and circles unless the pull of the neighbours is strong beside the step.
        in_Q /= self.trust
        lipschitz = np.repeat([in_Q, survey.lipschitz], [self.Q.shape[1], len(shared)])[:, None]
        self.alpha = self.STEP * (self.local.options.step or 1.0) / lipschitz
        self.begin()

    @property
    def trust(self) -> float:
        """1, unless a coarse code makes the pulls late. Then they count for this share, and their sum its square."""
        return self.local.options.compression.trust

    def gradient(self, x: Array) -> Array:
        local, rank = self.local, self.Q.shape[1]
        if not local.options.has_X:
            return local.gradient(x)
        Q, RA = x[:rank].T, local.route(self.A if local.R is None else x[rank:])
        self.L = local.rows.solve_L(local.rows.target(RA), Q, self.lambda_nuclear)
        if local.R is None and local.options.has_A:
            self.A = RA = local.penalty.prox(local.rows.residual_of_X(self.L, Q), self.lambda_l1)
        E = local.rows.residual(local.rows.target(RA), self.L, Q)
        in_Q = (self.lambda_nuclear / self.survey.agents * Q - E.T @ self.L).T
        return in_Q if local.R is None else np.vstack([in_Q, local.gradient(x[rank:], self.L @ Q.T)])

    def prox(self, z: Array, times: float = 1.0) -> Array:
        """Of alpha g / N, or a multiple of that."""
        if self.local.R is None:
            return z
        rank, weight = self.Q.shape[1], times * float(self.alpha[-1, 0]) * self.lambda_l1 / self.survey.agents
        return np.vstack([z[:rank], self.local.penalty.prox(z[rank:], weight)])

    def send(self, neighbours: Sequence[int]) -> Share | Skip:
        rank, value = self.Q.shape[1], narrowed(self.share(), self.setup.single)
        copies = (value[start : start + len(self.x)] for start in range(0, len(value), len(self.x)))
        self.sent = Share(len(neighbours), tuple(part for x in copies for part in (x[:rank], x[rank:]) if len(part)))
        return self.sent

    def sent_as(self, message: Share, to: int | None) -> None:
        self.sent = message

    def mix(self, own: Array, received: Mapping[int, Share]) -> Array:
        """This agent's row of (W - I) times everyone's shares."""
        pull = np.zeros(own.shape)
        for theirs in received.values():
            pull += (np.concatenate(theirs.blocks) - own) / (2 * (1 + max(self.sent.degree, theirs.degree)))
        return pull

    def update(self, received: Mapping[int, Share]) -> None:
        # The pulls sum to zero over the agents only if each goes by its share as its neighbours got it.
        self.advance(self.trust * self.mix(np.concatenate(self.sent.blocks, dtype=np.float64), received))
        rank = self.Q.shape[1]
        self.Q, self.A = self.x[:rank].T, self.A if self.local.R is None else self.x[rank:]

    def grow(self, columns: Array) -> None:
        super().grow(columns)
        self.start(())

    def stiffen(self) -> None:
        self.stiffness *= 2
        self.start(())
