"""The shape of a run without its data: enough to coordinate it, and to show its results in the user's terms."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from agents.series.timeline import is_dated
from scenarios.dataset import Array, Dataset, Network, Problem, receivers_from
from scenarios.store.preparation import Preparation

FORMAT = 1


@dataclass(frozen=True)
class Outline:
    problem: Problem
    network: Network
    owners: NDArray[np.int64]
    row_labels: tuple[str, ...]
    column_labels: tuple[str, ...]
    flow_labels: tuple[str, ...]
    row_scale: Array | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    preparation: Preparation | None = None
    """Once the agents have told of it."""
    turned: bool = False
    corner: str | None = None
    dated: bool = False
    routers: tuple[str, ...] = ()
    step: float | None = None
    """The usual seconds between two slots."""

    @property
    def units(self) -> Preparation:
        """The first release scaled the rows before it dealt them, and kept only `row_scale`."""
        rows = len(self.row_labels)
        return self.preparation or Preparation(
            np.zeros(rows), np.ones(rows) if self.row_scale is None else self.row_scale
        )

    @classmethod
    def of(cls, dataset: Dataset) -> Self:
        labels, seconds = (dataset.row_labels, dataset.column_labels, dataset.flow_labels), dataset.seconds
        return cls(
            dataset.problem,
            dataset.network,
            dataset.owners,
            *labels,
            dataset.row_scale,
            dataset.notes,
            dataset.warnings,
            turned=dataset.turned,
            corner=dataset.corner,
            dated=dataset.seconds is not None,
            routers=dataset.routers,
            step=float(np.median(np.diff(seconds))) if seconds is not None and is_dated(seconds) else None,
        )

    def rows_of(self) -> list[NDArray[np.int64]]:
        """Each agent's rows, in order."""
        order = np.argsort(self.owners, kind="stable")
        return np.split(order, np.searchsorted(self.owners[order], np.arange(1, len(self.network.names))))

    def to_json(self) -> dict[str, Any]:
        positions = self.network.positions
        return {
            "format": FORMAT,
            "problem": self.problem,
            "agents": self.network.names,
            "neighbours": self.network.neighbours,
            "receivers": self.network.receivers,
            "positions": None if positions is None else positions.tolist(),
            "owners": self.owners.tolist(),
            "rows": self.row_labels,
            "columns": self.column_labels,
            "flows": self.flow_labels,
            "row_scale": None if self.row_scale is None else self.row_scale.tolist(),
            "notes": self.notes,
            "warnings": self.warnings,
            "preparation": self.preparation and self.preparation.to_json(),
            "turned": self.turned,
            "corner": self.corner,
            "dated": self.dated,
            "routers": self.routers,
            "step": self.step,
        }

    @classmethod
    def from_json(cls, raw: dict[str, Any]) -> Self:
        positions, scale = (
            None if raw[key] is None else np.array(raw[key], float) for key in ("positions", "row_scale")
        )
        receivers = receivers_from(raw.get("receivers"))
        network = Network(tuple(raw["agents"]), tuple(map(tuple, raw["neighbours"])), positions, receivers)
        rows, columns, flows, notes, warnings = (
            tuple(raw[key]) for key in ("rows", "columns", "flows", "notes", "warnings")
        )
        first = raw["problem"], network, np.array(raw["owners"], np.int64), rows, columns, flows, scale, notes, warnings
        preparation = Preparation.from_json(raw["preparation"]) if raw.get("preparation") else None
        return cls(
            *first,
            preparation,
            bool(raw.get("turned")),
            raw.get("corner"),
            bool(raw.get("dated")),
            tuple(raw.get("routers", ())),
            raw.get("step"),
        )
