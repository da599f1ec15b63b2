"""Filling gaps with the blend of candidates that best predicts readings which were held out.

Each kind of gap gets a blend of its own, since a neighbour in time says much of a short gap and nothing of a long one.
"""

from typing import Annotated

import numpy as np
from scipy.optimize import nnls

from agents.answers.candidates import INTERPOLATION, MEANS, P1, Candidates
from agents.answers.holdout import KINDS, hide, kinds_of
from agents.answers.mirror import is_symmetric, reversed_paths
from agents.answers.robust import has_readings, with_gaps
from agents.answers.timeline import LEAST_CYCLES, LEAST_PHASES, Period, Timeline
from agents.messages import Message, Sum
from agents.model.findings import FillReport
from agents.model.linear import added
from agents.model.local import Local
from agents.model.problem import Iterate
from agents.network.collectives import Collective, Tree
from agents.types import Array, Indices, Mask

POOLED_CELLS, LEAST_HELD_OUT = 20, 10
"""A kind's blend leans on that of all kinds by so many cells' worth. With fewer held out in all, X is the fill."""
EVEN_SHARE = 1e-4
"""Of each candidate's own error. It settles the blend where candidates are nearly the same."""
PERIODIC_FROM = 0.2
"""Without dates, a period is a lag whose autocorrelation is this far above the lowest before it."""
BASELINES = (P1, INTERPOLATION, MEANS)


class Outlook(Sum):
    gaps: int
    lowest: Annotated[float, min]
    slots: Mask
    autocovariance: Array | None


class Errors(Sum):
    """By kind of gap."""

    real: Array
    held_out: Array
    products: Array
    """Of the candidates' errors."""


class Weights(Message):
    by_kind: Array
    emphasis: Array
    """For each kind, its real gaps over its held-out cells."""
    shares: Array

    def blend(self, fills: dict[str, Array], kinds: Indices) -> Array:
        pairs = zip(fills.values(), self.by_kind.T, strict=True)
        return added(kinds.shape, (fill * by_kind[kinds] for fill, by_kind in pairs))


class Squares(Sum):
    total: Array
    weight: float


def fill(tree: Tree, local: Local, own: Iterate, weight: float) -> Collective[tuple[Array, FillReport] | None]:
    """This agent's rows in the solved units, with X where there is a reading; and, at the root, a report."""
    shard, scale, questions = local.shard, local.scale[:, None], local.options.questions
    offsets = local.offset[:, None] / scale
    Y, undated = with_gaps(shard.Y) + offsets, shard.seconds is None and questions.period is None
    lowest, gaps = float(np.nanmin(Y, initial=0.0)), np.isnan(Y)
    mine = Outlook(int(gaps.sum()), lowest, has_readings(Y, 0), _autocovariance(Y) if undated else None)
    outlook = yield from tree.all_reduce(mine)
    if not outlook.gaps:
        return None
    periods = Timeline.of(local.columns, shard.seconds, questions.period).periods
    periods = periods if outlook.autocovariance is None else _period_of(outlook.autocovariance)
    rising = shard.seconds is not None and bool((np.diff(shard.seconds) > 0).all())
    candidates = Candidates(own.Q, weight, offsets, periods, shard.seconds if rising else None, outlook.lowest >= 0)
    mirror = shard.mirror
    if mirror is not None and not (yield from is_symmetric(tree, own.L * scale, own.Q, mirror[shard.rows])):
        mirror = None

    def attempt(table: Array) -> Collective[tuple[dict[str, Array], Indices]]:
        back = None if mirror is None else (yield from reversed_paths(tree, table * scale, shard.rows, mirror)) / scale
        fills, empty_slots = yield from candidates.fit(tree, table, back)
        return fills, kinds_of(table, empty_slots, gaps & False if back is None else ~np.isnan(back))

    hidden = hide(Y, ~outlook.slots, local.options.seed, local.index)
    trials, trial_kinds = yield from attempt(np.where(hidden, np.nan, Y))
    fills, kinds = yield from attempt(Y)
    misses = np.stack([trial[hidden] for trial in trials.values()], axis=1) - candidates.evened(Y[hidden])[:, None]
    products = np.stack([(part := misses[trial_kinds[hidden] == kind]).T @ part for kind in range(KINDS)])
    real, held_out = (np.bincount(some, minlength=KINDS) * 1.0 for some in (kinds[gaps], trial_kinds[hidden]))
    errors = yield from tree.reduce(Errors(real, held_out, products))
    weights = yield from tree.broadcast(Weights, lambda: _weights(errors))
    if not weights.by_kind.any():
        return None

    power, emphasis = 3 if candidates.rooted else 1, weights.emphasis[trial_kinds[hidden]]
    guesses = weights.blend(trials, trial_kinds), *(trials[name] for name in BASELINES)
    squares = [emphasis @ ((guess**power - Y) * scale)[hidden] ** 2 for guess in guesses]
    total = yield from tree.reduce(Squares(np.array(squares), float(emphasis.sum())))
    sizes = tuple(np.sqrt(total.total / (total.weight or 1.0)).tolist())
    report = FillReport(int(errors.held_out.sum()), sizes, tuple(fills), tuple(weights.shares.tolist()))
    return np.where(gaps, weights.blend(fills, kinds) ** power - offsets, own.L @ own.Q.T), report


