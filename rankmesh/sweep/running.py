"""A sweep's folder: which cells it lacks, storing those that arrive, and the table and report at the end."""

import contextlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from rankmesh.sweep.cluster import dask_client, run_cells
from rankmesh.sweep.grid import Cell, fingerprint, make_cells
from rankmesh.sweep.table import REPORT, TABLE, row_of, write_table
from scenarios.errors import InputError
from scenarios.schema import changed_inputs, dump_scenario, load_scenario
from scenarios.store import folder as files
from scenarios.store.atomic import write_atomically
from scenarios.store.folder import Record, RunFolder

GRID = "sweep.json"
MOST_REPORTED = 60
_RUN_FILES = (files.SUMMARY, files.TRACE, files.OUTLINE, files.ESTIMATE, files.CHECKPOINT, *files.DERIVED)


def run_sweep(
    source: str,
    settings: Sequence[str],
    axes: Mapping[str, Sequence[str]],
    out: Path,
    scheduler: str | None,
    jobs: int | None,
    force: bool,
    tell: Callable[[str], None],
) -> list[Record]:
    """Returns the table's rows. `tell` gets each line of progress."""
    cells, name = make_cells(source, settings, axes), Path(source).stem
    _check_folder(out, name, force)
    cells = _as_named_before(out, cells)
    failures = {cell.label: cell.refusal for cell in cells if cell.scenario is None}
    valid = [cell for cell in cells if cell.scenario is not None]
    due = [cell for cell in valid if force or not _is_done(_folder(out, cell))]
    ended = {cell.label for cell in valid} - {cell.label for cell in due}
    tell(f"{len(due)} of {len(cells)} cells to run; {len(ended)} are done already")
    for label, reason in failures.items():
        tell(f"{label}: failed: {reason}")
    with contextlib.ExitStack() as stack, contextlib.ExitStack() as cluster:
        client = cluster.enter_context(dask_client(scheduler, jobs, len(due))) if due else None
        folder = stack.enter_context(contextlib.closing(RunFolder(out)))
        grid = {"format": files.FORMAT, "scenario": name, "cells": [cell.name for cell in valid]}
        write_atomically(out / GRID, json.dumps(grid, indent=2).encode())
        try:
            for count, (cell, outcome) in enumerate(run_cells(client, due) if due else (), 1):
                if isinstance(outcome, str):
                    failures[cell.label], status = outcome, f"failed: {outcome}"
                else:
                    status = _store(_folder(out, cell), cell, outcome)
                    ended.add(cell.label)
                tell(f"[{count}/{len(due)}] {cell.label}: {status}")
        except KeyboardInterrupt:
            tell("stopped. The same command runs the cells that are left")
        cluster.close()
        rows = [_row(out, cell, cell.label in ended, failures.get(cell.label)) for cell in cells]
        write_table(out, rows)
        folder.remove(REPORT)
        _report(out, [out / row["folder"] for row in rows if row["folder"]], tell)
    return rows


def _folder(out: Path, cell: Cell) -> Path:
    return out / "cells" / cell.name


def _as_named_before(out: Path, cells: list[Cell]) -> list[Cell]:
    """A release with more keys gives the same cell another hash, so the other folders are hashed again."""
    names, earlier, digests = {cell.name for cell in cells}, dict[str, str](), dict[Path, str]()
    for path in out.glob(f"cells/*/{files.SCENARIO}"):
        with contextlib.suppress(InputError):
            if (name := path.parent.name) not in names and not changed_inputs(stored := load_scenario(path)):
                earlier[f"{name.rpartition('_')[0]}_{fingerprint(stored, digests)}"] = name
    return [replace(cell, name=earlier.get(cell.name, cell.name)) for cell in cells]


def _check_folder(out: Path, name: str, force: bool) -> None:
    if files.holds_run(out):
        raise InputError(f"{out} holds a run or a scenario, not a sweep. Choose another --out")
    if force:
        return
    earlier = files.read_json(out / GRID)
    if earlier is not None and earlier.get("scenario") != name:
        raise InputError(f"{out} holds a sweep of another scenario. Choose another --out, or replace it with --force")
    if earlier is None and (taken := [each for each in (TABLE, REPORT) if (out / each).exists()]):
        raise InputError(f"a sweep in {out} would replace {taken[0]}. Choose another --out, or allow it with --force")


def _is_done(folder: Path) -> bool:
    try:
        summary = files.read_json(folder / files.SUMMARY)
    except InputError:
        return False
    return summary is not None and summary.get("status") not in (None, "failed", "interrupted")


def _store(path: Path, cell: Cell, contents: Mapping[str, bytes]) -> str:
    """The summary goes first and comes last, since it marks the cell as done. Returns the status."""
    assert cell.scenario is not None
    with contextlib.closing(RunFolder(path)) as folder:
        folder.remove(*_RUN_FILES)
        folder.write_scenario(dump_scenario(cell.scenario, path))
        for name in reversed(_RUN_FILES):
            if name in contents:
                write_atomically(path / name, contents[name])
    return str(json.loads(contents[files.SUMMARY])["status"])


def _row(out: Path, cell: Cell, ended: bool, failure: str | None) -> Record:
    if ended:
        return row_of(cell, files.read_json(_folder(out, cell) / files.SUMMARY) or {}, f"cells/{cell.name}")
    if failure is not None:
        return row_of(cell, {"status": "failed", "reason": failure}, None)
    return row_of(cell, {"status": "interrupted", "reason": "the sweep was stopped before this cell ended"}, None)


def _report(out: Path, folders: Sequence[Path], tell: Callable[[str], None]) -> None:
    from rankmesh.api import write_report

    if len(folders) > MOST_REPORTED:
        tell(f"{REPORT} compares {MOST_REPORTED} evenly spaced cells of the {len(folders)}; {TABLE} has all")
        folders = [folders[n * (len(folders) - 1) // (MOST_REPORTED - 1)] for n in range(MOST_REPORTED)]
    if folders:
        write_report(folders, out / REPORT)
