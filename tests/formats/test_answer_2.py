"""A run with episodes, as format 2 of answer.json was first written. It is never regenerated."""

from pathlib import Path

import pandas as pd
import pytest

import rankmesh

STORED = Path(__file__).parent / "answer-2"


@pytest.mark.parametrize("name", ["episodes", "incidents"])
def test_the_findings_open_as_they_were_written(name):
    stored = pd.read_csv(STORED / f"{name}.csv", index_col="rank")
    stored = stored.drop(columns="alternatives", errors="ignore")
    opened = getattr(rankmesh.load_run(STORED), name)()
    pd.testing.assert_frame_equal(opened[stored.columns], stored, check_dtype=False, check_index_type=False, rtol=1e-3)


def test_its_report_names_the_link_and_the_flood(tmp_path):
    rankmesh.load_run(STORED).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "link down" in page and "in the flows to it" in page
