"""A comparison as its format 2 was first written, less its report and figures. It is never regenerated."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import rankmesh

STORED = Path(__file__).parent / "comparison-2"
SETTINGS = {"data.rows": 24, "data.flows": 8, "data.sparsity": 0.3, "network.agents": 3, "network.topology": "ring"}


def compare(out):
    return rankmesh.compare("regression", "tree,proxskip+p=[0.3,1]", out=out, lambda_l1=0.5, settings=SETTINGS)


def test_the_same_call_keeps_every_run_and_gives_the_same_tables(tmp_path, monkeypatch):
    monkeypatch.setattr(rankmesh.Comparison, "report", lambda self: None)
    out = shutil.copytree(STORED, tmp_path / "copy")
    with pytest.warns(UserWarning, match="kept 3 runs"):
        compare(out)
    for name in ("compare.csv", "grid.csv", "runs.csv", "curves.csv"):
        stored = pd.read_csv(STORED / name)
        pd.testing.assert_frame_equal(pd.read_csv(out / name)[stored.columns], stored, atol=1e-6)
