"""A long step on A for a `lasso` of few coefficients, once plain steps have proved slow.

The agents sum R'R once. From that and a sweep's gradient G, the root knows the fit around A:

    fit(A + D) = fit(A) - <G, D> + <D, R'R D> / 2

So it can take many proximal gradient steps with no message. All columns must have their gaps in the same rows, or each
would have its own R'R.
"""

from collections.abc import Callable, Generator, Iterable

import numpy as np

from agents.messages import Sum
from agents.model.linear import dense, squared
from agents.model.local import Local
from agents.model.penalties import Penalty
from agents.model.rows import Rows
from agents.types import Array

MOST_STEPS, ENOUGH = 2000, 1e-6
"""The steps end early once the square of one is this share of the first one's."""
REST_EVERY = 500
"""Steps between two breaks, in which the root answers its neighbours."""


class RoutingGram(Sum):
    RR: Array

    @classmethod
    def of(cls, local: Local, rows: Rows) -> "RoutingGram":
        """Rows with no observation, such as those held out, add nothing."""
        assert local.R is not None
        R = dense(local.R) if rows.observed is None else dense(local.R)[rows.observed.any(axis=1)]
        RR = np.zeros((local.shard.total_flows,) * 2)
        RR[np.ix_(local.flows, local.flows)] = R.T @ R
        return cls(RR)


def many_steps(
    RR: Array, A: Array, gradient: Array, penalty: Penalty, weight: float, rest: Callable[[], Iterable[None]]
) -> Generator[None, None, Array]:
    """Only the rows move that are in use, or that a plain step would bring into use."""
    moving, result = np.flatnonzero(A.any(axis=1) | penalty.prox(gradient, weight).any(axis=1)), A.copy()
    RR, start = RR[np.ix_(moving, moving)], A[moving]
    if not np.isfinite(RR).all() or not RR.any():
        return result
    sizes = np.sqrt(np.maximum(np.diag(RR), np.finfo(float).eps * RR.max()))[:, None]
    s = 1 / (sizes * sizes * np.linalg.eigvalsh(RR / sizes / sizes.T)[-1])
    constant, linear = s * (gradient[moving] + RR @ start), np.eye(len(RR)) - s * RR
    H, now, run, first = start, start, 0, 0.0
    for step in range(1, MOST_STEPS + 1):
        if step % REST_EVERY == 0:
            yield from rest()
        before, now = now, penalty.prox(linear @ H + constant, s * weight)
        D, stride = sizes * (now - H), now - before
        first = first or squared(D)
        if squared(D) <= ENOUGH * first:
            break
        run = 0 if np.vdot(D, sizes * stride) < 0 else run + 1
        H = now + run / (run + 1) * stride
    result[moving] = now
    return result
