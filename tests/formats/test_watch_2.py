"""A watch's folder as its format 2 was first written. It is never regenerated: a change of format needs a migration."""

import json
import shutil
from pathlib import Path

import rankmesh
from tests.rankmesh.cli.support import cli
from tests.rankmesh.watching.support import table

STORED = Path(__file__).parent / "watch-2"


def test_a_watch_killed_in_an_episode_and_in_mid_slot_goes_on_with_the_series_that_joined(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "copy") / "killed"
    facts = json.loads(cli("inspect", folder, "--json").stdout)
    assert [facts[key] for key in ("status", "rows", "slots", "episodes", "open")] == ["interrupted", 5, 80, 2, [2, 3]]
    later = rankmesh.resume_watch(folder, (STORED / "later.txt").read_text().splitlines())
    ends = [(one.id, one.flow, one.slots) for one in later if one.event == "closed"]
    assert ends == [(2, "s1", 6), (3, "s2", 6), (4, "s3", 1)]
    assert {row["id"]: row["where"] for row in table(folder / "episodes.csv")} == {"1": "s0", "2": "s1, s2", "3": "s3"}
