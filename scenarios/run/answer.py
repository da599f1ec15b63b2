"""The agents' answer in the input's units: its facts for the summary, answer.json, and its arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from agents.model.findings import Answer, FillReport, Findings, Incident
from broker.port import Body
from scenarios.dataset import Array
from scenarios.run.telemetry import unpacked
from scenarios.store.folder import Record
from scenarios.store.outline import Outline

FILL_ERRORS = ("fills", "X", "interpolation", "row means")


@dataclass(frozen=True)
class Answered:
    facts: Record = field(default_factory=dict)
    incidents: list[Record] | None = None
    arrays: dict[str, Array] = field(default_factory=dict)


def answered(outline: Outline, results: Mapping[int, Body]) -> Answered:
    parts = {n: unpacked(Answer, result["answer"]) for n, result in results.items() if result.get("answer")}
    for part in parts.values():
        if part.findings is not None:
            return _incidents(outline, part.findings)
        if part.fills is not None:
            return _fills(outline, part.fills, parts)
    return Answered()


def _incidents(outline: Outline, findings: Findings) -> Answered:
    facts = {
        "incidents": len(findings.incidents),
        "threshold": findings.threshold,
        "bursty": findings.bursty,
        "usual": "factors" if findings.by_factor else "rows",
    }
    arrays = {"slot_scores": findings.slot_scores, "cell_scores": findings.cell_scores}
    return Answered(facts, [_record(outline, incident) for incident in findings.incidents], arrays)


def _record(outline: Outline, incident: Incident) -> Record:
    scale, record = outline.units.scale, dict(vars(incident))
    if outline.problem == "rpca":
        record["size"] *= scale[incident.flow]
    elif incident.kind in ("stuck", "outage"):
        record["size"] *= scale[incident.row]
    record["excerpt"] = None if incident.excerpt is None else (incident.excerpt * scale[incident.row]).tolist()
    return record


def _fills(outline: Outline, report: FillReport, parts: Mapping[int, Answer]) -> Answered:
    filled = np.full((len(outline.row_labels), len(outline.column_labels)), np.nan)
    for n, rows in enumerate(outline.rows_of()):
        if n in parts:
            filled[rows] = parts[n].filled
    facts = {
        "held_out": report.held_out,
        "errors": dict(zip(FILL_ERRORS, report.errors, strict=True)),
        "shares": dict(zip(report.candidates, report.shares, strict=True)),
    }
    return Answered(facts, None, {"filled": outline.units.rows(filled)})
