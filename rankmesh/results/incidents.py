"""The incidents that the agents found, and each slot's score, with their labels."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from rankmesh.results.stored import Stored
from rankmesh.results.tables import labels_or
from scenarios.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame, Series

INCIDENT_COLUMNS = ("rank", "flow", "start", "peak", "end", "size", "score", "kind", "slots", "row", "alternatives")


def incident_rows(
    result: Stored, flows: Sequence[Any], rows: Sequence[Any], times: Sequence[Any]
) -> Iterator[tuple[Any, ...]]:
    for rank, one in enumerate(result.incident_records or (), 1):
        when = (times[one[key]] for key in ("start", "peak", "end"))
        details = one["size"], one["score"], one["kind"], one["end"] - one["start"] + 1, rows[one["row"]]
        yield rank, flows[one["flow"]], *when, *details, tuple(flows[other] for other in one["alternatives"])


def incident_frame(result: Stored) -> "DataFrame":
    from pandas import DataFrame

    outline, axes = result.outline, result.axes
    if outline is None or result.incident_records is None:
        raise InputError(_none(result, "incidents"))
    pairs = (axes.flow, outline.flow_labels), (axes.row, outline.row_labels), (axes.time, outline.column_labels)
    rows = incident_rows(result, *(list(labels_or(*pair)) for pair in pairs))
    return DataFrame(rows, columns=INCIDENT_COLUMNS).astype({"size": float, "score": float}).set_index("rank")


def score_series(result: Stored) -> "Series":
    from pandas import Series

    if result.outline is None or "slot_scores" not in result.arrays:
        raise InputError(_none(result, "scores"))
    return Series(result.arrays["slot_scores"], labels_or(result.axes.time, result.outline.column_labels), name="score")


def _none(result: Stored, what: str) -> str:
    return (
        f"this run ({result.summary['problem']}, {result.status}) has no {what}. "
        "They come from a finished run of anomalies or rpca, unless answer.incidents is false"
    )
