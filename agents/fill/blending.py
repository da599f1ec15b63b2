"""Filling gaps with the blend of candidates that best predicts readings which were held out.

Each kind of gap gets a blend of its own, since a neighbour in time says much of a short gap and nothing of a long one.
"""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from agents.fill.candidates import INTERPOLATION, MEANS, P1, Candidates, never_read
from agents.fill.holdout import KINDS, hide, hide_anywhere, kinds_of
from agents.fill.mirror import is_symmetric, reversed_paths
from agents.messages import Message, Sum
from agents.model.findings import FillReport
from agents.model.linear import added
from agents.model.local import Local
from agents.model.problem import Iterate
from agents.network.collectives import Collective, Tree
from agents.series.periods import periods_of
from agents.series.robust import has_readings, with_gaps
from agents.types import Array, Indices, Mask

POOLED_CELLS = 20
"""A kind's blend leans on that of all kinds by so many cells' worth."""
LEAST_HELD_OUT = 10
"""Readings are hidden again, in any row, until this many have been. If that fails, X is the fill."""
MOST_DRAWS = 12
"""Tries at hiding that many."""
EVEN_SHARE = 1e-4
"""Of each candidate's own error. It settles the blend where candidates are nearly the same."""
NEVER_READ = 0.3
"""A period is of no use if this share of the gaps lie at times of it at which their row is never read."""
MOST_BIAS = 0.05
"""A mean of cube roots is too low where readings vary by as much as their size. Beyond this share, and if the fills
also lose to a baseline, they are made again without roots."""
BASELINES = (P1, INTERPOLATION, MEANS)


class Missing(Sum):
    gaps: int
    runs: int
    negative: Annotated[bool, max]
    slots: Mask
    never_read: Array
    """For each period, the gaps that it says nothing of."""


class Errors(Sum):
    """By kind of gap."""

    real: Array
    held_out: Array
    products: Array
    """Of the candidates' errors."""


class HeldOut(Sum):
    cells: int


class Weights(Message):
    by_kind: Array
    emphasis: Array
    """For each kind, its real gaps over its held-out cells."""
    shares: Array
    held_out: int


class Squares(Sum):
    """Weighted sums over the held-out cells."""

    errors: Array
    weight: float
    filled: float
    read: float


