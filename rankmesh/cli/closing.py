"""The few lines that end a run."""

import shlex
from collections.abc import Sequence

from rankmesh.results.exports import MOST_CELLS, table_cells
from rankmesh.results.result import Result
from rankmesh.results.tables import TABLE_FILES
from rankmesh.text import aligned, byte_size, counted
from scenarios.store import folder as files

SHOWN = 5


def outcome_lines(result: Result) -> list[str]:
    """The status and its reason, what the run cost, and what it found. They need only the summary."""
    summary = result.summary
    lines = [f"{result.status}: {result.reason}"]
    if summary["method"] is not None:
        lines.append(
            f"  {summary['problem']} by {summary['method']} over {summary['transport']}: "
            f"{counted(summary['agents'], 'agent')}, {counted(summary['rounds'], 'round')}, "
            f"{summary['wall_seconds']:.1f} s, {counted(summary['messages'], 'message')}, "
            f"{byte_size(summary['bytes_published'])}"
        )
    has_X = summary["problem"] != "lasso"
    for facts in (
        [
            ("objective {:.7g}", summary["objective"]),
            ("duality gap {:.1e}", summary["duality_gap"]),
            ("rank {}", summary["rank"] if has_X else None),
            ("non-zeros in A {:,}", summary["nonzeros"]),
        ],
        [("lambda_nuclear {:.4g}", summary["lambda_nuclear"]), ("lambda_l1 {:.4g}", summary["lambda_l1"])],
        [
            ("X is {:.2%} from the planted one", summary["error_X"]),
            ("A is {:.2%} from the planted one", summary["error_A"]),
        ],
    ):
        if known := [pattern.format(value) for pattern, value in facts if value is not None]:
            lines.append("  " + ", ".join(known))
    return lines


def finding_lines(result: Result) -> list[str]:
    lines = [] if result.status == "diverged" else _anomaly_lines(result)
    return lines + [f"advice: {advice}" for advice in result.summary["advice"]]


def file_lines(result: Result) -> list[str]:
    lines: list[str] = []
    if result.folder is None:
        return lines
    if result.arrays and table_cells(result) > MOST_CELLS:
        name = TABLE_FILES[result.summary["problem"]]
        lines.append(f"{name} would have over {MOST_CELLS:,} cells, so the estimate is in {files.ESTIMATE} only")
    names = (*files.DERIVED, files.ESTIMATE, files.SUMMARY, files.TRACE)
    lines.append(f"files in {result.folder}: {', '.join(name for name in names if (result.folder / name).exists())}")
    if result.status == "interrupted":
        lines.append(f"to continue: rankmesh resume {shlex.quote(str(result.folder))}")
    return lines


def _anomaly_lines(result: Result) -> list[str]:
    if result.outline is None or not result.ranked:
        return []
    flows, times = result.outline.flow_labels, result.outline.column_labels
    top = result.ranked[:SHOWN]
    rows = [("flow", "time", "size", "score", "equally good" if any(entry.alternatives for entry in top) else "")]
    for entry in top:
        score = "" if entry.score is None else f"{entry.score:.1f}"
        others = _few([flows[other] for other in entry.alternatives])
        rows.append((flows[entry.flow], times[entry.time], f"{entry.size:+.4g}", score, others))
    unproved = "" if result.status.startswith("converged") else ", from an estimate that is not proved optimal"
    return [f"top anomalies{unproved}:", *aligned(rows, right=(2, 3))]


def _few(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
