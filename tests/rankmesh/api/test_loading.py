import itertools
import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import rankmesh
from rankmesh.cli import views


@pytest.fixture
def folder(solved, tmp_path):
    return shutil.copytree(solved.folder, tmp_path / "run")


def test_a_loaded_run_is_the_one_that_was_returned(solved, folder):
    loaded = rankmesh.load_run(folder)
    assert (loaded.summary, loaded.trace, loaded.ranked) == (solved.summary, solved.trace, solved.ranked)
    assert loaded.arrays.keys() == solved.arrays.keys()
    assert_array_equal(loaded.dataset.Y, solved.dataset.Y)
    assert_array_equal(loaded.table(), solved.table())


def test_changed_inputs_are_not_used(solved, folder):
    with (folder / "inputs.npz").open("ab") as file:
        file.write(b"\0")
    loaded = rankmesh.load_run(folder)
    assert loaded.dataset is None
    assert loaded.ranked[0][:3] == solved.ranked[0][:3]
    assert loaded.ranked[0].score is None and loaded.ranked[0].ambiguous is None


def test_any_files_that_a_kill_may_leave_can_be_read(solved, tmp_path):
    names = "scenario.toml", "outline.json", "trace.jsonl", "estimate.npz"
    for number, kept in enumerate(itertools.product((False, True), repeat=len(names))):
        folder = tmp_path / str(number)
        folder.mkdir()
        for name in (".lock", *itertools.compress(names, kept)):
            shutil.copy(solved.folder / name, folder)
        result = rankmesh.load_run(folder)
        assert result.summary.keys() == solved.summary.keys()
        assert views.overview(result, views.BLOCKS)[0].startswith("interrupted: the process ended")
        assert (result.X is not None) == kept[-1]


def test_a_torn_last_line_is_left_out(solved, folder):
    (folder / "summary.json").unlink()
    (folder / "trace.jsonl").write_bytes((folder / "trace.jsonl").read_bytes()[:-9])
    result = rankmesh.load_run(folder)
    assert result.trace == solved.trace[:-1]
    assert result.status == "interrupted" and 0 < result.rounds <= solved.rounds
    assert rankmesh.resume(folder).objective == solved.objective


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("summary.json", "{", "cannot read"),
        ("summary.json", json.dumps({"format": 2}), "Upgrade"),
        ("summary.json", json.dumps({"format": 1}), "damaged"),
        ("outline.json", json.dumps({"format": 1}), "damaged"),
        ("estimate.npz", "PK", "damaged"),
    ],
)
def test_damage_is_named(folder, name, content, cause):
    (folder / name).write_text(content)
    with pytest.raises(rankmesh.InputError, match=cause):
        assert rankmesh.load_run(folder).arrays


def test_X_is_multiplied_out_where_only_factors_were_stored(solved, folder):
    np.savez(folder / "estimate.npz", format=1, L=solved.L, Q=solved.Q)
    np.testing.assert_allclose(rankmesh.load_run(folder).X, solved.X)
