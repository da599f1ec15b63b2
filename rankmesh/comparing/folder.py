"""A comparison's folder: what may be kept or replaced in it, and its tables."""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from rankmesh.comparing.findings import Findings
from rankmesh.comparing.tables import GRID, TABLES
from rankmesh.results.exports import write_csv
from rankmesh.sweep.grid import input_files
from scenarios.dataset import Dataset
from scenarios.errors import InputError
from scenarios.schema import Scenario
from scenarios.schema.scenario import PATH_KEYS
from scenarios.store import folder as files
from scenarios.store.atomic import storing, write_atomically

FORMAT = 2
"""In format 1, every distance was that of the agents' average."""
INDEX = "compare.json"
REPORT = "report.html"
RUNS = "runs"
FIGURE_FOLDER = "figures"
FIGURES = {
    "distance": ("rounds", "bytes_delivered", "time"),
    "distance-rounds": ("rounds",),
    "distance-bytes": ("bytes_delivered",),
    "distance-time": ("time",),
    "distance-link": ("busiest_link",),
    "distance-exchanges": ("exchanges",),
    "distance-steps": ("local_steps",),
    "average": ("rounds", "bytes_delivered", "time"),
    "consensus": ("rounds", "bytes_delivered", "time"),
}
"""The costs that each has a panel for."""
FIGURE_FORMATS = ("pdf", "svg", "png")
_UNREADABLE = (OSError, ValueError, KeyError, TypeError, RecursionError)
_IN_A_RUN = (
    *(files.SUMMARY, files.SCENARIO, files.OUTLINE, files.TRACE, files.CHECKPOINT, files.ESTIMATE, files.ANSWER),
    *(*files.DERIVED, "inputs.npz", files.LOCK),
)


def run_path(contender_folder: str, seed: int) -> str:
    return f"{RUNS}/{contender_folder}/seed-{seed}"


def fingerprint(problem: Scenario, dataset: Dataset, generated: bool) -> str:
    """Of the settings and what the inputs hold, but not their place. Generated data follows from the settings."""
    settings = problem.model_dump(mode="json", exclude_defaults=True, exclude={"sha256"})
    for section, name in (key.split(".") for key in PATH_KEYS):
        settings.get(section, {}).pop(name, None)
    network = dataset.network.neighbours, dataset.network.receivers, dataset.owners.tolist()
    digest = hashlib.sha256(json.dumps([settings, network], sort_keys=True).encode())
    for matrix in [] if generated else [one for one in (dataset.Y, dataset.R) if one is not None]:
        for part in (matrix.data, matrix.indices, matrix.indptr) if sparse.issparse(matrix) else (matrix,):
            digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()[:16]


def check_folder(findings: Findings, force: bool) -> bool:
    """Returns whether the folder holds a part of this very comparison, to go on with."""
    if (out := findings.folder) is None:
        return False
    try:
        if files.holds_run(out) or (out / "sweep.json").exists():
            raise InputError(f"{out} holds a run, a sweep or a scenario, not a comparison. Choose another --out")
        present = _replaced(out, findings)
    except OSError as error:
        raise InputError(f"cannot use {out} as the comparison's folder: {error.strerror}") from None
    inputs = set(input_files(findings.scenario).values())
    for path in present:
        if path.resolve() in inputs:
            raise InputError(f"{path} is an input, and a comparison there would replace it. Choose another --out")
    if force or not present:
        return False
    if (difference := _difference(out, findings)) is None:
        return True
    what = (
        f"already holds a comparison{difference}"
        if (out / INDEX).exists()
        else f"has a file {present[0].relative_to(out)}"
    )
    raise InputError(f"{out} {what}. Choose another --out, or replace it with --force")


def _difference(out: Path, findings: Findings) -> str | None:
    """Why the earlier comparison is no part of this one."""
    with contextlib.suppress(*_UNREADABLE):
        earlier = _read_index(out)
        if earlier["format"] != FORMAT:
            return " by another release"
        if earlier["fingerprint"] != findings.fingerprint:
            return " with other settings, other inputs or another first seed"
        now = {one.folder: [one.method, list(one.settings)] for one in findings.contenders}
        if any(now.get(one["folder"]) != [one["method"], one["settings"]] for one in earlier["methods"]):
            return " of other methods"
        if not set(earlier["seeds"]) <= set(findings.seeds):
            return " with other seeds"
        if all(
            path.relative_to(out).as_posix() in _listed(earlier)
            for path in _run_folders(out, findings)
            if files.holds_run(path)
        ):
            return None
    return ""


def _read_index(out: Path) -> Any:
    return json.loads((out / INDEX).read_bytes())


def _listed(index: Any) -> list[str]:
    return [run_path(one["folder"], seed) for one in index["methods"] for seed in index["seeds"]]


def _run_folders(out: Path, findings: Findings) -> list[Path]:
    """Those of this comparison, and those that an earlier one lists. Any other may be the user's own."""
    listed = [run_path(one.folder, seed) for one in findings.contenders for seed in findings.seeds]
    with contextlib.suppress(*_UNREADABLE):
        listed += _listed(_read_index(out))
    return [path for path in out.glob(f"{RUNS}/*/seed-*") if path.relative_to(out).as_posix() in listed]


def _replaced(out: Path, findings: Findings, with_runs: bool = True) -> list[Path]:
    figures = (f"{FIGURE_FOLDER}/{name}.{format}" for name in FIGURES for format in FIGURE_FORMATS)
    paths = [out / name for name in (*TABLES, REPORT, *figures)]
    if with_runs:
        paths += [*(run / name for run in _run_folders(out, findings) for name in _IN_A_RUN), out / INDEX]
    return [path for path in paths if path.exists()]


@contextlib.contextmanager
def claimed(findings: Findings, resuming: bool) -> Iterator[None]:
    """Hold the folder's lock, with another comparison cleared away so that none of it is taken for this one's."""
    if (out := findings.folder) is None:
        yield
        return
    with contextlib.closing(files.RunFolder(out)):
        runs = _run_folders(out, findings)
        for path in _replaced(out, findings, with_runs=not resuming):
            with storing(path):
                path.unlink()
        for run in runs:
            with contextlib.suppress(OSError):  # It holds something else too.
                run.rmdir()
                run.parent.rmdir()
        write_index(findings)
        yield


def write_index(findings: Findings) -> None:
    if findings.folder is None:
        return
    index = {
        "format": FORMAT,
        "rankmesh": version("rankmesh"),
        "scenario": findings.name,
        "transport": findings.scenario.transport.kind,
        "tolerance": findings.tolerance,
        "judge": findings.judge,
        "best_by": findings.best_by,
        "fingerprint": findings.fingerprint,
        "seeds": findings.seeds,
        "methods": [
            {**asdict(one), "supervision": supervision}
            for one, supervision in zip(findings.contenders, findings.supervisions, strict=True)
        ],
        "optima": [asdict(optimum) for optimum in findings.optima],
        "runs_ended": sum(trial.ended for trial in findings.trials),
    }
    write_atomically(findings.folder / INDEX, json.dumps(files.jsonable(index), indent=2).encode() + b"\n")


def write_tables(findings: Findings) -> None:
    if findings.folder is not None:
        for name, rows in TABLES.items():
            if name != GRID or findings.has_grid:
                write_csv(findings.folder / name, rows(findings))
        write_index(findings)
