"""The documented keys and examples are the real ones."""

import json
import re

import numpy as np
import pytest

import rankmesh
from agents.model.penalties import PENALTIES
from rankmesh.api import RunOptions
from scenarios.store import folder as files
from tests.manual import blocks, text

FRAMES, COMPARISON, WATCH = blocks("python.md", "python")


def rows(heading, page="outputs.md"):
    """For each table row under a heading, the names in each of its cells."""
    section = text(page).split(f"\n## {heading}\n")[1].split("\n## ")[0]
    lines = (line.split("|")[1:] for line in section.splitlines() if line.startswith("| `"))
    return [[re.findall(r"`([\w.]+)[`(]", cell) for cell in line] for line in lines]


def names(heading, page="outputs.md"):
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
    assert all(name in text("python.md") for name in rankmesh.__all__)


def test_the_example_of_frames():
    exec(FRAMES, scope := {})
    assert tuple(scope["result"].incidents().loc[1, ["flow", "peak"]]) == ("c", scope["times"][30])


@pytest.mark.slow
def test_the_example_of_a_comparison():
    exec(COMPARISON, scope := {})
    assert scope["comparison"].table()["reached"].tolist() == [2, 2]


def test_the_example_of_a_watch(capsys):
    exec(WATCH, {})
    assert [line.split()[:2] for line in capsys.readouterr().out.splitlines()] == [["opened", "b"], ["closed", "b"]]


def test_the_example_of_a_penalty():
    try:
        exec(blocks("extending.md", "python")[-1], scope := {"__name__": "example"})
    finally:
        PENALTIES.pop("doubled", None)
    assert scope["result"].converged
