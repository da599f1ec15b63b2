"""The indexes of the frames that were given, for the frames that are returned."""

from dataclasses import dataclass
from typing import Any

from scenarios.dataset import Dataset


@dataclass(frozen=True)
class Axes:
    """pandas indexes. Where one is None, the run's labels serve, which are text."""

    row: Any = None
    flow: Any = None
    time: Any = None

    @classmethod
    def of(cls, dataset: Dataset, observations: Any, routing: Any, as_flows: bool) -> "Axes":
        row = flow = time = None
        if hasattr(routing, "columns") and not as_flows and len(routing.columns) == len(dataset.flow_labels):
            flow = routing.columns
        if hasattr(observations, "to_frame"):
            observations = observations.to_frame()
        if hasattr(observations, "columns"):
            series, times = observations.axes[::-1] if dataset.turned else observations.axes
            labels = dataset.flow_labels if as_flows else dataset.row_labels
            # A long frame, or one with labels in a column, has another shape than its table.
            if (len(series), len(times)) == (len(labels), len(dataset.column_labels)):
                row, time = None if as_flows else series, times
                flow = series if as_flows or dataset.problem == "rpca" else flow
        return cls(row, flow, time)
