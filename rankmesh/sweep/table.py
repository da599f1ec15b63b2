"""One row a cell."""

from collections.abc import Sequence
from pathlib import Path

from rankmesh.results.exports import write_csv
from rankmesh.sweep.grid import Cell
from rankmesh.text import aligned, byte_size
from scenarios.store.folder import Record

TABLE = "sweep.csv"
REPORT = "report.html"
COLUMNS = (
    *("status", "method", "rounds", "messages", "bytes_published", "bytes_delivered", "wall_seconds", "time"),
    *("objective", "duality_gap", "lambda_nuclear", "lambda_l1", "rank", "nonzeros", "error_X", "error_A", "reason"),
)
LAST_COLUMNS = ("worst_gap", "exchanges", "local_steps", "busiest_link")


def row_of(cell: Cell, summary: Record, folder: str | None) -> Record:
    first, last = ({key: summary.get(key) for key in keys} for keys in (COLUMNS, LAST_COLUMNS))
    return {**cell.values, **first, "folder": folder, **last}


def write_table(out: Path, rows: Sequence[Record]) -> None:
    write_csv(out / TABLE, [list(rows[0]), *(list(row.values()) for row in rows)])


def table_lines(rows: Sequence[Record], keys: Sequence[str]) -> list[str]:
    lines = [[*keys, "status", "rounds", "published", "objective"]]
    for row in rows:
        numbers = ["", "", ""]
        if row["rounds"] is not None:
            objective = "" if row["objective"] is None else f"{row['objective']:.7g}"
            numbers = [str(row["rounds"]), byte_size(row["bytes_published"]), objective]
        lines.append([*(row[key] for key in keys), row["status"], *numbers])
    return aligned(lines, right=range(len(keys) + 1, len(keys) + 4))
