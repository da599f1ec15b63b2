"""Files as format 2 was first written. They are never regenerated: a change of format needs a migration."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rankmesh
from scenarios.runtime.shards import read_shards
from tests.monitoring import spans

V2 = Path(__file__).parent / "v2"


def test_a_prepared_run_opens_with_its_incidents_and_its_scenario_repeats_it():
    stored, again = rankmesh.load_run(V2 / "finished"), rankmesh.run(V2 / "finished/scenario.toml")
    assert "data.counters" in stored.summary["prepared"] and "data.counters" in again.summary["prepared"]
    assert spans(stored) == spans(again) == [(2, 19, 19)]
    assert stored.incidents()["size"].iloc[0] == pytest.approx(300, rel=0.1) and stored.scores().argmax() == 19
    np.testing.assert_allclose(stored.table(), pd.read_csv(V2 / "finished/cleaned.csv", index_col=0), rtol=1e-5)


def test_a_run_with_fills_opens():
    stored = rankmesh.load_run(V2 / "filled")
    assert stored.summary["answer"]["errors"]["fills"] > 0
    np.testing.assert_allclose(stored.table(), pd.read_csv(V2 / "filled/completed.csv", index_col=0), rtol=1e-5)


def test_an_interrupted_run_resumes_with_its_rows_prepared(tmp_path):
    folder, seen = shutil.copytree(V2, tmp_path / "v2") / "interrupted", []
    resumed = rankmesh.resume(folder, on_event=seen.append)
    assert resumed.converged and spans(resumed) == [(2, 19, 19)]
    assert min(record["round"] for record in seen if record["event"] == "round") >= 10


def test_a_split_holds_the_readings_their_times_and_the_steps():
    shards = read_shards(sorted((V2 / "split").glob("*.shard"))).shards
    counters = pd.read_csv(V2 / "counters.csv", index_col=0).T.to_numpy()
    for shard in shards:
        np.testing.assert_array_equal(shard.Y, counters[shard.rows])
        np.testing.assert_array_equal(shard.seconds, 900 * np.arange(48))
        assert shard.options.steps.counters == "auto" and shard.options.questions.incidents
    assert sum(len(shard.rows) for shard in shards) == len(counters)
