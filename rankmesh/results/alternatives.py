"""Which anomalies the data cannot pin to one flow.

In one time slot, every optimal column of A gives the same R a on the observed rows, and is non-zero only on flows at
the dual bound, |R'E| = lambda_l1, with the sign of R'E. So other optima exist only along the null space of those rows
and columns of R. Where there is one, a linear program finds how little of an entry an equally good column can keep.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scenarios.dataset import Array, Matrix

AT_BOUND = 0.9
"""Generous, since E is only near the optimum. The program itself lets no costlier column pass."""
MOVED = 0.01
"""The least share of an entry that must be able to move, for that to be an alternative."""

Entry = tuple[int, int]


@dataclass(frozen=True)
class Alternative:
    least: float
    """The size nearest to zero that the entry has in any equally good A."""
    flows: tuple[int, ...]
    """Those that grow in its place, the most first."""


@dataclass
class _Slot:
    time: int
    flows: NDArray[np.intp]
    signed: Array
    """R's observed rows and the columns of `flows`, each column times its entry's sign."""
    sizes: Array
    """|A| on `flows`, over its largest."""
    pending: list[int]


def find_alternatives(
    E: Array, R: Matrix, A: Array, lambda_l1: float, entries: Iterable[Entry], nonnegative: bool = False
) -> dict[Entry, Alternative]:
    """Those of the non-zero `entries`, each (flow, time), that have one. E is Y - X - R A, with NaN for missing."""
    wanted = defaultdict(list)
    for flow, time in entries:
        wanted[time].append(flow)
    R = sparse.csc_array(R)
    pull = R.T @ np.nan_to_num(E)
    slots = []
    for time, flows in wanted.items():
        bound = (pull[:, time] if nonnegative else np.abs(pull[:, time])) >= AT_BOUND * lambda_l1
        slots.append(_slot(time, R, np.isfinite(E[:, time]), A[:, time], pull[:, time], bound, flows))
    found = {}
    while slots := [slot for slot in slots if slot.pending]:
        for slot, other in zip(slots, _least(slots), strict=True):
            i, growth = slot.pending.pop(0), other - slot.sizes
            takers = [j for j in np.argsort(-growth, kind="stable") if growth[j] > MOVED * slot.sizes[i]]
            if takers and -growth[i] > MOVED * slot.sizes[i]:
                entry = int(slot.flows[i]), slot.time
                least = float(A[entry] * other[i] / slot.sizes[i]) if other[i] > 1e-9 else 0.0
                found[entry] = Alternative(least, tuple(int(slot.flows[j]) for j in takers))
    return found


def _slot(
    time: int, R: Matrix, observed: NDArray[np.bool_], a: Array, pull: Array, bound: NDArray[np.bool_], asked: list[int]
) -> _Slot:
    flows = np.flatnonzero(bound | (a != 0))
    signed = R[:, flows].toarray()[observed] * np.sign(np.where(a != 0, a, pull))[flows]
    signed = signed[signed.any(axis=1)]
    signed /= np.abs(signed).max(axis=1, keepdims=True, initial=0)
    values, vectors = np.linalg.eigh(signed.T @ signed)
    # A flow outside the null space's support has the same size in every solution.
    free = np.linalg.norm(vectors[:, values <= 1e-12 * values[-1]], axis=1) > 1e-6
    flows, signed = flows[free], signed[:, free]
    sizes = np.abs(a[flows])
    pending = [int(i) for i in np.flatnonzero(np.isin(flows, asked))]
    return _Slot(time, flows, signed[signed.any(axis=1)], sizes / (sizes.max(initial=0) or 1.0), pending)


def _least(slots: list[_Slot]) -> list[Array]:
    """For each slot, the equally good sizes with the least of its first pending entry: one program for all."""
    from scipy.optimize import linprog

    loads = sparse.block_diag([sparse.coo_array(slot.signed) for slot in slots], format="csr")
    totals = sparse.block_diag([np.ones((1, len(slot.sizes))) for slot in slots], format="csr")
    sizes = np.concatenate([slot.sizes for slot in slots])
    first = np.concatenate([np.arange(len(slot.sizes)) == slot.pending[0] for slot in slots])
    # The change is split into growth and loss, each with a slight cost, so that nothing moves that need not.
    cost, limits = np.concatenate([1e-4 + first, 1e-4 - first]), np.concatenate([np.full(len(sizes), np.inf), sizes])
    solution = linprog(
        cost,
        A_ub=sparse.hstack([totals, -totals]),
        b_ub=np.zeros(len(slots)),
        A_eq=sparse.hstack([loads, -loads]),
        b_eq=np.zeros(loads.shape[0]),
        bounds=np.column_stack([np.zeros(len(limits)), limits]),
        method="highs-ds",
        options={"presolve": False},  # It costs more than it saves on these small blocks.
    )
    if not solution.success:  # No change at all is feasible, and the cost is bounded.
        raise ArithmeticError(f"the search for equally good anomalies failed: {solution.message}")
    growth, loss = np.split(solution.x, 2)
    return np.split(sizes + growth - loss, np.cumsum([len(slot.sizes) for slot in slots])[:-1])
