"""A watch on all that a real node exporter tells of this machine.

Whatever else the machine does moves its series too, and may outscore a planted write or use up a budget. So the write's
rank is not tested, and there is no budget.
"""

import contextlib
import os
import signal
import subprocess
import time
from datetime import UTC, datetime

import pytest

from rankmesh.watching.folder import Stored
from tests.rankmesh.cli.support import Process
from tests.rankmesh.deploy.support import Trace, until
from tests.rankmesh.watching import servers
from tests.rankmesh.watching.support import table

STEP = 1
WRITTEN = "node_disk_written_bytes_total"


def write_to_disk(path, seconds):
    block, stop = os.urandom(2**24), time.monotonic() + seconds
    with path.open("wb", buffering=0) as file:
        while time.monotonic() < stop:
            file.write(block)
            os.fsync(file.fileno())
            file.seek(file.tell() % 2**28)


def seconds_of(label):
    return datetime.fromisoformat(label).replace(tzinfo=UTC).timestamp()


@pytest.mark.live
@pytest.mark.slow
def test_a_disk_write_is_found_among_all_series_and_each_episode_is_one_alert_with_the_instance(tmp_path):
    if not os.major(tmp_path.stat().st_dev):
        pytest.skip("the temporary folder is on no block device")
    folder = tmp_path / "run"
    with contextlib.ExitStack() as stack:
        node = stack.enter_context(servers.node_exporter(tmp_path))
        source = stack.enter_context(servers.prometheus(tmp_path, node.url, f"{STEP}s"))
        webhook = stack.enter_context(servers.serving(lambda *_: (200, "")))
        alerts = stack.enter_context(servers.alertmanager(tmp_path, webhook))
        until(lambda: source.get("/api/v1/query", query="up")["data"]["result"], "a scrape")
        options = "--query", '{job="links"}', "--step", STEP, "--alertmanager", alerts.url, "-o", folder
        watch = stack.enter_context(Process("watch", "rpca", source.url, *options, stdout=subprocess.DEVNULL))
        time.sleep(100 * STEP)
        Trace(folder).wait_for("watching")
        began = time.time()
        write_to_disk(tmp_path / "planted", 8 * STEP)
        ended = time.time()
        (tmp_path / "planted").unlink()
        until(lambda: seconds_of(Stored.read(folder).state.book.latest) > ended + 5 * STEP, "the write to be judged")
        watch.send_signal(signal.SIGINT)
        assert watch.finish().returncode == 0
        fired = alerts.get("/api/v2/alerts")
    written = [row for row in table(folder / "incidents.csv") if WRITTEN in row["flow"] and float(row["size"]) > 0]
    assert any(seconds_of(row["start"]) <= ended and seconds_of(row["end"]) >= began for row in written), written
    episodes = [row["id"] for row in table(folder / "episodes.csv")]
    assert sorted(alert["annotations"]["episode"] for alert in fired) == sorted(episodes)
    assert {alert["labels"]["instance"] for alert in fired} == {node.url.removeprefix("http://")}
