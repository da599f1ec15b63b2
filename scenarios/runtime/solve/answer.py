"""The agents' answer in the input's units: its facts for the summary, answer.json, and its arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from agents.model.findings import Answer, FillReport, Findings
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
            return _found(outline, part.findings, [parts[n] for n in sorted(parts)])
        if part.fills is not None:
            return _fills(outline, part.fills, parts)
    return Answered()


def unjudged_warnings(labels: Sequence[str]) -> list[str]:
    words = "these series have too few readings to say what is usual, so no incident is looked for in them"
    return [f"{words}: {listing(labels)}"] if labels else []


def _found(outline: Outline, findings: Findings, parts: Sequence[Answer]) -> Answered:
    """In a private run every part has findings, with its own incidents. Otherwise the root's have them all."""
    lists = [part.findings for part in parts if part.findings is not None]
    ranked = sorted(
        (one for each in lists for one in each.incidents), key=lambda one: (-one.score, one.flow, one.start)
    )
    facts = {
        "episodes": len(findings.episodes),
        "incidents": len(ranked),
        "threshold": findings.threshold,
        "bursty": findings.bursty,
        "usual": "rows",
    }
    incidents = {one: {**vars(one), "excerpt_start": 0, "excerpt": None} for one in ranked}
    scores = np.zeros((len(outline.flow_labels), len(outline.column_labels)), np.float32)
    for details, listed in ((part.details, (part.findings or findings).incidents) for part in parts if part.details):
        scores[details.flows] = details.cell_scores
        for excerpt in (each for each in details.excerpts if 0 <= each.incident < len(listed)):
            record = incidents[listed[excerpt.incident]]
            shown = {"excerpt": excerpt.readings - (excerpt.low + excerpt.high) / 2, **vars(excerpt)}
            record |= {key: shown[key].tolist() for key in ("excerpt", "readings", "low", "high")}
            record["excerpt_start"] = excerpt.start
    records = {"episodes": [dict(vars(episode)) for episode in findings.episodes], "incidents": [*incidents.values()]}
    unjudged = sorted(row for each in lists for row in each.unjudged)
    warnings = unjudged_warnings([outline.row_labels[row] for row in unjudged])
    return Answered(facts, records, {"slot_scores": findings.slot_scores, "cell_scores": scores}, warnings)


def _fills(outline: Outline, report: FillReport, parts: Mapping[int, Answer]) -> Answered:
    filled = np.full((len(outline.row_labels), len(outline.column_labels)), np.nan)
    for n, rows in enumerate(outline.rows_of()):
        if n in parts and parts[n].filled is not None:
            filled[rows] = parts[n].filled
    facts = {
        "held_out": report.held_out,
        "errors": dict(zip(FILL_ERRORS, report.errors, strict=True)),
        "shares": dict(zip(report.candidates, report.shares, strict=True)),
    }
    return Answered(facts, None, {"filled": outline.units.rows(filled)})
