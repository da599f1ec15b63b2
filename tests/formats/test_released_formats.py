"""Files as format 1 was first written. They are never regenerated: a change of format needs a migration."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import rankmesh
from scenarios.runtime.shards import read_manifest, read_shards

V1 = Path(__file__).parent / "v1"


def test_a_finished_run_opens_and_its_scenario_repeats_it():
    stored = rankmesh.load_run(V1 / "finished")
    assert stored.converged and stored.X.shape == stored.A.shape == (9, 8)
    assert [record["event"] for record in stored.trace][:: len(stored.trace) - 1] == ["start", "end"]
    assert rankmesh.run(V1 / "finished/scenario.toml").objective == pytest.approx(stored.objective, rel=1e-4)


def test_an_interrupted_run_resumes_from_its_checkpoint(tmp_path):
    folder = shutil.copytree(V1 / "interrupted", tmp_path / "run")
    stored, seen = rankmesh.load_run(folder), []
    resumed = rankmesh.resume(folder, on_event=seen.append)
    assert stored.status == "interrupted" and resumed.converged
    assert min(record["round"] for record in seen if record["event"] == "round") >= 20


def test_a_split_holds_the_whole_problem():
    hosting, Y = read_shards(sorted((V1 / "split").glob("*.shard"))), np.zeros((9, 8))
    assert read_manifest(V1 / "split").name == hosting.name
    for shard in hosting.shards:
        Y[shard.rows] = shard.Y
    np.testing.assert_allclose(Y, rankmesh.load_run(V1 / "finished").dataset.Y)
