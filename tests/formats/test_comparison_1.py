"""A comparison as its format 1 was first written, less its report and figures. It is never regenerated."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import rankmesh

STORED = Path(__file__).parent / "comparison-1"


def test_every_run_opens_and_its_scenario_repeats_it():
    runs, curves = pd.read_csv(STORED / "runs.csv"), pd.read_csv(STORED / "curves.csv")
    assert len(runs) == json.loads((STORED / "compare.json").read_text())["runs_ended"] == 6
    for row in runs.itertuples():
        stored = rankmesh.load_run(STORED / row.folder)
        last = curves[(curves["method"] == row.method) & (curves["seed"] == row.seed)].iloc[-1]
        assert stored.status == row.status and stored.objective == pytest.approx(last["objective"])
        assert rankmesh.run(stored.scenario).objective == pytest.approx(stored.objective, rel=1e-4)


def test_its_runs_were_judged_by_the_average_so_only_force_goes_over_it(tmp_path):
    out = shutil.copytree(STORED, tmp_path / "copy")
    with pytest.raises(rankmesh.InputError, match="already holds a comparison by another release"):
        rankmesh.compare("regression", "tree", out=out)
