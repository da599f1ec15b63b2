"""What a run left, fresh or loaded from its folder, before anything is derived from it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from agents.types import Indices
from rankmesh.results.axes import Axes
from scenarios.dataset import Array, Dataset
from scenarios.schema import Scenario
from scenarios.store.folder import Record
from scenarios.store.outline import Outline

if TYPE_CHECKING:
    from scenarios.runtime.solve.runner import Outcome


@dataclass(frozen=True, eq=False, repr=False)
class Stored:
    """Arrays have one column per time, and rows in the input's order. What a run lacks is None."""

    summary: Record
    """As summary.json. For a run that has none, the same keys, filled in from the trace as far as it goes."""
    trace: list[Record]
    scenario: Scenario | None
    outline: Outline | None
    """Labels, owners and the network. Like `scenario`, it is None only if the run was killed before writing it."""
    folder: Path | None
    _read_arrays: Callable[[], dict[str, Array]] = field(default=dict)
    _read_dataset: Callable[[], Dataset | None] = field(default=lambda: None)
    axes: Axes = field(default_factory=Axes)
    """The indexes of the frames that were given, for the frames that are returned."""
    _read_answer: Callable[[], Record] = field(default=dict)

    @classmethod
    def of(cls, outcome: "Outcome", axes: Axes | None = None) -> Self:
        facts = outcome.summary, outcome.trace, outcome.scenario, outcome.outline, outcome.folder
        result = cls(*facts, axes=axes or Axes())
        # Straight into the cache, so that a result can be sent to another process.
        vars(result).update(arrays=outcome.arrays, dataset=outcome.dataset, _read_dataset=None)
        vars(result).update(_answer={"incidents": outcome.incidents, "episodes": outcome.episodes})
        return result

    @cached_property
    def arrays(self) -> dict[str, Array]:
        """As estimate.npz; empty if there is no estimate."""
        return self._read_arrays()

    @cached_property
    def dataset(self) -> Dataset | None:
        """The inputs, with rates for counters and gaps for markers.

        A loaded run reads or generates them again, and has None if they are gone or changed.
        """
        return self._read_dataset()

    @cached_property
    def _answer(self) -> Record:
        return self._read_answer()

    @property
    def incident_records(self) -> list[Record] | None:
        """As in answer.json, by rank. None if the run did not look for incidents."""
        return self._answer.get("incidents")

    @property
    def episode_records(self) -> list[Record] | None:
        """The same for the episodes."""
        return self._answer.get("episodes")

    @property
    def status(self) -> str:
        """One of summary.json's statuses, or `running`."""
        return str(self.summary["status"])

    @property
    def converged(self) -> bool:
        """Whether the agents proved the estimate optimal, on every row."""
        return self.status == "converged"

    @property
    def reason(self) -> str:
        return str(self.summary["reason"])

    @property
    def objective(self) -> float | None:
        return self._number("objective")

    @property
    def duality_gap(self) -> float | None:
        """An upper bound on the objective's relative distance from the optimum."""
        return self._number("duality_gap")

    @property
    def lambda_nuclear(self) -> float | None:
        return self._number("lambda_nuclear")

    @property
    def lambda_l1(self) -> float | None:
        return self._number("lambda_l1")

    @property
    def rank(self) -> int | None:
        rank: int | None = self.summary["rank"]
        return rank

    @property
    def rounds(self) -> int:
        return int(self.summary["rounds"])

    @cached_property
    def X(self) -> Array | None:
        """The low-rank part, (L, T). Where the run stored only the factors, this multiplies them out."""
        if "X" in self.arrays or self.L is None or self.Q is None:
            return self.arrays.get("X")
        return self.L @ self.Q.T

    @property
    def A(self) -> Array | None:
        """The sparse part, (F, T)."""
        return self.arrays.get("A")

    @property
    def L(self) -> Array | None:
        """(L, rank), with X = L Q'."""
        return self.arrays.get("L")

    @property
    def Q(self) -> Array | None:
        """(T, rank)."""
        return self.arrays.get("Q")

    @property
    def intercept(self) -> Array | None:
        """(T,), for a `lasso` that fitted one: Y is about R A plus this."""
        return self.arrays.get("intercept")

    @property
    def cell_scores(self) -> Array | None:
        """(F, T): how unusual each flow is in each slot, for ranking."""
        return self.arrays.get("cell_scores")

    def predicted(self, rows: Indices, columns: Indices) -> Array:
        """These cells' fills, or else X there, without forming it."""
        if "filled" in self.arrays:
            return self.arrays["filled"][rows, columns]
        return np.asarray(np.einsum("ij,ij->i", self.arrays["L"][rows], self.arrays["Q"][columns]))

    def _number(self, key: str) -> float | None:
        value: Any = self.summary[key]
        return None if value is None else float(value)

    def __repr__(self) -> str:
        return f"<Result {self.status}: {self.reason}>"
