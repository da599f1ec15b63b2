"""Putting the agents' parts together, and measuring the whole. This only observes: no agent hears of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agents.model.linear import dense, nuclear_norm, squared, widened
from agents.model.penalties import make_penalty
from agents.model.problem import Counts
from agents.model.rows import Rows
from agents.notes import RowsPrepared, TablePrepared
from agents.shard import Options
from agents.types import Indices
from broker.port import Body
from scenarios.dataset import Array, Dataset, Matrix
from scenarios.runtime.plan import as_solved
from scenarios.runtime.steps import prepared
from scenarios.store.outline import Outline
from scenarios.store.preparation import Preparation

DENSE_ENTRIES = 25_000_000


@dataclass(frozen=True)
class Estimate:
    """In the units that were solved in. X is L Q', on the rows marked `present`."""

    L: Array
    Q: Array
    A: Array
    present: Any


@dataclass(frozen=True)
class Block:
    """Some rows of the whole problem."""

    places: Indices
    rows: Rows
    R: Matrix | None

    def target(self, A: Array) -> Matrix:
        """P(Y - R A), for the whole of A."""
        return self.rows.target(None if not len(A) else A[self.places] if self.R is None else self.R @ A)


class Assembler:
    def __init__(self, outline: Outline, options: Options, dataset: Dataset | None) -> None:
        """Without the dataset, as at a coordinator, the measures that need it are None."""
        self.outline, self.options, self._rows = outline, options, outline.rows_of()
        self._given = self.dataset = dataset
        """The second is as the agents have prepared it."""
        self.units, self.counts = outline.units, Counts()
        self.penalty = make_penalty(options)

    def take(self, note: RowsPrepared | TablePrepared, agent: int) -> None:
        units, rows = self.units, self._rows[agent]
        if isinstance(note, TablePrepared):
            self.restore(replace(units, choices=note.choices), note.counts)
            return
        units.offset[rows], units.scale[rows] = note.offset, note.scale
        units.empty_rows.update(rows[note.empty].tolist())
        cells = zip(rows[note.clipped[:, 0]].tolist(), note.clipped[:, 1].tolist(), strict=True)
        units.excess.update(zip(cells, note.excess.tolist(), strict=True))

    def restore(self, units: Preparation, counts: Counts) -> None:
        self.units, self.counts, self.outline = units, counts, replace(self.outline, preparation=units)
        if units.choices.scale_rows:
            self.outline = replace(self.outline, row_scale=units.scale)
        self.dataset = self._given and prepared(self._given, units.choices)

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
        return lambda_nuclear * nuclear + lambda_l1 * self.penalty.value(estimate.A)

    def blocks(self, estimate: Estimate) -> Iterator[Block]:
        """The rows that are present, a few at a time, since the temporaries of a sparse Y are `rank` times its size."""
        assert self.dataset is not None
        Y, R = as_solved(self.dataset)
        for places in np.array_split(np.flatnonzero(estimate.present), 1 + Y.size // 500_000):
            yield Block(places, Rows(Y[places]), None if R is None else R[places])

    def squared_residual(self, estimate: Estimate) -> float | None:
        if self.dataset is None:
            return None
        return sum(
            squared(block.rows.residual(block.target(estimate.A), estimate.L[block.places], estimate.Q))
            for block in self.blocks(estimate)
        )

    def errors(self, estimate: Estimate) -> dict[str, float | None]:
        """Relative distances from what a generator planted."""
        errors: dict[str, float | None] = {"error_X": None, "error_A": None}
        if self.dataset is None or (truth := self.dataset.truth) is None:
            return errors
        if truth.left is not None and truth.right is not None:
            L, Q = self.units.factors(estimate.L, estimate.Q)
            U, V, L = truth.left[estimate.present], truth.right, L[estimate.present]
            size = float(np.sum((U.T @ U) * (V.T @ V)))
            distance = size - 2 * np.sum((U.T @ L) * (V.T @ Q)) + np.sum((L.T @ L) * (Q.T @ Q))
            errors["error_X"] = float(np.sqrt(max(distance, 0.0) / size)) if size else None
        if truth.A is not None and (size := squared(truth.A)):
            A = self.units.sparse_part(estimate.A, self.options.problem)
            errors["error_A"] = float(np.sqrt(squared(A - dense(truth.A)) / size))
        return errors

    def arrays(self, estimate: Estimate, write_dense: bool | str) -> dict[str, Array]:
        """What estimate.npz holds. Rows that were left out are NaN in L and X."""
        (L, Q), A = self.units.factors(estimate.L, estimate.Q), self.units.sparse_part(estimate.A, self.options.problem)
        arrays = {"A": A} if self.options.has_A else {}
        if (intercept := self.units.intercept(A)) is not None:
            arrays["intercept"] = intercept
        if self.options.has_X:
            arrays |= {"L": np.where(estimate.present[:, None], L, np.nan), "Q": Q}
            if write_dense is True or (write_dense == "auto" and len(L) * len(Q) <= DENSE_ENTRIES):
                arrays["X"] = L @ Q.T
                arrays["X"][~estimate.present] = np.nan
        return arrays