@dataclass(frozen=True)
class Filler:
    """Y and the fills are in each row's own scale, with its offset."""

    local: Local
    Y: Array
    missing: Missing
    mirror: Indices | None

    def fill(self, tree: Tree, candidates: Candidates) -> Collective[tuple[Array, FillReport, bool] | None]:
        """The fills, a report, and whether cube roots did them harm."""
        cells, trials, trial_kinds = yield from self._trials(tree, candidates)
        fills, kinds = yield from self._attempt(tree, candidates, self.Y)
        readings, names = self.Y.ravel()[cells], list(fills)
        misses = (trials - candidates.evened(readings)).T
        products = np.stack([(part := misses[trial_kinds == kind]).T @ part for kind in range(KINDS)])
        real, held_out = (np.bincount(some, minlength=KINDS) * 1.0 for some in (kinds[np.isnan(self.Y)], trial_kinds))
        errors = yield from tree.reduce(Errors(real, held_out, products))
        weights = yield from tree.broadcast(Weights, lambda: _weights(errors))
        if not weights.by_kind.any():
            return None

        power, emphasis = 3 if candidates.rooted else 1, weights.emphasis[trial_kinds]
        blend, scale = (trials * weights.by_kind[trial_kinds].T).sum(axis=0), self.local.scale[cells // self.Y.shape[1]]
        guesses = np.stack([blend, *(trials[names.index(name)] for name in BASELINES)]) ** power
        sums = (float(emphasis @ M) for M in (np.ones(len(cells)), guesses[0], readings))
        total = yield from tree.all_reduce(Squares(((guesses - readings) * scale) ** 2 @ emphasis, *sums))
        sizes = np.sqrt(total.errors / total.weight)
        report = FillReport(weights.held_out, tuple(sizes.tolist()), tuple(names), tuple(weights.shares.tolist()))
        harmed = candidates.rooted and total.filled < (1 - MOST_BIAS) * total.read and sizes[0] > sizes[1:].min()
        parts = (fill * by_kind[kinds] for fill, by_kind in zip(fills.values(), weights.by_kind.T, strict=True))
        return added(kinds.shape, parts) ** power, report, bool(harmed)

    def _trials(self, tree: Tree, candidates: Candidates) -> Collective[tuple[Indices, Array, Indices]]:
        """The hidden cells' flat positions, each candidate's guesses at them, and their kinds."""
        Y, missing, seed, agent = self.Y, self.missing, self.local.options.seed, self.local.index
        draws, count = list[tuple[Indices, Array, Indices]](), 0
        while count < LEAST_HELD_OUT and len(draws) < MOST_DRAWS:
            if draws:
                hidden = hide_anywhere(Y, missing.gaps / missing.runs, [seed, agent + 1, len(draws)])
            else:
                hidden = hide(Y, ~missing.slots, seed, agent)
            candidates.factors.clear()
            fills, kinds = yield from self._attempt(tree, candidates, np.where(hidden, np.nan, Y))
            draws.append((np.flatnonzero(hidden), np.stack([fill[hidden] for fill in fills.values()]), kinds[hidden]))
            count += (yield from tree.all_reduce(HeldOut(int(hidden.sum())))).cells
        cells, trials, kinds = (np.concatenate(parts, axis=-1) for parts in zip(*draws, strict=True))
        return cells, trials, kinds

    def _attempt(self, tree: Tree, candidates: Candidates, Y: Array) -> Collective[tuple[dict[str, Array], Indices]]:
        back, scale = None, self.local.scale[:, None]
        if self.mirror is not None:
            back = (yield from reversed_paths(tree, Y * scale, self.local.shard.rows, self.mirror)) / scale
        fills, empty_slots = yield from candidates.fit(tree, Y, back)
        return fills, kinds_of(Y, empty_slots, np.zeros(Y.shape, dtype=bool) if back is None else ~np.isnan(back))


def fill(tree: Tree, local: Local, own: Iterate, weight: float) -> Collective[tuple[Array, FillReport] | None]:
    """This agent's rows in the solved units, with X where there is a reading; and a report."""
    shard, scale = local.shard, local.scale[:, None]
    offsets = local.offset[:, None] / scale
    Y = with_gaps(shard.Y) + offsets
    gaps, periods = np.isnan(Y), (yield from periods_of(tree, shard, Y))
    runs, negative = int(np.count_nonzero(np.diff(1 * gaps, prepend=0) > 0)), bool((Y < 0).any())
    unread = np.array([float(never_read(Y, period)[has_readings(Y, 1)].sum()) for period in periods])
    missing = yield from tree.all_reduce(Missing(int(gaps.sum()), runs, negative, has_readings(Y, 0), unread))
    if not missing.gaps:
        return None
    periods = tuple(
        p for p, count in zip(periods, missing.never_read, strict=True) if count < NEVER_READ * missing.gaps
    )
    rising = shard.seconds is not None and bool((np.diff(shard.seconds) > 0).all())
    candidates = Candidates(own.Q, weight, offsets, periods, shard.seconds if rising else None, not missing.negative)
    mirror = None if tree.is_private else shard.mirror
    if mirror is not None and not (yield from is_symmetric(tree, own.L * scale, own.Q, mirror[shard.rows])):
        mirror = None

    filler = Filler(local, Y, missing, mirror)
    filled = yield from filler.fill(tree, candidates)
    if filled and filled[2]:
        filled = yield from filler.fill(tree, replace(candidates, rooted=False))
    return filled and (np.where(gaps, filled[0] - offsets, own.L @ own.Q.T), filled[1])


def _weights(errors: Errors) -> Weights:
    """For each kind, the weights that are not negative, add up to 1 and leave the least squared error."""
    from scipy.optimize import nnls  # It is slow to import, and most runs have nothing to fill.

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
    # The next harder kind stands in for one that could not be held out. Few cells must not stand for many gaps.
    tried = np.flatnonzero(errors.held_out) if count else np.zeros(1, int)
    stand_ins = tried[np.minimum(np.searchsorted(tried, np.arange(KINDS)), len(tried) - 1)]
    emphasis = np.bincount(stand_ins, errors.real, KINDS) / (errors.held_out + POOLED_CELLS)
    return Weights(by_kind, emphasis, errors.real @ by_kind / errors.real.sum(), int(count))
