"""Running and timing, shared by the benchmarks."""

import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from broker.loop import run_in_loop
from scenarios.runtime.controls import Controls
from scenarios.runtime.solve.runner import run_scenario
from scenarios.schema import load_scenario

ONLY_P1 = ("data.prepare=none", "answer.incidents=false")
"""The solvers are compared without the steps before and after them."""


@dataclass(frozen=True)
class Setup:
    cases: Path | None
    repeats: int

    def case(self, name):
        """The reference case's file where there is one, else the bundled scenario of that name, else None."""
        if self.cases and (self.cases / f"{name}.toml").exists():
            return self.cases / f"{name}.toml"
        return name if name in ("backbone", "regression", "completion", "outliers") else None


def run(source, *settings, dataset=None):
    """One run with its folder, so that the trace and checkpoints are paid for."""
    scenario = load_scenario(source, ["transport.kind=virtual", *settings])
    with tempfile.TemporaryDirectory() as folder:
        return run_in_loop(run_scenario(scenario, Controls(Path(folder)), dataset))


def certified(source, *settings):
    summary = run(source, *ONLY_P1, *settings).summary
    if summary["status"] != "converged":
        raise RuntimeError(f"{source} {' '.join(settings)} ended as {summary['status']}: {summary['reason']}")
    return summary


def in_fresh_process(source, *settings):
    """The summary, with `peak_bytes`: the peak memory of the run's process plus that of its broker."""
    command = [sys.executable, "-m", __name__, str(source), *settings]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def timed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def side_by_side(repeats, *contenders):
    """The median of each contender's seconds, taking turns so that a change in the machine's load hits all."""
    rounds = [[contender() for contender in contenders] for _ in range(repeats)]
    return [statistics.median(seconds) for seconds in zip(*rounds, strict=True)]


def table(*header):
    return f"| {' | '.join(header)} |\n|{'---|' * len(header)}"


def row(*cells):
    return f"| {' | '.join(map(str, cells))} |"


def hardware(_setup):
    processor = Path("/proc/cpuinfo").read_text().partition("model name")[2].splitlines()[0].strip("\t: ")
    yield (
        f"Measured on {os.cpu_count()} shared cores ({processor}), with Linux, Python {platform.python_version()}, "
        f"numpy {version('numpy')} and one BLAS thread."
    )


def own_peak():
    """In KiB. ru_maxrss would include the parent's size at the fork."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0])


if __name__ == "__main__":
    found = certified(*sys.argv[1:])
    broker = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss if found["transport"] == "mqtt" else 0
    print(json.dumps({**found, "links": None, "peak_bytes": 1024 * (own_peak() + broker)}))
