"""This checkout against an earlier commit, which is unpacked from git and run with the same libraries."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.answering import WEEKS
from benchmarks.measure import ONLY_P1, row, side_by_side, table, timed

RELEASE = "3bc1712"
ROOT = Path(__file__).resolve().parents[1]
HEADER = ("Work", f"{RELEASE}, s", "Now, s", "Faster by")
VIRTUAL = "transport.kind=virtual"
SMALL = ("network.agents=10", "network.radius=0.5", "data.columns=80")
SERVER = """
import json, sys, rankmesh
for line in sys.stdin:
    source, options = json.loads(line)
    print(json.dumps(rankmesh.run(source, **options).summary), flush=True)
"""


@contextlib.contextmanager
def contender(tree):
    """A function that runs the code in `tree` and gives the summary. Its process stays, so imports are paid once."""
    environment = {**os.environ, "OMP_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SERVER], cwd=tree, env=environment, **pipes) as server:

        def summary_of(source, *settings):
            print(json.dumps([source, {"settings": settings}], default=str), file=server.stdin, flush=True)
            summary = json.loads(server.stdout.readline())
            if summary["status"] != "converged":
                raise RuntimeError(f"{source} ended as {summary['status']}: {summary['reason']}")
            return summary

        summary_of("completion", VIRTUAL)
        yield summary_of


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


def week_of(setup, name):
    """The scenario of a `solve` with no settings. It needs the public data, in a folder `data` beside the cases."""
    if setup.cases is None or not (folder := setup.cases.parent / "data" / name).is_dir():
        return None
    return {"problem": "anomalies", "data": {"observations": folder / "loads.csv", "routing": folder / "routing.csv"}}


def _row(name, old, new):
    return row(name, f"{old:.1f}", f"{new:.1f}", f"{old / new:.1f}x")


def _compare(both, repeats, name, *runs):
    """A run is a scenario with its settings. The times are sums over the runs."""

    def seconds(summary_of):
        return sum(summary_of(*run)["wall_seconds"] for run in runs)

    return _row(name, *side_by_side(repeats, *(partial(seconds, one) for one in both)))


def measure(setup):
    yield table(*HEADER)
    with contenders() as both:
        compare = partial(_compare, both, setup.repeats)
        for method in ("tree", "edge"):
            runs = (
                ("backbone", VIRTUAL, *SMALL, *ONLY_P1, f"seed={seed}", f"solver.method={method}") for seed in range(3)
            )
            yield compare(f"10 routers, 80 slots, three seeds, `{method}`", *runs)
        for method, kind in product(("tree", "edge"), ("virtual", "mqtt")):
            run = setup.case("backbone"), f"solver.method={method}", f"transport.kind={kind}", *ONLY_P1
            yield compare(f"backbone, `{method}`, `{kind}`", run)
        yield compare("`spectrum`, with its cross-validation", ("spectrum",))


def weeks(setup):
    """Whole solves with no settings, and whole watches."""
    yield table(*HEADER)
    with contenders() as both:
        for name in WEEKS:
            if source := week_of(setup, name):
                yield _compare(both, setup.repeats, f"`solve` of {name}", (source,))
    with unpacked() as release, tempfile.TemporaryDirectory() as folder:
        for name in WEEKS:
            if source := week_of(setup, name):
                files = source["data"]["observations"], "--routing", source["data"]["routing"]
                watch = partial(_seconds, folder, "watch", "anomalies", *files)
                both = partial(watch, tree=release), partial(watch, tree=ROOT)
                yield _row(f"`watch` of {name}", *side_by_side(setup.repeats, *both))


def _seconds(folder, *arguments, tree):
    """Of a whole command, in a new process."""
    command = [sys.executable, "-m", "rankmesh", *arguments, "--out", tempfile.mkdtemp(dir=folder)]
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    return timed(partial(subprocess.run, command, cwd=tree, env=environment, check=True, capture_output=True))


def command(setup):
    """From the command to the report, in a new process. Each contender's first run compiles its modules."""
    yield table(*HEADER)
    with unpacked() as release, tempfile.TemporaryDirectory() as folder:
        random, path = np.random.default_rng(0), Path(folder) / "table.csv"
        Y = random.standard_normal((10, 2)) @ random.standard_normal((2, 100)) + random.normal(0, 0.05, (10, 100))
        np.savetxt(path, Y + 8 * (random.random(Y.shape) < 0.01), delimiter=",")
        both = [partial(_seconds, folder, "solve", "rpca", path, tree=tree) for tree in (release, ROOT)]
        side_by_side(1, *both)
        yield _row("`solve` of a 10 x 100 table", *side_by_side(setup.repeats, *both))
