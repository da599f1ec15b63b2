"""The Compose file of a watch, in real containers."""

import os
import re

import httpx
import pytest

from tests.rankmesh.deploy.support import Trace
from tests.rankmesh.watching.support import table

pytestmark = pytest.mark.compose


def test_one_command_shows_planted_incidents_arriving(clone):
    (clone.folder / "docker-compose.watch.yml").replace(clone.folder / "docker-compose.yml")
    (clone.folder / "docker-compose.watch.yml").touch()
    clone.start()
    trace = Trace(run := clone.run_folder())
    for _ in range(2):
        trace.wait_for("closed")
    assert "Episodes" in httpx.get(f"http://127.0.0.1:{clone.live_port}", timeout=60).text
    clone.compose("stop")
    assert clone.containers()["watch"]["State"]["ExitCode"] == 0
    planted = set(re.findall(r"(\S+)  planted (\S+):", clone.compose("logs", "--no-color", "feed")))
    found = {(row["start"], row["flow"]) for row in table(run / "incidents.csv")}
    assert len(found & planted) >= 2 and "opened  #1" in clone.output
    assert (run / "report.html").is_file() and {path.stat().st_uid for path in run.iterdir()} == {os.getuid()}
