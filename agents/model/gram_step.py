"""A long step on A for a `lasso` of few coefficients, once plain steps have proved slow.

The agents sum R'R once. From that and a sweep's gradient G, the root knows the fit around A:

    fit(A + D) = fit(A) - <G, D> + <D, R'R D> / 2

So it can take many proximal gradient steps with no message. Columns whose gaps differ each have their own R'R.
"""

from collections.abc import Callable, Generator, Iterable

import numpy as np

from agents.messages import Message, Sum
from agents.model.gram import Gram
from agents.model.linear import columns_differ, dense, squared
from agents.model.penalties import Penalty
from agents.types import Array, Indices, Mask, Matrix

GRAM_UP_TO = 2_000_000
"""R'R is summed only if a product with it takes no more multiplications than this."""
LATEST = 60
"""A `lasso` that is unsolved after this many sweeps will take many more."""
ENTRIES_FOR_A_SWEEP = 1000
"""The steps of a solve take about as long as one plain sweep for so many entries of the columns' matrices."""
MOST_STEPS = 2000
ENOUGH = 1e-6
"""The steps end early once the square of one is this share of the first one's."""
MOST_READ = 200_000_000
"""Entries of the columns' own matrices, in all the steps of one sweep. Each is read for a single multiplication."""
REST_EVERY = 500
"""Steps between two breaks, in which the root answers its neighbours."""


def is_affordable(flows: int, columns: int) -> bool:
    return flows * flows * columns <= GRAM_UP_TO


def gram_bytes(rows: int, flows: int, matrices: int) -> int:
    """The most that one message of the sum takes."""
    return 8 * min(rows, flows) * flows * matrices


def pays(flows: int, columns: int, gaps_differ: bool, sweeps: int) -> bool:
    """Whether plain sweeps are crawling, or have cost about as many bytes as the sum of R'R would."""
    return sweeps >= max(min(LATEST, flows // 2), gaps_differ * flows * flows * columns // ENTRIES_FOR_A_SWEEP, 1)


def routing_gram(R: Matrix, flows: Indices, total_flows: int, observed: Mask | None, columns: int = 1) -> Gram:
    """A stack of one R'R for each column, or of a single one where that serves all and `columns` is 1."""
    observed = np.ones((R.shape[0], columns), dtype=bool) if observed is None else observed
    if not columns_differ(observed):
        observed = observed[:, :columns]
    R = dense(R)
    if len(R) <= total_flows:
        rows = np.zeros((len(R), total_flows))
        rows[:, flows] = R
        return Gram.of(observed.T[:, :, None] * rows)
    # A stack of so many rows could be far larger than its Gram matrices.
    RR = np.zeros((observed.shape[1], total_flows, total_flows))
    for gram, seen in zip(RR, observed.T, strict=True):
        gram[flows[:, None], flows] = R[seen].T @ R[seen]
    return Gram(RR[:, :0], RR)


class Slope(Sum):
    A: Array
    """Each row is added by its home."""
    gradient: Array


class NewA(Message):
    A: Array


def many_steps(
    RR: Array, A: Array, gradient: Array, penalty: Penalty, weight: float, rest: Callable[[], Iterable[None]]
) -> Generator[None, None, Array]:
    """Only the rows move that are in use, or that a plain step would bring into use."""
    moving, result = np.flatnonzero(A.any(axis=1) | penalty.prox(gradient, weight).any(axis=1)), A.copy()
    RR, start = RR[:, moving[:, None], moving], A[moving]
    if not np.isfinite(RR).all() or not RR.any():
        return result
    sizes = np.sqrt(np.maximum(np.einsum("tii->ti", RR).max(axis=0), np.finfo(float).eps * RR.max()))[:, None]
    s = 1 / (sizes * sizes * np.linalg.eigvalsh(RR / sizes / sizes.T).max())
    constant, linear = s * (gradient[moving] + times(RR, start)), np.eye(len(moving)) - s * RR
    H, now, run, first = start, start, 0, 0.0
    steps = MOST_STEPS if len(RR) == 1 else min(MOST_STEPS, MOST_READ // RR.size)
    for step in range(1, steps + 1):
        if step % REST_EVERY == 0:
            yield from rest()
        before, now = now, penalty.prox(times(linear, H) + constant, s * weight)
        D, stride = sizes * (now - H), now - before
        first = first or squared(D)
        if squared(D) <= ENOUGH * first:
            break
        run = 0 if np.vdot(D, sizes * stride) < 0 else run + 1
        H = now + run / (run + 1) * stride
    result[moving] = now
    return result


def times(matrices: Array, A: Array) -> Array:
    """Each column of A times its own matrix, or all times the only one."""
    return np.asarray(matrices[0] @ A if len(matrices) == 1 else (matrices @ A.T[:, :, None])[:, :, 0].T)
