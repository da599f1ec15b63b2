"""The few lines that end a run."""

import shlex
from collections.abc import Sequence

import numpy as np

from rankmesh.result import Result
from rankmesh.results.costs import extra_rounds, phase_table
from rankmesh.results.exports import MOST_CELLS, table_cells
from rankmesh.results.planted import leading_planted
from rankmesh.results.tables import TABLE_FILES
from rankmesh.text import aligned, byte_size, counted
from scenarios.store import folder as files

SHOWN = 5


def outcome_lines(result: Result) -> list[str]:
    """The status and its reason, what the run cost, and what it found. They need only the summary."""
    summary = result.summary
    lines = [f"{result.status}: {result.reason}"]
    if summary["method"] is not None:
        rounds = summary["rounds"] + extra_rounds(summary)
        mode = ", supervised by an observer" * (summary["supervision"] == "observer")
        lines.append(
            f"  {summary['problem']} by {summary['method']} over {summary['transport']}{mode}: "
            f"{counted(summary['agents'], 'agent')}, {counted(rounds, 'round')} in all, "
            f"{summary['wall_seconds']:.1f} s, {counted(summary['messages'], 'message')}, "
            f"{byte_size(summary['bytes_published'])}"
        )
    if summary["phases"]:
        lines += [f"  {line}" for line in aligned(phase_table(summary), right=(1, 2, 3, 4))]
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
            # Flows that cross can trade anomalies at no cost, so there the list is judged instead, by `planted_lines`.
            ("A is {:.2%} from the planted one", summary["error_A"] if summary["problem"] != "anomalies" else None),
        ],
    ):
        if known := [pattern.format(value) for pattern, value in facts if value is not None]:
            lines.append("  " + ", ".join(known))
    return lines


def finding_lines(result: Result) -> list[str]:
    lines: list[str] = []
    if result.arrays and result.status != "diverged":
        others = {"lasso": _coefficient_lines, "completion": _completion_lines}
        lines += others.get(result.summary["problem"], _anomaly_lines)(result)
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


def planted_lines(result: Result) -> list[str]:
    """For generated anomalies, whether the list found them."""
    truth = result.dataset.truth if result.dataset else None
    if truth is None or truth.A is None or not result.arrays or result.summary["problem"] == "lasso":
        return []
    leading, planted = leading_planted(result.ranked, truth.A)
    return [f"{leading:,} of the {counted(planted, 'planted incident')} lead the list"] if planted else []


def _anomaly_lines(result: Result) -> list[str]:
    if result.outline is None or not result.ranked:
        return []
    flows, times = result.outline.flow_labels, result.outline.column_labels
    top = result.ranked[:SHOWN]
    rows = [("flow", "time", "size", "score", "equally good" if any(entry.alternatives for entry in top) else "")]
    for entry in top:
        score = "" if entry.score is None else f"{entry.score:.1f}"
        others = _few([flows[other] for other in entry.alternatives])
        others += f" (leaving {entry.least_size:.3g} here)" if others else ""
        rows.append((flows[entry.flow], times[entry.time], f"{entry.size:+.4g}", score, others))
    unproved = "" if result.status.startswith("converged") else ", from an estimate that is not proved optimal"
    return [f"top anomalies{unproved}:", *aligned(rows, right=(2, 3))]


def _coefficient_lines(result: Result) -> list[str]:
    A, outline = result.A, result.outline
    if A is None or outline is None or not A.any():
        return []
    places = np.argwhere(A)[np.argsort(-np.abs(A[A != 0]), kind="stable")[:SHOWN]]
    rows = [
        (outline.flow_labels[row], outline.column_labels[column], f"{A[row, column]:+.4g}") for row, column in places
    ]
    return ["largest coefficients:", *aligned([("feature", "column", "size"), *rows], right=(2,))]


def _completion_lines(result: Result) -> list[str]:
    dataset, L, Q = result.dataset, result.L, result.Q
    if dataset is None or L is None or Q is None:
        return []
    Y, cells = dataset.Y, len(L) * len(Q)
    given = Y[~np.isnan(Y)] if isinstance(Y, np.ndarray) else Y.data
    if len(given) == cells:
        zeros = int(np.count_nonzero(given == 0))
        marked = f" If its {counted(zeros, 'zero')} mark gaps, set data.missing = 0." if zeros else ""
        return [f"advice: The table has no gaps to fill.{marked} To test predictions, set data.hide = 0.2."]
    lines = [f"filled {cells - len(given):,} of {cells:,} entries"]
    if "hidden_values" in dataset.extras:
        rows, columns, values = (dataset.extras[f"hidden_{part}"] for part in ("rows", "columns", "values"))
        if size := np.linalg.norm(values):
            error = np.linalg.norm(np.einsum("ij,ij->i", L[rows], Q[columns]) - values) / size
            lines.append(f"  relative error on the {len(values):,} that were hidden: {error:.1%}")
    return lines


def _few(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
