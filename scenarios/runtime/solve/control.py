"""What a coordinator and its workers say to each other, and the checks that each makes before believing it.

    worker       claim ...    pulse ...    pulse + tally    pulse + final tally
    coordinator        wait ...    start ...    start + checkpoint    stop       bye

Whatever matters is repeated until it has had its effect, so either side may start first, a worker may be killed and
started again, and the broker may restart. Only samples for the trace are sent once.
"""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from agents.model.findings import Answer
from agents.model.problem import Choices
from agents.notes import RowsPrepared, TablePrepared
from broker.port import Body
from scenarios.runtime.solve.answer import FILL_ERRORS
from scenarios.runtime.solve.session import Tally
from scenarios.runtime.solve.telemetry import unpacked
from scenarios.store.outline import Outline

PROTOCOL = 5
"""Raise it with any change to what agents say to each other, or to what is said here. The first had no number."""

Count = Annotated[int, Field(ge=0, lt=2**63)]
Seconds = Annotated[float, Field(ge=0, le=1e9)]
Pair = Annotated[list[Count], Field(min_length=2, max_length=2)]


class _Checked(BaseModel):
    model_config = ConfigDict(strict=True)


def different_releases(agent: str, worker: int, coordinator: int) -> str:
    """Both sides show this, given their protocols."""
    return (
        f"the worker of agent {agent} runs {'an older' if worker < coordinator else 'a newer'} release of rankmesh "
        f"than the coordinator (protocol {worker} against {coordinator}). Install the same release on every host; "
        "the shards can stay as they are"
    )


class Order(_Checked):
    protocol: Count = 1
    order: Literal["wait", "start", "stop", "bye"]
    time: Seconds
    workers: dict[str, Count]
    """Those admitted, each with the number of its events that have arrived."""
    founders: list[str] = []
    """Those that were there at the start. The agents of any other are rejoining."""
    refused: list[str] = []
    checkpoint: Count = 0
    status: str = ""
    reason: str | None = None
    concluded: bool = False
    verdict: Body = {}
    epochs: list[Annotated[list[Count], Field(min_length=3, max_length=3)]] = []
    sides: list[list[Count]] = []
    """For the workers of a private run, which write their own results: the verdict, each agent that it covers with the
    epoch of its result, and the sides of a partition."""


class Claim(_Checked):
    """Sent on each hosted agent's own topic, so that an access list decides whom a worker may speak for."""

    worker: Annotated[str, Field(max_length=64)]
    hosts: Annotated[int, Field(ge=1)]
    protocol: Count = 1


class Pulse(_Checked):
    worker: str
    steps: Count
    alive: list[Count]
    awaited: list[Pair]
    notes: list[Body]
    failure: str | None = None
    tally: Body | None = None
    checkpoint: Count = 0
    final: bool = False


class _Verdict(_Checked):
    status: Literal["converged", "converged_partial", "max_rounds", "rank_too_low", "diverged", "partitioned", "failed"]
    left: list[Count]
    objective: float | None = None
    lower_bound: float | None = None
    spectral_ratio: float | None = None
    lambda_nuclear: float | None = None
    lambda_l1: float | None = None


class _Note(_Checked):
    event: str
    agent: Count
    epoch: Pair
    time: Seconds
    traffic: Annotated[list[Count], Field(min_length=3, max_length=3)]
    sent: list[Count] = []
    busiest_link: Count = 0
    skipped: Count = 0
    extra_steps: Count = 0
    round: Count = 0
    squared_residual: float = 0.0
    lambda_nuclear: float = 0.0
    lambda_l1: float = 0.0
    lower_bound: float | None = None
    neighbour: Count = 0
    members: list[Count] | None = None
    awaited: list[Count] = []
    verdict: _Verdict | None = None


class _Memory(_Checked):
    rounds: Count
    random_starts: Count = 0
    agreement: dict[str, float | None] | None
    iterate: Body | None
    choices: Body | None = None
    level: Annotated[float, Field(ge=1)] | None = None
    skipped: Count = 0
    extra_steps: Count = 0


class _Counts(_Checked):
    totals: list[Count]
    by_reason: list[dict[str, Count]]
    links: list[Annotated[list[Count], Field(min_length=4, max_length=4)]]


MALFORMED = (ValueError, TypeError, LookupError, AttributeError)
"""What the checks below raise. pydantic's error is a ValueError."""


def _require(condition: Any) -> None:
    if not condition:
        raise ValueError("malformed telemetry")


