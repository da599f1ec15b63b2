"""The agents' answer in the input's units: its facts for the summary, answer.json, and its arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from agents.model.findings import Answer, Details, FillReport, Findings
from broker.port import Body
from scenarios.data.common import listing
from scenarios.dataset import Array
from scenarios.runtime.solve.telemetry import unpacked
from scenarios.store.folder import Record
from scenarios.store.outline import Outline

FILL_ERRORS = ("fills", "X", "interpolation", "row means")


@dataclass(frozen=True)
class Answered:
    facts: Record = field(default_factory=dict)
    lists: dict[str, list[Record]] | None = None
    """The episodes and the incidents, as in answer.json."""
    arrays: dict[str, Array] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def answered(outline: Outline, results: Mapping[int, Body]) -> Answered:
    parts = {n: unpacked(Answer, result["answer"]) for n, result in results.items() if result.get("answer")}
    for part in parts.values():
        if part.findings is not None:
            return _found(outline, part.findings, [each.details for each in parts.values() if each.details])
        if part.fills is not None:
            return _fills(outline, part.fills, parts)
    return Answered()


def unjudged_warnings(labels: Sequence[str]) -> list[str]:
    words = "these series have too few readings to say what is usual, so no incident is looked for in them"
    return [f"{words}: {listing(labels)}"] if labels else []


def _found(outline: Outline, findings: Findings, details: Sequence[Details]) -> Answered:
    facts = {
        "episodes": len(findings.episodes),
        "incidents": len(findings.incidents),
        "threshold": findings.threshold,
        "bursty": findings.bursty,
        "usual": "rows",
    }
    incidents = [{**vars(one), "excerpt_start": 0, "excerpt": None} for one in findings.incidents]
    scores = np.zeros((len(outline.flow_labels), len(outline.column_labels)), np.float32)
    for part in details:
        scores[part.flows] = part.cell_scores
        for excerpt in (each for each in part.excerpts if 0 <= each.incident < len(incidents)):
            shown = {"excerpt": excerpt.readings - (excerpt.low + excerpt.high) / 2, **vars(excerpt)}
            incidents[excerpt.incident] |= {key: shown[key].tolist() for key in ("excerpt", "readings", "low", "high")}
            incidents[excerpt.incident]["excerpt_start"] = excerpt.start
    lists = {"episodes": [dict(vars(episode)) for episode in findings.episodes], "incidents": incidents}
    warnings = unjudged_warnings([outline.row_labels[row] for row in findings.unjudged])
    return Answered(facts, lists, {"slot_scores": findings.slot_scores, "cell_scores": scores}, warnings)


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
