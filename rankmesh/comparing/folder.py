"""A comparison's folder: what may be replaced in it, and its tables."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from rankmesh.comparing.findings import Findings
from rankmesh.comparing.tables import TABLES
from rankmesh.results.exports import write_csv
from rankmesh.sweep.grid import input_files
from scenarios.errors import InputError
from scenarios.store import folder as files
from scenarios.store.atomic import storing, write_atomically

FORMAT = 1
INDEX, REPORT, RUNS, FIGURE_FOLDER = "compare.json", "report.html", "runs", "figures"
FIGURES = {
    "distance": ("rounds", "bytes_delivered", "time"),
    "distance-rounds": ("rounds",),
    "distance-bytes": ("bytes_delivered",),
    "distance-time": ("time",),
}
"""The costs that each has a panel for."""
FIGURE_FORMATS = ("pdf", "svg", "png")
_IN_A_RUN = (
    *(files.SUMMARY, files.SCENARIO, files.OUTLINE, files.TRACE, files.CHECKPOINT, files.ESTIMATE, files.ANSWER),
    *(*files.DERIVED, "inputs.npz", files.LOCK),
)


def run_path(contender_folder: str, seed: int) -> str:
    return f"{RUNS}/{contender_folder}/seed-{seed}"


def check_folder(findings: Findings, force: bool) -> None:
    if (out := findings.folder) is None:
        return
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
    if present and not force:
        what = "already holds a comparison" if (out / INDEX).exists() else f"has a file {present[0].relative_to(out)}"
        raise InputError(f"{out} {what}. Choose another --out, or replace it with --force")


def _run_folders(out: Path, findings: Findings) -> list[Path]:
    """Those of this comparison, and those that an earlier one lists. Any other may be the user's own."""
    listed = [run_path(one.folder, seed) for one in findings.contenders for seed in findings.seeds]
    with contextlib.suppress(InputError, KeyError, TypeError):
        if earlier := files.read_json(out / INDEX):
            listed += [run_path(one["folder"], seed) for one in earlier["methods"] for seed in earlier["seeds"]]
    return [path for path in out.glob(f"{RUNS}/*/seed-*") if path.relative_to(out).as_posix() in listed]


def _replaced(out: Path, findings: Findings) -> list[Path]:
    figures = (f"{FIGURE_FOLDER}/{name}.{format}" for name in FIGURES for format in FIGURE_FORMATS)
    paths = [out / name for name in (*TABLES, REPORT, *figures)]
    paths += [run / name for run in _run_folders(out, findings) for name in _IN_A_RUN]
    return [path for path in (*paths, out / INDEX) if path.exists()]


@contextlib.contextmanager
def claimed(findings: Findings) -> Iterator[None]:
    """Hold the folder's lock, with an earlier comparison cleared away so that none of it is taken for this one's."""
    if (out := findings.folder) is None:
        yield
        return
    with contextlib.closing(files.RunFolder(out)):
        runs = _run_folders(out, findings)
        for path in _replaced(out, findings):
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
            write_csv(findings.folder / name, rows(findings))
        write_index(findings)
