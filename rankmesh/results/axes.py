"""The indexes of the frames that were given, for the frames that are returned."""

from dataclasses import dataclass
from typing import Any

from readers.tables.frames import spellings_of
from readers.times.clock_changes import on_the_clock
from scenarios.dataset import Dataset

_MAX_CLOCKS = 10
"""A year, month, day, hour, minute and second, and a few other clocks."""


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
            same_shape = (len(series), len(times)) == (len(labels), len(dataset.column_labels))
            if not same_shape:
                # A second clock may have been left out. A long frame, or one with labels in a column, matches nowhere.
                wide = len(series) <= len(labels) + _MAX_CLOCKS
                series = _picked(series, labels) if wide else None
            times = None if series is None else _times(times, dataset.column_labels, same_shape)
            if same_shape or times is not None:
                row, time = None if as_flows else series, times
                flow = series if as_flows or dataset.problem == "rpca" else flow
        return cls(row, flow, time)


def _picked(index: Any, labels: tuple[str, ...]) -> Any:
    """The entries of the index that have these labels, in their order. None if it lacks one."""
    for spelled in spellings_of(index):
        position = {label: i for i, label in enumerate(spelled)}
        if all(label in position for label in labels):
            return index if spelled == labels else index[[position[label] for label in labels]]
    return None


def _times(index: Any, labels: tuple[str, ...], same_shape: bool) -> Any:
    """Reading may have sorted the times, or moved them to a grid."""
    if (picked := _picked(index, labels)) is not None:
        return picked
    if index.dtype.kind == "M":
        import pandas

        times = pandas.DatetimeIndex([on_the_clock(label).removesuffix("Z") for label in labels], name=index.name)
        return times if index.tz is None else times.tz_localize("UTC").tz_convert(index.tz)
    return index if same_shape and not spellings_of(index) else None
