"""The few lines that end a run."""

import shlex

from rankmesh.cli.findings import finding_lines
from rankmesh.result import Result
from rankmesh.results.costs import extra_rounds, phase_table
from rankmesh.results.exports import MOST_CELLS, table_cells
from rankmesh.results.tables import TABLE_FILES
from rankmesh.text import aligned, byte_size, counted
from scenarios.store import folder as files

FAR = 10
"""Tolerances. An agent's own copy that is further than this from the optimum gets a warning."""


def outcome_lines(result: Result, read_inputs: bool = True) -> list[str]:
    """The status and its reason, what the run found, and what that cost."""
    advice = [f"advice: {advice}" for advice in result.summary["advice"]]
    found = [f"{result.status}: {result.reason}", *finding_lines(result, read_inputs)]
    return [*found, *_cost_lines(result), *_worst_agent_lines(result), *advice]


def _worst_gap(result: Result) -> float | None:
    """None unless the agents' own copies differ from the estimate."""
    worst = result.summary.get("worst_gap")
    return None if worst == result.summary["duality_gap"] else worst


def _worst_agent_lines(result: Result) -> list[str]:
    if (worst := _worst_gap(result)) is None or worst <= FAR * result.summary["tolerance"]:
        return []
    advice = " To go on until every copy is within the tolerance, set solver.judge = worst" * result.converged
    return [
        f"warning: the estimate is the agents' average. The worst agent's own copy has a gap of {worst:.1e}.{advice}"
    ]


def _cost_lines(result: Result) -> list[str]:
    summary, lines = result.summary, []
    if summary["method"] is not None:
        rounds = summary["rounds"] + extra_rounds(summary)
        mode = ", supervised by an observer" * (summary["supervision"] == "observer")
        lines.append(
            f"{summary['problem']} by {summary['method']} over {summary['transport']}{mode}: "
            f"{counted(summary['agents'], 'agent')}, {counted(rounds, 'round')} in all, "
            f"{summary['wall_seconds']:.1f} s, {counted(summary['messages'], 'message')}, "
            f"{byte_size(summary['bytes_published'])}"
        )
    if summary["phases"]:
        lines += [f"  {line}" for line in aligned(phase_table(summary), right=(1, 2, 3, 4))]
    if {summary.get("exchanges"), summary.get("local_steps")} - {None, summary["rounds"]}:
        lines.append(f"  {counted(summary['exchanges'], 'exchange')}, {counted(summary['local_steps'], 'local step')}")
    has_X = summary["problem"] != "lasso"
    for facts in (
        [
            ("objective {:.7g}", summary["objective"]),
            ("duality gap {:.1e}", summary["duality_gap"]),
            ("worst agent's {:.1e}", _worst_gap(result)),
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
