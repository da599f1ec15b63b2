"""Reading a run folder: finished, live, or as a kill at any moment left it."""

import zipfile
from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np

from rankmesh.result import Result
from scenarios.dataset import Array, Dataset
from scenarios.errors import InputError
from scenarios.schema import Scenario, changed_inputs, load_scenario
from scenarios.store import folder as files
from scenarios.store.folder import Record
from scenarios.store.outline import Outline

_COUNTS = ("rounds", "tuning_sweeps", "bound_sweeps", "messages", "bytes_published", "bytes_delivered")
_UNKNOWN = (
    *("problem", "method", "transport", "agents", "lost", "duplicated", "resends", "reconnects", "objective"),
    *("lower_bound", "duality_gap", "tolerance", "spectral_ratio", "lambda_nuclear", "lambda_l1", "noise"),
    *("rank", "rank_bound", "nonzeros", "error_X", "error_A", "spectral_gap", "diameter"),
    *("worst_objective", "worst_gap", "exchanges", "local_steps", "busiest_link"),
)
_LISTS = ("agents_left_out", "rows_left_out", "sides", "advice", "warnings", "links")


def load_run(folder: str | PathLike[str]) -> Result:
    """The estimate and the inputs are read when first asked for."""
    path = Path(folder).expanduser()
    try:
        if not path.is_dir():
            raise InputError(
                f"{path} is not a run folder: " + ("it is a file" if path.exists() else "it does not exist")
            )
        if files.is_watch(path):
            raise InputError(
                f"{path} holds a watch, which has no estimate. Read its incidents.csv and scores.csv, inspect it or "
                "report on it alone, or go on with rankmesh.resume_watch"
            )
        # Liveness first: a run that ends in between then shows its summary, and is not taken for killed.
        live = files.is_live(path)
        summary = files.read_json(path / files.SUMMARY)
        trace = files.read_trace(path)[0]
        if not any((path / name).exists() for name in (files.LOCK, files.TRACE, files.SUMMARY)):
            raise InputError(f"{path} holds no run: it has no {files.TRACE} and no {files.SUMMARY}")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    scenario = load_scenario(path / files.SCENARIO) if (path / files.SCENARIO).is_file() else None
    outline = read_outline(path / files.OUTLINE)
    if summary is None:
        summary = _from_trace(trace, scenario, outline)
        summary |= {"status": "running" if live else "interrupted", "reason": _why_unfinished(path, live, scenario)}
    elif not isinstance(summary.get("status"), str):
        raise InputError(f"{path / files.SUMMARY} is damaged: it has no status")
    readers = partial(_read_arrays, path / files.ESTIMATE), partial(_rebuild, scenario, outline)
    answer = partial(_read_answer, path / files.ANSWER)
    return Result(_blank() | summary, trace, scenario, outline, path, *readers, _read_answer=answer)


def _blank() -> Record:
    return {
        **{
            "format": files.FORMAT,
            "status": None,
            "reason": None,
            "supervision": "network",
            "wall_seconds": 0.0,
            "time": 0.0,
        },
        **dict.fromkeys(_UNKNOWN),
        **dict.fromkeys(_COUNTS, 0),
        **{key: [] for key in _LISTS},
        **{"params": {}, "phases": {}, "prepared": {}, "answer": {}, "dropped": {}, "misfits": {}, "versions": {}},
    }


def _from_trace(trace: Sequence[Record], scenario: Scenario | None, outline: Outline | None) -> Record:
    summary = _blank()
    if scenario is not None:
        summary |= {"problem": scenario.problem, "transport": scenario.transport.kind}
        summary["tolerance"] = scenario.solver.tolerance
    if outline is not None:
        summary |= {"agents": len(outline.network.names), "warnings": list(outline.warnings)}
    renamed = {"round": "rounds", "rank": "rank_bound"}
    for record in trace:
        for key, value in record.items():
            name = renamed.get(key, key)
            if name in summary and value is not None and (key != "agents" or record["event"] == "start"):
                summary[name] = value
    for problem, key in (("lasso", "lambda_nuclear"), ("completion", "lambda_l1")):
        if summary["problem"] == problem:
            summary[key] = None
    return summary


def _why_unfinished(path: Path, live: bool, scenario: Scenario | None) -> str:
    if live:
        return "a process is writing to this folder now"
    if scenario is None:
        return "the process ended before it had saved the scenario. Start the run again"
    start = "its last checkpoint" if (path / files.CHECKPOINT).exists() else "the start, as it has no checkpoint"
    return f"the process ended without writing a summary, as after a kill; `rankmesh resume` continues it from {start}"


def read_outline(path: Path) -> Outline | None:
    raw = files.read_json(path)
    try:
        return None if raw is None else Outline.from_json(raw)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None


def _read_arrays(path: Path) -> dict[str, Array]:
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
    except FileNotFoundError:
        return {}
    except (OSError, EOFError, TypeError, ValueError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged or cannot be read. Run the scenario again") from None
    if (version := arrays.pop("format", files.FORMAT)) > files.FORMAT:
        raise InputError(f"{path} has format {version}, but this rankmesh reads up to {files.FORMAT}. Upgrade rankmesh")
    return arrays


def _read_answer(path: Path) -> Record:
    raw = files.read_json(path, files.ANSWER_FORMAT)
    if raw is None or "episodes" in raw:
        return raw or {}
    # Format 1 did not group its incidents, so each is an episode.
    incidents = [one | {"episode": rank} for rank, one in enumerate(raw.get("incidents", ()), 1)]
    spans = (
        {"id": one["episode"], **{key: one[key] for key in ("start", "peak", "end", "score")}} for one in incidents
    )
    return {"episodes": list(spans), "incidents": incidents}


def _rebuild(scenario: Scenario | None, outline: Outline | None) -> Dataset | None:
    from scenarios.building import build_dataset
    from scenarios.runtime.steps import choices_for, prepared

    if scenario is None or outline is None or changed_inputs(scenario):
        return None
    try:
        dataset = build_dataset(scenario)
    except InputError:
        return None
    same = all(getattr(dataset, f"{axis}_labels") == getattr(outline, f"{axis}_labels") for axis in ("row", "column"))
    return (
        prepared(dataset, outline.units.choices if outline.preparation else choices_for(scenario, dataset))
        if same
        else None
    )
