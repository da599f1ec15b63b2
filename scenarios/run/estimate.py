"""Putting the agents' parts together, and measuring the whole. This only observes: no agent hears of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.model.linear import dense, nuclear_norm, squared, widened
from agents.model.penalties import make_penalty
from agents.model.rows import Rows
from agents.shard import Options
from broker.port import Body
from scenarios.dataset import Array, Dataset
from scenarios.run.plan import as_solved
from scenarios.store.outline import Outline

DENSE_ENTRIES = 25_000_000


@dataclass(frozen=True)
class Estimate:
    """In the units that were solved in. X is L Q', on the rows marked `present`."""

    L: Array
    Q: Array
    A: Array
    present: Any


class Assembler:
    def __init__(self, outline: Outline, options: Options, dataset: Dataset | None) -> None:
        """Without the dataset, as at a coordinator, the measures that need it are None."""
        self.outline, self.options, self._rows = outline, options, outline.rows_of()
        self._truth = dataset.truth if dataset else None
        self._data = as_solved(dataset) if dataset else None
        self._penalty = make_penalty(options)

    def combine(self, parts: Mapping[int, Body], own_X: bool = False, aligned: bool = True) -> Estimate:
        """Q and each row of A are averaged over those who gave them.

        With `own_X`, each agent's L is refitted so that its rows stay as near as can be to its own L_n Q_n'.
        Unless `aligned`, their Q may be rotations of one another, so one of them stands in for the mean.
        """
        outline, T = self.outline, len(self.outline.column_labels)
        rank = max((part["L"].shape[1] for part in parts.values()), default=0)
        factors = [widened(part["Q"], rank) for part in parts.values() if part["Q"] is not None]
        Q: Any = sum(factors, np.zeros((T, rank))) / max(len(factors), 1)
        refit = None
        if own_X and rank and np.isfinite(Q).all():
            Q = Q if aligned else max(factors, key=lambda factor: int(factor.any(axis=0).sum()))
            refit = np.linalg.pinv(Q).T
        L, present = np.zeros((len(outline.owners), rank)), np.zeros(len(outline.owners), dtype=bool)
        A, holders = np.zeros((len(outline.flow_labels), T)), np.zeros(len(outline.flow_labels))
        for n, part in parts.items():
            rows, own_Q = self._rows[n], part["Q"]
            present[rows] = True
            L[rows] = widened(part["L"], rank) if refit is None or own_Q is None else part["L"] @ (own_Q.T @ refit)
            flows = (
                slice(None) if len(part["flows"]) == len(A) and (np.diff(part["flows"]) > 0).all() else part["flows"]
            )
            A[flows] += part["A"]
            holders[flows] += 1
        if holders.max(initial=0) > 1:
            A /= np.maximum(holders, 1)[:, None]
        return Estimate(L, Q, A, present)

    def penalties(self, estimate: Estimate, lambda_nuclear: float, lambda_l1: float) -> float:
        nuclear = nuclear_norm(estimate.L.T @ estimate.L, estimate.Q)
        return lambda_nuclear * nuclear + lambda_l1 * self._penalty.value(estimate.A)

    def squared_residual(self, estimate: Estimate) -> float | None:
        if self._data is None:
            return None
        (Y, R), total = self._data, 0.0
        # In blocks, since the temporaries of a sparse Y are `rank` times its size.
        for rows in np.array_split(np.flatnonzero(estimate.present), 1 + Y.size // 500_000):
            block, RA = Rows(Y[rows]), None
            if self.options.has_A:
                RA = estimate.A[rows] if R is None else R[rows] @ estimate.A
            total += squared(block.residual(block.target(RA), estimate.L[rows], estimate.Q))
        return total

    def errors(self, estimate: Estimate) -> dict[str, float | None]:
        """Relative distances from what a generator planted."""
        errors: dict[str, float | None] = {"error_X": None, "error_A": None}
        truth, (L, A) = self._truth, self._in_input_units(estimate)
        if truth is not None and truth.left is not None and truth.right is not None:
            U, V, L, Q = truth.left[estimate.present], truth.right, L[estimate.present], estimate.Q
            size = float(np.sum((U.T @ U) * (V.T @ V)))
            distance = size - 2 * np.sum((U.T @ L) * (V.T @ Q)) + np.sum((L.T @ L) * (Q.T @ Q))
            errors["error_X"] = float(np.sqrt(max(distance, 0.0) / size)) if size else None
        if truth is not None and truth.A is not None and (size := squared(truth.A)):
            errors["error_A"] = float(np.sqrt(squared(A - dense(truth.A)) / size))
        return errors

    def _in_input_units(self, estimate: Estimate) -> tuple[Array, Array]:
        scale = self.outline.row_scale
        if scale is None:
            return estimate.L, estimate.A
        return estimate.L * scale[:, None], estimate.A * scale[
            :, None
        ] if self.options.problem == "rpca" else estimate.A

    def arrays(self, estimate: Estimate, write_dense: bool | str) -> dict[str, Array]:
        """What estimate.npz holds. Rows that were left out are NaN in L and X."""
        L, A = self._in_input_units(estimate)
        arrays = {"A": A} if self.options.has_A else {}
        if self.options.has_X:
            arrays |= {"L": np.where(estimate.present[:, None], L, np.nan), "Q": estimate.Q}
            if write_dense is True or (write_dense == "auto" and len(L) * len(estimate.Q) <= DENSE_ENTRIES):
                arrays["X"] = L @ estimate.Q.T
                arrays["X"][~estimate.present] = np.nan
        return arrays
