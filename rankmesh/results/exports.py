"""The CSV files of a run folder."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from rankmesh.results.incidents import EPISODE_COLUMNS, INCIDENT_COLUMNS, episode_records, incident_records, own_labels
from rankmesh.results.run import Run
from rankmesh.results.tables import ANOMALY_COLUMNS, TABLE_FILES, Table, main_table
from rankmesh.text import spreadsheet_text
from scenarios.errors import InputError
from scenarios.schema.scenario import PATH_KEYS, Scenario
from scenarios.store.atomic import write_atomically
from scenarios.store.folder import DERIVED, Record, holds_run
from scenarios.store.outline import Outline

ANOMALIES = "anomalies.csv"
MOST_CELLS = 5_000_000

Row = Sequence[object]


def protect_files(scenario: Scenario, out: Path | None, force: bool) -> None:
    """A run clears the names of its results in its folder, and files of those names may be the user's own."""
    if out is None:
        return
    inputs = {Path(path) for key in PATH_KEYS if (path := scenario.value(key))}
    try:
        present, is_run = [out / name for name in DERIVED if (out / name).exists()], holds_run(out)
    except OSError as error:
        raise InputError(f"cannot use {out} as the run folder: {error.strerror}") from None
    if is_run and not force:
        raise InputError(f"{out} already holds a run. Choose another --out, or replace it with --force")
    for path in present:
        if path.resolve() in inputs:
            raise InputError(f"{path} is an input, and a run in that folder would replace it. Choose another --out")
        if not force:
            raise InputError(
                f"a run in {out} would replace {path.name}. Choose another --out, or allow it with --force"
            )


def table_cells(result: Run) -> int:
    outline = result.outline
    if outline is None:
        return 0
    return len(outline.flow_labels if outline.problem == "lasso" else outline.row_labels) * len(outline.column_labels)


def write_exports(result: Run) -> None:
    """Write those that the folder lacks. A run removes the old ones as it starts."""
    folder, outline = result.folder, result.outline
    if folder is None or outline is None or result.status == "diverged":
        return
    times, arrays, rows = outline.column_labels, result.arrays, dict[str, Iterable[Row]]()
    if result.incident_records is not None:
        rows["episodes.csv"] = listed(episode_records(result, own_labels(result)), EPISODE_COLUMNS)
    if result.incident_records is not None and arrays:  # A private run's coordinator has only the episodes.
        rows["incidents.csv"] = listed(incident_records(result, own_labels(result)), (*INCIDENT_COLUMNS, "episode"))
        rows["scores.csv"] = [("time", "score"), *zip(times, map(rounded, arrays["slot_scores"]), strict=True)]
    if outline.problem in ("anomalies", "rpca") and arrays:
        rows[ANOMALIES] = _anomaly_rows(result, outline.flow_labels, times)
    if result.intercept is not None:
        rows["intercept.csv"] = [("label", *times), ("intercept", *result.intercept.tolist())]
    for name, content in rows.items():
        if not (folder / name).exists():
            write_csv(folder / name, content)
    path = folder / TABLE_FILES[outline.problem]
    if table_cells(result) <= MOST_CELLS and not path.exists() and (table := main_table(result)):
        write_csv(path, _table_rows(table, _corner(outline, table.turned)))


def csv_text(rows: Iterable[Row]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def write_csv(path: Path, rows: Iterable[Row]) -> None:
    text = csv_text(rows)
    # Without the mark, Excel takes UTF-8 for a legacy code page.
    write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace"))


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.15g}" if math.isfinite(value) else ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    return spreadsheet_text(value) if isinstance(value, str) else value


def rounded(score: float) -> float:
    return float(f"{score:.5g}")


def listed(records: Iterable[Record], columns: Sequence[str]) -> Iterator[Row]:
    """A header, and a row for each episode or incident."""
    yield columns
    for record in records:
        cells = record | {"score": rounded(record["score"]), "alternatives": " | ".join(record.get("alternatives", ()))}
        yield [cells[column] for column in columns]


def _anomaly_rows(result: Run, flows: Sequence[str], times: Sequence[str]) -> Iterator[Row]:
    yield ANOMALY_COLUMNS
    for rank, entry in enumerate(result.ranked, 1):
        score = None if entry.score is None else rounded(entry.score)
        others = " | ".join(flows[other] for other in entry.alternatives)
        yield rank, flows[entry.flow], times[entry.time], entry.size, score, entry.ambiguous, entry.least_size, others


def _corner(outline: Outline, turned: bool) -> str:
    """The input's own heading, but for coefficients, whose labels are not the input's."""
    if outline.corner and outline.problem != "lasso":
        return outline.corner
    return "time" if turned and outline.problem in ("anomalies", "rpca") else "label"


def _table_rows(table: Table, corner: str) -> Iterator[Row]:
    down, across, values = table.labels, table.times, table.values
    if table.turned:
        down, across, values = across, down, values.T
    yield corner, *across
    for label, row in zip(down, values, strict=True):
        yield label, *row.tolist()
