"""What is usual for a row's next slot: a weighted mean of its last readings, with the incidents taken out.

    usual_t = sum over k of w_k x_{t-k},    x_t = y_t - R a_t,    sum of w = 1

All rows share the weights w, so the usual level of a link is exactly the sum of its flows'. They are fitted to the
past: for a smooth series they follow its slope, and for a noisy one they are a plain mean.

An agent cannot know x_t before the root has judged slot t. So for several slots it forecasts as if each would be as
usual, and the root adds the `response` to how each then differed.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import toeplitz

from agents.answers.live.horizons import BLOCK
from agents.answers.robust import clipped_deviation, interpolated, running_median
from agents.messages import Message, Sum
from agents.types import Array, Mask

LARGEST_CHANGE = 4.0
"""In standard deviations. A larger change counts as this, so that incidents do not shape the weights."""
SLOTS_PER_WEIGHT, PRIOR_SLOTS, PRIOR_GAIN = 6, 8.0, 0.5
"""A short past gets fewer weights. They lean, by so many slots' worth, towards exponential smoothing with this gain."""
STEADINESS = 4.0
"""The best forecast would follow a move that builds up over a few slots, and so hide it. The weights are therefore
those for readings with more white noise: so many times the best forecast's squared error."""
LONG_GAP, LONGEST_GAP = 4, 12
"""After a gap of the first length, a row's level starts afresh. The doubt grows no further after the second."""
AFRESH = 1.5
"""The error of a level that starts afresh, in standard deviations."""


class Changes(Sum):
    """Sums of the products of each change with those before it, over all rows, each in its own scale."""

    products: Array

    @classmethod
    def of(cls, Y: Array, order: int) -> Self:
        changes = np.diff(Y, axis=1)
        spreads = clipped_deviation(changes)
        changes = np.clip(changes[spreads > 0] / spreads[spreads > 0, None], -LARGEST_CHANGE, LARGEST_CHANGE)
        products = np.zeros((order, order))
        for row, filled in zip(
            changes, np.diff(interpolated(Y[spreads > 0])) / spreads[spreads > 0, None], strict=True
        ):
            windows = sliding_window_view(np.where(np.isnan(row), np.clip(filled, -1, 1), row), order)[:, ::-1]
            windows = windows[~np.isnan(row[order - 1 :])]
            products += windows.T @ windows
        return cls(products)


def order_for(slots: int, half: int) -> int:
    return min(half, max(slots // SLOTS_PER_WEIGHT, 2))


class Weights(Message):
    w: Array
    """The oldest reading's comes first."""

    @classmethod
    def fit(cls, changes: Changes, half: int) -> Self:
        products, order = changes.products, len(changes.products)
        best = np.array([1, *-_regression(products)])
        # White noise in the readings gives their changes this covariance.
        white = toeplitz([2.0, -1.0, *np.zeros(order - 2)])
        on_changes = _regression(products + STEADINESS * (best @ products @ best) * white)
        # A forecast must not run away over a gap.
        while np.abs(np.roots([1, *-on_changes])).max() >= 1:
            on_changes *= 0.95 ** np.arange(1, order)
        return cls(np.pad(np.diff([-1, *on_changes, 0]), (0, half - order))[::-1].copy())

    @cached_property
    def ahead(self) -> Array:
        """(window, BLOCK): from the last readings to the next slots' forecasts."""
        columns = np.eye(len(self.w), len(self.w) + BLOCK)
        for slot in range(BLOCK):
            columns[:, len(self.w) + slot] = columns[:, slot : slot + len(self.w)] @ self.w
        return np.asarray(columns[:, len(self.w) :])

    @cached_property
    def response(self) -> Array:
        """(BLOCK, BLOCK): at [s, t], how a surprise in slot s moves x in slot t."""
        return np.asarray(np.triu(toeplitz([1.0, *self.ahead[-1, :-1]])))

    def deviations(self, Y: Array) -> Array:
        """Of a stretch of the past. The first slots lack a window, and get NaN."""
        w = np.trim_zeros(self.w, "f")
        usual = sliding_window_view(interpolated(Y)[:, :-1], len(w), axis=1) @ w
        return np.asarray(Y - np.pad(usual, ((0, 0), (len(w), 0)), constant_values=np.nan))

    def doubt(self, errors: Array) -> Array:
        """The variance that errors in the windows add to each forecast. `errors` begins a window before the first."""
        return np.asarray(sliding_window_view(errors[:, :-1], len(self.w), axis=1) @ np.abs(self.w)) ** 2


def _regression(products: Array) -> Array:
    """Of a change on those before it."""
    prior = -((1 - PRIOR_GAIN) ** np.arange(1, len(products)))
    return np.linalg.solve(products[1:, 1:] + PRIOR_SLOTS * np.eye(len(prior)), products[1:, 0] + PRIOR_SLOTS * prior)


def gap_ages(gaps: Mask, before: Array) -> Array:
    """How long each cell's gap has lasted, given that of the cell before. A filled gap is about so far off."""
    if not gaps.any():
        return np.zeros(gaps.shape)
    places = np.arange(gaps.shape[1])
    last_read = np.maximum.accumulate(np.where(gaps, -1 - before[:, None], places), axis=1)
    return np.minimum(places - last_read, LONGEST_GAP)


@dataclass
class Window:
    """(rows, half) each: the last values of x, and how far off each may be."""

    x: Array
    errors: Array

    @classmethod
    def of(cls, Y: Array, half: int) -> Self:
        """From readings that nobody has judged, and so may hold incidents."""
        Y = np.pad(Y[:, -4 * half :], ((0, 0), (max(4 * half - Y.shape[1], 0), 0)), constant_values=np.nan)
        filled = np.nan_to_num(interpolated(Y))
        level, changes = running_median(filled, 2), np.diff(filled, prepend=filled[:, :1])
        limit = LARGEST_CHANGE * np.nan_to_num(clipped_deviation(np.diff(Y)))[:, None]
        x = np.where((np.abs(filled - level) > limit) | (np.abs(changes) > limit), level, filled)
        return cls(x[:, -half:], gap_ages(np.isnan(Y), np.full(len(Y), LONGEST_GAP))[:, -half:])

    def extend(self, x: Array, errors: Array, jumps: Array) -> None:
        half = self.x.shape[1]
        self.x = np.concatenate([self.x, x], axis=1)[:, -half:] + jumps[:, None]
        self.errors = np.concatenate([self.errors, errors], axis=1)[:, -half:]