def _weights(errors: Errors) -> Weights:
    """For each kind, the weights that are not negative, add up to 1 and leave the least squared error."""
    count, by_kind = errors.held_out.sum(), np.zeros(errors.products.shape[:2])
    pooled = errors.products.sum(axis=0) / max(count, 1)
    best = np.diag(pooled).min() or 1.0
    for kind in range(KINDS) if count >= LEAST_HELD_OUT and np.isfinite(pooled).all() else ():
        # The pooled errors are brought to this kind's own level, or they would drown an easy kind's.
        level = (np.diag(errors.products[kind]).min() / best + 1) / (errors.held_out[kind] + 1)
        C = errors.products[kind] + POOLED_CELLS * level * pooled
        C = C / (np.diag(C).min() or np.trace(C) or 1.0)
        root = np.linalg.cholesky(C + np.diag(EVEN_SHARE * np.diag(C) + 1e-12))
        # Scaling a solution of this problem gives one of the constrained problem.
        weights = nnls(np.vstack([root.T, np.ones(len(C))]), np.eye(len(C) + 1)[-1], maxiter=100 * len(C))[0]
        by_kind[kind] = weights / weights.sum()
    # A kind with few cells held out must not stand for many gaps.
    emphasis = errors.real / (errors.held_out + POOLED_CELLS)
    return Weights(by_kind, emphasis, errors.real @ by_kind / errors.real.sum())


def _autocovariance(Y: Array) -> Array:
    """Summed over the rows, each of which counts the same, and not yet divided by the number of pairs."""
    seen = ~np.isnan(Y)
    Z = np.nan_to_num(Y - np.nansum(Y, axis=1, keepdims=True) / np.maximum(seen.sum(axis=1, keepdims=True), 1))
    Z /= np.maximum(np.sqrt((Z * Z).mean(axis=1, keepdims=True)), np.finfo(float).tiny)
    spectra = np.abs(np.fft.rfft(np.stack([Z, seen]), 2 * Y.shape[1])) ** 2
    return np.fft.irfft(spectra.sum(axis=1))[:, : Y.shape[1]]


def _period_of(autocovariance: Array) -> tuple[Period, ...]:
    columns = autocovariance.shape[1]
    by_lag = (autocovariance[0] / np.maximum(autocovariance[1], 1))[: columns // LEAST_CYCLES + 1]
    rise = (by_lag - np.minimum.accumulate(by_lag)) / (by_lag[0] or 1.0)
    if rise.max() < PERIODIC_FROM:
        return ()
    # Every multiple of the period stands out too, so take the first peak that comes near the highest.
    first = int(np.argmax(rise > (1 - PERIODIC_FROM) * rise.max()))
    lag = first + int(rise[first : first + first // 2 + 1].argmax())
    return tuple(filter(None, [Period.of_slots(columns, lag) if lag >= LEAST_PHASES else None]))
