"""The root's control of `tree`'s step on A: its momentum, its size, and when it moves only an active set."""

from dataclasses import dataclass, field

import numpy as np

from agents.saving import saved
from agents.types import Array

GAMMA_DECAY = 0.8
"""Steps lengthen only gradually, since the curvature that one step met says little about the next."""
GAMMA_MARGIN = 1.5
"""Steps stay this factor short of what the curvature that they met would allow."""
LEAST_GAMMA = 1e-6
"""A move in R's null space meets no curvature at all, and the next step must still be finite."""
ACTIVE_FROM = 20_000
"""An active set pays only where A has this many entries."""
ACTIVE_SHARE = 0.25
"""And only while no more than this share of them is active."""
FIRST_STRETCH = 4
"""Steps on an active set before the next full one, which costs about as much as they do together."""
STRETCH_GROWTH = 0.5
"""The support settles with time, so a stretch is longer by this share of the steps so far."""
LONGEST_STRETCH = 30
"""An entry outside the active set waits no longer than this to join it."""
JOINT_EVERY = 6
"""One step in so many is a joint one, to see whether they pay."""
JOINT_MEMORY = 0.2
"""The weight of the latest joint step in the running mean of how much of a move lies along Q."""
JOINT_FROM = 0.03
"""Once that mean passes this, every step is joint."""
POOLED_FROM = 0.1
"""Moves along Q span the columns, so once it passes this, the columns share one momentum."""


@saved
@dataclass
class StepControl:
    """Where the penalty allows, each column has its own beta and gamma, so that a hard one does not slow the rest."""

    by_column: bool
    beta: Array = field(default_factory=lambda: np.zeros(1))
    """The momentum."""
    gamma: Array = field(default_factory=lambda: np.ones(1))
    """The share of the worst-case curvature that a step reckons with."""
    run: Array = field(default_factory=lambda: np.zeros(1))
    """Steps since the momentum was last dropped."""
    along_Q: float = 0.0
    """The share of a joint step's move that L takes back, as a running mean."""
    lambda_l1: float = 0.0
    steps: int = 0
    """Since lambda_l1 last changed."""
    active_steps_left: int = 0
    setbacks: int = 0
    """Calls of `slow_down`. After each, the steps lengthen more slowly, or they would soon be too long again."""

    def begin_step(self, lambda_l1: float, entries: int) -> tuple[bool, bool]:
        """Whether this step moves only the active set, and whether it should look for one."""
        # The very first step starts from no support at all, so it says little about the next.
        is_first = not self.steps
        if lambda_l1 != self.lambda_l1:
            self.lambda_l1, self.steps, self.active_steps_left = lambda_l1, 0, 0
        active, self.active_steps_left = self.active_steps_left > 0, max(self.active_steps_left - 1, 0)
        self.steps += 1
        return active, not active and self.by_column and entries >= ACTIVE_FROM and not is_first

    def found_active(self, count: int, entries: int) -> None:
        if count <= ACTIVE_SHARE * entries:
            self.active_steps_left = min(FIRST_STRETCH + int(STRETCH_GROWTH * self.steps), LONGEST_STRETCH)

    @property
    def wants_joint_step(self) -> bool:
        return self.along_Q > JOINT_FROM or self.steps % JOINT_EVERY == 0

    def note_joint_step(self, along_Q: float) -> None:
        self.along_Q += JOINT_MEMORY * (along_Q - self.along_Q)

    def update_momentum(self, against: Array) -> None:
        """It is k / (k + 1) after k steps, and is dropped wherever the step went against it."""
        if self.along_Q > POOLED_FROM:
            against, self.run = against.sum(keepdims=True), np.median(self.run, keepdims=True)
        run = np.where(self._pooled(against) > 0, 0.0, self.run)
        self.beta, self.run = run / (run + 1), run + 1

    def update_size(self, curvature: Array, worst_case: Array, joint: bool) -> None:
        """The arrays are the curvature that the last move met, and its diagonal bound."""
        curvature, worst_case = self._pooled(curvature), self._pooled(worst_case)
        met = curvature / np.where(worst_case > 0, worst_case, 1.0)
        decay = GAMMA_DECAY ** (1 / (1 + self.setbacks))
        gamma = np.clip(np.maximum(decay * self.gamma, GAMMA_MARGIN * met), LEAST_GAMMA, 1.0)
        if joint and met.max(where=worst_case > 0, initial=0.0) > 1:
            # That is more than a column can cause: L has spread another's move over it. Only the total says how far.
            gamma = np.maximum(gamma, min(1.0, GAMMA_MARGIN * curvature.sum() / worst_case.sum()))
        self.gamma = np.where(worst_case > 0, gamma, self.gamma)

    def slow_down(self) -> None:
        """For an objective that keeps rising: drop the momentum, and halve any step that is above its safe size."""
        self.run, self.gamma = np.zeros_like(self.run), np.minimum(1.0, 2 * self.gamma)
        self.setbacks += 1

    def _pooled(self, columns: Array) -> Array:
        return columns if self.by_column else columns.sum(keepdims=True)
