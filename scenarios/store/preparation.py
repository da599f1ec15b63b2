"""How a run's rows were prepared: enough to take its results to the input's units and back, without the data."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from agents.model.problem import Choices
from scenarios.dataset import Array
from scenarios.store.records import rebuilt


@dataclass
class Preparation:
    offset: Array
    scale: Array
    """(L,) each. A reading is its row's offset plus its row's scale times the one that was solved."""
    choices: Choices = field(default_factory=Choices)
    empty_rows: set[int] = field(default_factory=set)
    excess: dict[tuple[int, int], float] = field(default_factory=dict)
    """What was clipped from each wild reading, as solved. It belongs to A."""

    @classmethod
    def none(cls, rows: int) -> Self:
        return cls(np.zeros(rows), np.ones(rows))

    def factors(self, L: Array, Q: Array) -> tuple[Array, Array]:
        """In the input's units. Offsets take one more column."""
        L = L * self.scale[:, None]
        return (
            (np.column_stack([L, self.offset]), np.column_stack([Q, np.ones(len(Q))])) if self.offset.any() else (L, Q)
        )

    def rows(self, solved: Array) -> Array:
        return solved * self.scale[:, None] + self.offset[:, None]

    def sparse_part(self, A: Array, problem: str) -> Array:
        """In the input's units."""
        A = A.copy() if self.excess else A
        for cell, excess in self.excess.items():
            A[cell] += excess
        weights = self.scale if problem == "rpca" else self.choices.feature_weights
        return A if weights is None else A * weights[:, None]

    def intercept(self, A: Array) -> Array | None:
        """(T,) for `lasso`, from A in the input's units."""
        features, targets = self.choices.feature_means, self.choices.target_means
        return None if features is None or targets is None else targets - features @ A

    def as_solved(self, X: Array | None, A: Array | None, problem: str) -> tuple[Array | None, Array | None]:
        """The way back, but for the excess."""
        weights = self.scale if problem == "rpca" else self.choices.feature_weights
        if A is not None and weights is not None:
            A = A / np.where(weights > 0, weights, 1.0)[:, None]
        return None if X is None else (X - self.offset[:, None]) / self.scale[:, None], A

    def to_json(self) -> dict[str, Any]:
        choices = {key: np.asarray(value).tolist() for key, value in asdict(self.choices).items()}
        return {
            "offset": self.offset.tolist(),
            "scale": self.scale.tolist(),
            "choices": choices,
            "empty_rows": sorted(self.empty_rows),
            "excess": [[*cell, excess] for cell, excess in self.excess.items()],
        }

    @classmethod
    def from_json(cls, raw: dict[str, Any]) -> Self:
        offset, scale = (np.array(raw[key], float) for key in ("offset", "scale"))
        excess = {(row, column): value for row, column, value in raw["excess"]}
        return cls(offset, scale, rebuilt(Choices, raw["choices"]), set(raw["empty_rows"]), excess)
