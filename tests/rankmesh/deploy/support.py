import json
import os
import subprocess
import sys
import time
from pathlib import Path

from scenarios.runtime.shards import read_shards
from scenarios.runtime.solve.brokered import serve
from scenarios.store.folder import read_trace

ROOT = Path(__file__).resolve().parents[3]
TINY = """
problem = "rpca"
[data]
rows = 40
columns = 40
[network]
agents = 5
radius = 0.6
[solver]
lambda_nuclear = 1
lambda_l1 = 0.2
"""


def command(*arguments):
    return [sys.executable, "-m", "rankmesh", *map(str, arguments)]


def rankmesh(*arguments, environ=None, timeout=300):
    environment = {**os.environ, **(environ or {})}
    return subprocess.run(command(*arguments), env=environment, capture_output=True, text=True, timeout=timeout)


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def until(condition, what, seconds=180):
    give_up = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < give_up, f"gave up waiting for {what}"
        time.sleep(0.02)
    return found


class Trace:
    """Follows a live run. Each `wait_for` looks only at what comes after the record that the last one found."""

    def __init__(self, folder):
        self._folder, self._offset, self._unread = folder, 0, []

    def wait_for(self, event, **facts):
        def arrived():
            records, self._offset = read_trace(self._folder, self._offset)
            self._unread += records
            while self._unread:
                record = self._unread.pop(0)
                if record["event"] == event and facts.items() <= record.items():
                    return record
                assert record["event"] != "end", f"the run ended before {event} {facts}: {record}"
            return None

        return until(arrived, f"{event} {facts} in the trace")


async def serve_shards(paths, url):
    ending, _ = await serve(read_shards(paths), url, None)
    return ending
