"""The documented keys and examples are the real ones."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import rankmesh
from agents.model.penalties import PENALTIES
from rankmesh.api import RunOptions
from scenarios.store import folder as files

DOCS = Path(__file__).resolve().parents[3] / "docs"


def rows(heading, page="runs.md"):
    """For each table row under a heading, the names in each of its cells."""
    section = (DOCS / page).read_text("utf-8").split(f"\n## {heading}\n")[1].split("\n## ")[0]
    lines = (line.split("|")[1:] for line in section.splitlines() if line.startswith("| `"))
    return [[re.findall(r"`([\w.]+)[`(]", cell) for cell in line] for line in lines]


def names(heading, page="runs.md"):
    return {name for row in rows(heading, page) for name in row[0]}


def test_files_and_their_keys(solved):
    folder = solved.folder
    assert names("Files") == {path.name for path in folder.iterdir()} | {files.CHECKPOINT, *files.DERIVED}
    for name in ("summary.json", "outline.json"):
        assert names(name) == json.loads((folder / name).read_text()).keys()
    with np.load(folder / "estimate.npz") as arrays:
        assert names("estimate.npz") == {*arrays, "filled", "intercept"}
    for name in ("anomalies.csv", "episodes.csv", "incidents.csv"):
        assert names(name) == set((folder / name).read_text().splitlines()[0].split(","))


def test_trace_events(solved):
    crash = {"kind": "crash", "agents": ["c"], "at": 0.3, "until": 0.6}
    faulty = rankmesh.run(solved.scenario, method="edge", settings={"faults.events": [crash]})
    documented = {event: set(keys) for (event,), keys, *_ in rows("trace.jsonl")}
    seen = set()
    for record in solved.trace + faulty.trace:
        event, common = record["event"], {"event", "time", "wall_seconds"}
        seen.add(event)
        assert common <= record.keys() <= common | documented[event]
        assert event == "phase" or documented[event] <= record.keys()
    assert seen >= documented.keys() - {"resume", "waiting"}


def test_python_names(solved):
    assert names("Functions", "python.md") >= RunOptions.__optional_keys__
    assert all(hasattr(solved, name) for name in names("Result", "python.md"))
    assert all(name in (DOCS / "python.md").read_text("utf-8") for name in rankmesh.__all__)


@pytest.mark.parametrize(
    "code", re.findall(r"```python\n(.*?)```", (DOCS / "python.md").read_text("utf-8"), re.S), ids=["frames", "penalty"]
)
def test_python_examples(code):
    scope = {"__name__": "example"}
    try:
        exec(code, scope)
    finally:
        PENALTIES.pop("doubled", None)
    result = scope["result"]
    assert result.converged
    if "frame" in scope:
        assert tuple(result.incidents().loc[1, ["flow", "peak"]]) == ("c", scope["times"][30])