class Inspector:
    """Checks telemetry against the shape of the run, so that nothing is kept that would break the run's end."""

    def __init__(self, outline: Outline) -> None:
        self._rows = [len(rows) for rows in outline.rows_of()]
        self._columns, self._flows = len(outline.column_labels), len(outline.flow_labels)

    def pulse(self, pulse: Pulse, hosted: set[int]) -> None:
        _require(hosted.issuperset(pulse.alive) and all(max(pair) < len(self._rows) for pair in pulse.awaited))

    def note(self, note: Body, hosted: set[int]) -> None:
        seen = _Note.model_validate(note)
        _require(seen.agent in hosted and max([seen.neighbour, *seen.awaited, *(seen.members or ())]) < len(self._rows))
        if seen.event == "sample":
            _require({"round", "squared_residual"} <= note.keys())
            self._iterate(note, seen.agent)
        elif seen.event == "result" and note["iterate"] is not None:
            self._iterate(note["iterate"], seen.agent)
        elif seen.event == "rows_prepared":
            self._rows_prepared(unpacked(RowsPrepared, note["content"]), self._rows[seen.agent])
        elif seen.event == "table_prepared":
            self._choices(unpacked(TablePrepared, note["content"]).choices)
        if "copy" in note:
            self._iterate(note["copy"], seen.agent)
        if note.get("answer"):
            self._answer(unpacked(Answer, note["answer"]), self._rows[seen.agent])
        if "verdict" in note:
            _require(seen.verdict and seen.members)

    def tally(self, state: Body, hosted: set[int]) -> Tally:
        tally = Tally.from_state(state)
        tally.reconnects, traffic = state["reconnects"], tally.traffic
        totals = [traffic.messages, traffic.bytes_published, traffic.bytes_delivered, traffic.lost, traffic.duplicated]
        links = [[*ends, *counts] for ends, counts in traffic.links.items()]
        _Counts(totals=[*totals, tally.reconnects], by_reason=[tally.counts, traffic.dropped], links=links)
        _require(all(max(ends) < len(self._rows) for ends in traffic.links))
        for agent, memory in tally.memories.items():
            _require(type(agent) is int and agent in hosted)
            if (iterate := _Memory.model_validate(memory).iterate) is not None:
                self._iterate(iterate, agent)
        return tally

    def _rows_prepared(self, note: RowsPrepared, rows: int) -> None:
        _require(note.offset.shape == note.scale.shape == note.empty.shape == (rows,))
        _require(note.clipped.shape == (*note.excess.shape, 2))
        _require(np.all((note.clipped >= 0) & (note.clipped < [rows, self._columns])))

    def _choices(self, choices: Choices) -> None:
        by_flow = choices.feature_means, choices.feature_weights
        _require(all(values is None or values.shape == (self._flows,) for values in by_flow))
        _require(choices.target_means is None or choices.target_means.shape == (self._columns,))
        _require(all(0 <= slot < self._columns for slot in choices.empty_slots))

    def _answer(self, answer: Answer, rows: int) -> None:
        _require(answer.filled is None or answer.filled.shape == (rows, self._columns))
        if (fills := answer.fills) is not None:
            _require(len(fills.errors) == len(FILL_ERRORS) and len(fills.shares) == len(fills.candidates))
        if (findings := answer.findings) is not None:
            _require(findings.slot_scores.shape == (self._columns,))
            _require(np.isin(findings.unjudged, range(sum(self._rows))).all())
            _require({one.id for one in findings.episodes} >= {one.episode for one in findings.incidents})
            _require(all(0 <= one.start <= one.peak <= one.end < self._columns for one in findings.episodes))
            for one in findings.incidents:
                _require(all(0 <= flow < self._flows for flow in (one.flow, *one.alternatives)))
                _require(0 <= one.start <= one.peak <= one.end < self._columns and 0 <= one.row < sum(self._rows))
        if (details := answer.details) is not None:
            _require(details.cell_scores.shape == (*details.flows.shape, self._columns))
            _require(np.isin(details.flows, range(self._flows)).all())
            for part in details.excerpts:
                _require(part.readings.shape == part.low.shape == part.high.shape == (len(part.readings),))
                _require(0 <= part.start <= self._columns - len(part.readings))

    def _iterate(self, part: Body, agent: int) -> None:
        L, Q, flows, A = part["L"], part["Q"], part["flows"], part["A"]
        _require(L.ndim == 2 and len(L) == self._rows[agent] and L.dtype.kind == "f")
        _require(Q is None or (Q.shape == (self._columns, L.shape[1]) and Q.dtype.kind == "f"))
        _require(flows.ndim == 1 and flows.dtype.kind in "iu" and np.all((flows >= 0) & (flows < self._flows)))
        _require(A.shape == (len(flows), self._columns) and A.dtype.kind == "f")
