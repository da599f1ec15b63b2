"""This checkout against an earlier commit, which is unpacked from git and run with the same libraries."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.measure import ONLY_P1, row, side_by_side, table

RELEASE = "35c45b2"
ROOT = Path(__file__).resolve().parents[1]
RUNS = (
    *(("backbone", "tree", "virtual"), ("backbone", "edge", "virtual"), ("backbone", "tree", "mqtt")),
    *(("abilene-flows", "tree", "virtual"), ("planetlab", "tree", "virtual"), ("regression", "tree", "virtual")),
    *(("regression", "edge", "virtual"), ("outliers", "paper", "virtual")),
)
SERVER = """
import json, sys, rankmesh
for line in sys.stdin:
    source, options = json.loads(line)
    print(json.dumps(rankmesh.run(source, **options).summary), flush=True)
"""


@contextlib.contextmanager
def contender(tree):
    """A function that times one run by the code in `tree`. Its process stays, so imports are paid once."""
    environment = {**os.environ, "OMP_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SERVER], cwd=tree, env=environment, **pipes) as server:

        def seconds(source, **options):
            print(json.dumps([source, options]), file=server.stdin, flush=True)
            summary = json.loads(server.stdout.readline())
            if summary["status"] != "converged":
                raise RuntimeError(f"{source} ended as {summary['status']}: {summary['reason']}")
            return summary["wall_seconds"]

        seconds("completion", transport="virtual")
        yield seconds


@contextlib.contextmanager
def unpacked():
    """The release's source."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


@contextlib.contextmanager
def contenders():
    """The release, and this checkout."""
    with unpacked() as folder, contender(folder) as before, contender(ROOT) as now:
        yield before, now


def measure(setup):
    yield table("Case", "Method", "Transport", f"{RELEASE}, s", "Now, s", "Time against it")
    with contenders() as (before, now):
        for name, method, transport in RUNS:
            if (source := setup.case(name)) is None:
                continue
            runs = before, partial(now, settings=ONLY_P1)
            runs = [partial(run, str(source), method=method, transport=transport) for run in runs]
            old, new = side_by_side(setup.repeats, *runs)
            yield row(name, f"`{method}`", transport, f"{old:.2f}", f"{new:.2f}", f"{new / old:.2f}")
