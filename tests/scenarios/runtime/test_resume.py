import asyncio
import errno
import shutil
from dataclasses import replace

import numpy as np
import pytest

from agents.model import step_control
from scenarios.errors import InputError, StorageError
from scenarios.runtime.controls import Controls
from scenarios.runtime.solve import simulate
from scenarios.runtime.solve.runner import resume_run
from scenarios.store import atomic
from scenarios.store.folder import RunFolder, read_trace
from tests.runs import QUICK_METHODS, assert_optimal, interrupting, run, small_problem

FAULTS = {
    "loss": 0.2,
    "burst": 2,
    "jitter_ms": 15,
    "duplicate": 0.1,
    "sleep": 0.02,
    "events": [{"kind": "crash", "agents": ["1"], "at": 3.0, "until": 3.5}],
}


def timeless(folder):
    return [{key: value for key, value in record.items() if key != "wall_seconds"} for record in read_trace(folder)[0]]


def interrupted(folder, method, kind="virtual", at_round=20):
    dataset, lambdas = small_problem("anomalies", columns=6)
    controls = interrupting(folder, at_round)
    outcome = run(dataset, {"method": method, **lambdas}, kind, controls, faults={"delay_ms": 5})
    assert outcome.summary["status"] == "interrupted" and outcome.arrays["X"].any()
    return outcome


@pytest.mark.parametrize(
    ("method", "compression", "links_down"),
    [
        ("tree", "none", 0),
        ("edge", "quantize", 0.3),
        *(pytest.param(method, "none", 0, marks=pytest.mark.slow) for method in ("edge", "paper")),
        pytest.param("nids", "float16", 0, marks=pytest.mark.slow),
        pytest.param("gradient-tracking", "none", 0.3, marks=pytest.mark.slow),
    ],
)
def test_a_resume_from_any_checkpoint_repeats_the_run_bit_for_bit(
    tmp_path, monkeypatch, method, compression, links_down
):
    copies, write, count = [], RunFolder.write_checkpoint, iter(range(10**6))

    def copying(self, body):
        if next(count) in (2, 12, 150):
            write(self, body)
            copies.append(shutil.copytree(self.path, tmp_path / f"copy-{len(copies)}"))

    monkeypatch.setattr(step_control, "ACTIVE_FROM", 0)
    monkeypatch.setattr(step_control, "ACTIVE_SHARE", 1.0)
    dataset, _ = small_problem("anomalies", agents=3, columns=6, observed=0.9)
    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "write_checkpoint", copying)
        controls = Controls(tmp_path / "whole", keep_inputs=True)
        solver = {"method": method, "lambda_nuclear": 1.0, "tolerance": 1e-3, "compression": compression}
        faults = {**FAULTS, "links_down": links_down}
        whole = run(dataset, solver, controls=controls, faults=faults, output={"checkpoint_seconds": 0})
    assert len(copies) >= 2 and whole.summary["status"] == "converged"
    monkeypatch.setattr(simulate.Session, "checkpoint_due", False)
    for copy in copies:
        with (copy / "trace.jsonl").open("a") as trace:
            trace.write('{"event": "round", "rou')
        resumed = asyncio.run(resume_run(copy))
        assert resumed.summary == {**whole.summary, "wall_seconds": resumed.summary["wall_seconds"]}
        assert timeless(copy) == timeless(whole.folder)
        for name, array in whole.arrays.items():
            np.testing.assert_array_equal(resumed.arrays[name], array)


@pytest.mark.parametrize("method", QUICK_METHODS)
@pytest.mark.parametrize("kind", ["virtual", "mqtt"])
def test_a_resume_from_memories_alone_carries_on(tmp_path, monkeypatch, method, kind):
    """As on MQTT, and as when another release wrote the checkpoint."""
    before = interrupted(tmp_path, method, kind, at_round=4 if method == "tree" else 30)
    monkeypatch.setattr(simulate, "layout_digest", lambda: "another release")
    after = asyncio.run(resume_run(tmp_path))
    assert_optimal(replace(after, dataset=before.dataset))
    assert after.summary["rounds"] > before.summary["rounds"] and after.summary["messages"] > before.summary["messages"]
    assert [record["event"] for record in after.trace].count("resume") == 1


def test_a_full_disk_keeps_the_last_checkpoint(tmp_path, monkeypatch):
    before = interrupted(tmp_path, "edge")
    kept = (tmp_path / "checkpoint.bin").read_bytes()

    def full(_descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "write_outline", lambda *_: patch.setattr(atomic.os, "fsync", full))
        patch.setattr(simulate.Session, "checkpoint_due", True)
        with pytest.raises(StorageError, match="No space left on device"):
            asyncio.run(resume_run(tmp_path))
    assert (tmp_path / "checkpoint.bin").read_bytes() == kept and not list(tmp_path.glob("*.part"))
    assert_optimal(replace(asyncio.run(resume_run(tmp_path)), dataset=before.dataset))


def test_a_damaged_checkpoint_is_named_and_nothing_is_touched(tmp_path):
    interrupted(tmp_path, "edge")
    (tmp_path / "checkpoint.bin").write_bytes((tmp_path / "checkpoint.bin").read_bytes()[:-9])
    with pytest.raises(InputError, match=r"checkpoint\.bin is damaged.*Delete it"):
        asyncio.run(resume_run(tmp_path))
    assert (tmp_path / "summary.json").exists()
