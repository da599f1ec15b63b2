"""A watch's folder as its format 1 was first written. It is never regenerated: a change of format needs a migration."""

import json
import shutil
from pathlib import Path

import rankmesh
from tests.rankmesh.cli.support import cli

STORED = Path(__file__).parent / "watch-1"


def test_a_killed_watch_opens_and_goes_on_from_its_checkpoint_and_journal(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "copy") / "killed"
    facts = json.loads(cli("inspect", folder, "--json").stdout)
    assert (facts["status"], facts["slots"], facts["incidents"], facts["open"]) == ("interrupted", 80, 2, [2])
    later = rankmesh.resume_watch(folder, (STORED / "later.txt").read_text().splitlines())
    ends = [(one.id, one.flow, one.slots) for one in later if one.event == "closed"]
    assert ends == [(2, "e-b", 6), (3, "b-a", 1)]
