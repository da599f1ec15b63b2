"""Parts of an estimate with their labels, lying as the input did."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from agents.series.robust import interpolated, with_gaps
from rankmesh.results.anomalies import Anomaly
from rankmesh.results.axes import Axes
from rankmesh.results.stored import Stored
from scenarios.dataset import Array
from scenarios.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

ANOMALY_COLUMNS = ("rank", "flow", "time", "size", "score", "ambiguous", "least_size", "alternatives")
TABLE_FILES = {
    "anomalies": "cleaned.csv",
    "rpca": "cleaned.csv",
    "completion": "completed.csv",
    "lasso": "coefficients.csv",
}


@dataclass(frozen=True)
class Table:
    values: Array
    """One column per time."""
    kind: Literal["row", "flow"]
    labels: tuple[str, ...]
    times: tuple[str, ...]
    turned: bool

    def frame(self, axes: Axes) -> "DataFrame":
        from pandas import DataFrame

        index, columns = labels_or(getattr(axes, self.kind), self.labels), labels_or(axes.time, self.times)
        frame = DataFrame(self.values, index, columns, copy=True)
        return frame.T if self.turned else frame


def labels_or(index: Any, labels: tuple[str, ...]) -> Any:
    return list(labels) if index is None else index


def part_table(result: Stored, part: str) -> Table | None:
    if part not in ("X", "A"):
        raise InputError(f'a part is "X" or "A", not {part!r}')
    values, outline = getattr(result, part), result.outline
    if values is None or outline is None:
        return None
    turned = outline.turned if result.dataset is None else result.dataset.turned
    if part == "X":
        return Table(values, "row", outline.row_labels, outline.column_labels, turned)
    return Table(values, "flow", outline.flow_labels, outline.column_labels, turned)


def main_table(result: Stored) -> Table | None:
    """A for `lasso`, the given readings with their fills for `completion`, and otherwise X."""
    problem = result.summary["problem"]
    table = part_table(result, "A" if problem == "lasso" else "X")
    if table is None or problem == "lasso":
        return table
    values = _within_limits(result, result.arrays.get("filled", table.values).copy())
    if problem == "completion" and result.dataset is not None:
        Y = with_gaps(result.dataset.Y)
        values = np.where(np.isnan(Y), values, Y)
    return replace(table, values=values)


def _within_limits(result: Stored, values: Array) -> Array:
    """Nothing is invented: no series without a reading, no slot out of line with its neighbours, no negative count."""
    outline = result.outline
    if (
        outline is None
        or outline.preparation is None
        or (result.scenario and result.scenario.step("limit_fills") is False)
    ):
        return values
    choices = outline.preparation.choices
    if choices.empty_slots and "filled" not in result.arrays:
        values[:, choices.empty_slots] = np.nan
        values = interpolated(values)
    if choices.nonnegative and outline.problem == "completion":
        values = np.maximum(values, 0)
    values[sorted(outline.preparation.empty_rows)] = np.nan
    return values


def anomaly_frame(result: Stored, ranked: list[Anomaly]) -> "DataFrame":
    from pandas import DataFrame

    if result.outline is None or result.A is None or result.summary["problem"] == "lasso":
        raise InputError(f"this run ({result.summary['problem']}, {result.status}) has no anomalies")
    flows = list(labels_or(result.axes.flow, result.outline.flow_labels))
    times = list(labels_or(result.axes.time, result.outline.column_labels))
    rows = [
        (
            *(rank, flows[entry.flow], times[entry.time], entry.size, entry.score, entry.ambiguous, entry.least_size),
            tuple(flows[other] for other in entry.alternatives),
        )
        for rank, entry in enumerate(ranked, 1)
    ]
    types = {"size": float, "score": float, "ambiguous": "boolean", "least_size": float}
    return DataFrame(rows, columns=ANOMALY_COLUMNS).astype(types).set_index("rank")
