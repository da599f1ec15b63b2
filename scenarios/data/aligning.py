"""Lining the observations up with the routing matrix: by label where both have labels, otherwise by position."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from readers.table import Table
from scenarios.data.common import Remarks, listing
from scenarios.errors import InputError

_FLOWS_ADVICE = (
    'If the observations are flows, set data.rows = "flows" to compute the link loads from them. '
    "If the routing matrix has a row per flow, transpose it"
)


def align_links(observations: Table, routing: Table, problem: str, remarks: Remarks) -> tuple[Table, Table]:
    """Both tables with the same rows in the observations' order."""
    observations = _oriented(observations, routing, remarks)
    advice = ""
    if problem == "anomalies" and _could_be_rows(observations, routing.transposed()):
        advice = _FLOWS_ADVICE
    elif _could_be_rows(observations, routing.transposed()):
        advice = "If the routing matrix has a column per observation, transpose it"
    return _matched(observations, routing, "rows", advice)


def align_flows(observations: Table, routing: Table, remarks: Remarks) -> tuple[Table, Table]:
    """The observations with a row for each of the routing matrix's columns, in the same order."""
    by_flow = routing.transposed()
    observations = _oriented(observations, by_flow, remarks)
    advice = 'With data.rows = "flows" the observations have a row per flow; for link loads, remove that key'
    observations, by_flow = _matched(observations, by_flow, "columns", advice)
    return observations, by_flow.transposed()


def are_flows(observations: Table, routing: Table) -> bool:
    """Whether they fit the routing matrix's columns only. A tall one may instead have been saved transposed."""
    links, flows = routing.values.shape
    return (
        links < flows
        and _could_be_rows(observations, routing.transposed())
        and not _could_be_rows(observations, routing)
    )


def turned(observations: Table, reason: str, remarks: Remarks) -> Table:
    remarks.notes.append(f"observations: time runs down the rows, since {reason}")
    return observations.transposed()


def _fits(observations: Table, routing: Table) -> int:
    """How strongly the rows of the two seem to be the same things."""
    if observations.row_labels and routing.row_labels:
        return 2 * bool(set(observations.row_labels) & set(routing.row_labels))
    return int(observations.values.shape[0] == routing.values.shape[0])


def _could_be_rows(observations: Table, routing: Table) -> bool:
    either_way = [observations] if observations.time_axis_known else [observations, observations.transposed()]
    return any(_fits(table, routing) for table in either_way)


def _oriented(observations: Table, routing: Table, remarks: Remarks) -> Table:
    if not observations.time_axis_known and _fits(observations.transposed(), routing) > _fits(observations, routing):
        return turned(observations, "the columns match the routing matrix", remarks)
    return observations


def _matched(observations: Table, routing: Table, axis: str, advice: str) -> tuple[Table, Table]:
    ours, theirs = observations.row_labels, routing.row_labels
    if ours and theirs and ours != theirs:
        order = _order(ours, theirs, axis, advice)
        return observations, replace(routing, values=routing.values[order], row_labels=ours)
    (rows, columns), count = observations.values.shape, routing.values.shape[0]
    if rows != count:
        shape = routing.values.shape if axis == "rows" else routing.values.shape[::-1]
        raise InputError(
            f"the observations are {rows} x {columns} and the routing matrix is {shape[0]} x {shape[1]}, but each of "
            f"its {count} {axis} needs one row of observations. {advice or 'Check the files, and data.time_axis'}"
        )
    return replace(observations, row_labels=ours or theirs), replace(routing, row_labels=ours or theirs)


def _order(ours: Sequence[str], theirs: Sequence[str], axis: str, advice: str) -> np.ndarray:
    for whose, labels in (("the observations' rows", ours), (f"the routing matrix's {axis}", theirs)):
        if repeated := [label for label, count in Counter(labels).items() if count > 1]:
            raise InputError(f"{whose} cannot be matched by label, since these repeat: {listing(repeated)}")
    place, wanted = {label: row for row, label in enumerate(theirs)}, set(ours)
    unmatched = {
        "the observations": [label for label in ours if label not in place],
        "the routing matrix": [label for label in theirs if label not in wanted],
    }
    if any(unmatched.values()):
        sides = "; ".join(f"only in {side}: {listing(labels)}" for side, labels in unmatched.items() if labels)
        raise InputError(
            f"the observations' rows and the routing matrix's {axis} have different labels ({sides}). "
            f"{advice or 'Give them the same labels'}"
        )
    return np.array([place[label] for label in ours])
