"""The episodes and incidents that the agents found, and each slot's score, with their labels."""

import re
from collections.abc import Iterator, Sequence
from itertools import accumulate
from math import nan
from typing import TYPE_CHECKING, Any

from agents.model.findings import IDLE_KINDS
from rankmesh.results.stored import Stored
from rankmesh.results.tables import labels_or
from scenarios.errors import InputError
from scenarios.store.folder import Record

if TYPE_CHECKING:
    from pandas import DataFrame, Series

INCIDENT_COLUMNS = ("rank", "flow", "start", "peak", "end", "size", "score", "kind", "slots", "row", "alternatives")
"""Each file has `episode` too, as its last."""
EPISODE_COLUMNS = (
    *("rank", "id", "start", "peak", "end", "scope", "where", "score"),
    *("slots", "minutes", "incidents", "series", "first", "kind", "size"),
)
_ELSEWHERE = {"scope": "elsewhere", "where": "", "first": "", "incidents": 0, "series": 0, "kind": "", "size": nan}
"""An episode of a private run, all of whose incidents are other agents'."""
_FEW = 3
_LONGEST = 40
"""So many labels are named, in so many characters."""
_TIMES = ("start", "peak", "end")


def incident_records(result: Stored, labels: Sequence[Sequence[Any]]) -> Iterator[Record]:
    """By the columns of incidents.csv. `labels` are those of the flows, the rows and the times."""
    flows, rows, times = labels
    for rank, one in enumerate(result.incident_records or (), 1):
        yield {
            **{key: one[key] for key in ("size", "score", "kind", "episode")},
            **{key: times[one[key]] for key in _TIMES},
            **{"rank": rank, "flow": flows[one["flow"]], "row": rows[one["row"]]},
            "slots": one["end"] + 1 - one["start"],
            **cause_of(one, rows, result.outline.routers if result.outline else ()),
            "alternatives": tuple(flows[other] for other in one["alternatives"]),
        }


def episode_records(result: Stored, labels: Sequence[Sequence[Any]]) -> Iterator[Record]:
    """By the columns of episodes.csv, and with the `members` by rank."""
    members: dict[int, list[Record]] = {}
    for incident in incident_records(result, labels):
        members.setdefault(incident["episode"], []).append(incident)
    for rank, one in enumerate(result.episode_records or (), 1):
        own = members.get(one["id"], [])
        yield {
            **{"rank": rank, "id": one["id"], "score": one["score"]},
            **length_of(one["end"] + 1 - one["start"], result.outline.step if result.outline else None),
            **{key: labels[2][one[key]] for key in _TIMES},
            **(what_moved(own, result.summary["problem"] == "anomalies") if own else _ELSEWHERE),
            "members": own,
            "alternatives": own[0]["alternatives"] if own else (),
        }


def length_of(slots: int, step: float | None) -> Record:
    return {"slots": slots, "minutes": step and round(slots * step / 60, 3)}


def cause_of(incident: Record, rows: Sequence[Any], routers: Sequence[str]) -> Record:
    """Nothing for a single flow or series."""
    if (scope := incident.get("scope", "flow")) == "flow":
        return {}
    where = rows[incident["row"]] if scope == "link" else routers[incident["router"]]
    return {"cause": {"scope": scope, "where": where, "size": float(incident["total"])}}


def what_moved(incidents: Sequence[Record], routed: bool) -> Record:
    """What an episode's labelled incidents, the likeliest culprit first, say of it."""
    names = [
        ("link", one["row"]) if routed and one["kind"] in IDLE_KINDS else ("flow" if routed else "series", one["flow"])
        for one in incidents
    ]
    (scope, first), *others = dict.fromkeys(names)
    where = _shared([str(first), *(str(name) for _, name in others)]) if others else first
    moved = {"scope": "several" if others else scope, "where": where, "first": first}
    moved |= {
        "incidents": len(incidents),
        "series": 1 + len(others),
        **{key: incidents[0][key] for key in ("kind", "size")},
    }
    if not (wide := [one for one in incidents if "cause" in one]):
        return moved
    # An outage outweighs any flood that its first slot looked like, and a router its links.
    lead = min(wide, key=lambda one: (one["cause"]["scope"] != "router", one["cause"]["scope"] != "link"))
    lost = {str(one["row"]): one["cause"]["size"] for one in wide if one["kind"] == "outage"}
    moved = {**moved, **lead["cause"], "kind": lead["kind"]}
    if moved["scope"] == "link":  # A parallel link's label is its ends, and then its interface.
        ends = str(lead["row"]).partition(" ")[0]
        lost = {row: size for row, size in lost.items() if {*row.partition(" ")[0].split("-")} == {*ends.split("-")}}
        if len(parallel := [row for row in lost if row.partition(" ")[0] == ends]) > 1:
            moved["where"] = _shared(parallel)
    return moved | {"size": sum(lost.values()) or moved["size"]}


def _shared(labels: Sequence[str]) -> str:
    """The words that all the labels have, or what they all have before a last dot, or else the first few labels."""
    first, *others = (re.findall(r"[^\s,;{}]+", label) for label in labels)
    if shared := [word for word in first if all(word in words for words in others)]:
        return " ".join(shared)
    stem = labels[0].rpartition(".")[0]
    if stem and all(label.startswith(f"{stem}.") for label in labels):
        return f"{stem}.*"
    few = max(sum(length <= _LONGEST for length in accumulate(map(len, labels[:_FEW]))), 1)
    return ", ".join(labels[:few]) + f" and {len(labels) - few:,} more" * (len(labels) > few)


def own_labels(result: Stored) -> list[Sequence[str]]:
    outline = result.outline
    return [(), (), ()] if outline is None else [outline.flow_labels, outline.row_labels, outline.column_labels]


def _frame_labels(result: Stored, what: str) -> list[Sequence[Any]]:
    """Those of the frames that were given, if any were."""
    if result.outline is None or result.incident_records is None:
        raise InputError(_none(result, what))
    axes = result.axes.flow, result.axes.row, result.axes.time
    return [list(labels_or(given, tuple(own))) for given, own in zip(axes, own_labels(result), strict=True)]


def _frame(records: Iterator[Record], columns: Sequence[str]) -> "DataFrame":
    from pandas import DataFrame

    rows = ([record[column] for column in columns] for record in records)
    return DataFrame(rows, columns=columns).astype({"size": float, "score": float}).set_index("rank")


def incident_frame(result: Stored) -> "DataFrame":
    return _frame(incident_records(result, _frame_labels(result, "incidents")), (*INCIDENT_COLUMNS, "episode"))


def episode_frame(result: Stored) -> "DataFrame":
    return _frame(episode_records(result, _frame_labels(result, "episodes")), EPISODE_COLUMNS)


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
