"""A second process for a run's report. It loads matplotlib on another core while this one reads and solves.

It only ever saves time. It writes no file, and whenever it gives no page, the report is drawn here instead, which
raises any error in its usual place. `rankmesh/drawing_process.py` is its program.
"""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rankmesh.result import Result

Reporter = Callable[["Result"], None]
"""Writes report.html into a result's folder."""

_MOST_ENTRIES = 1_000_000
"""Of Y or A. Copies of a larger run would cost much memory, and save little of its time."""


def report_here(result: "Result") -> None:
    result.report()


@contextlib.contextmanager
def reporter(wanted: bool) -> Iterator[bool | Reporter]:
    """Enter this before the slow imports, and give what it yields to `conclude` once, with a fresh result."""
    if not wanted or (process := _started()) is None:
        yield wanted
        return
    try:
        from scenarios.run.process import interrupt_on_termination

        with interrupt_on_termination():
            yield partial(_report_in, process)
    finally:
        process.kill()
        process.communicate()


def _free_cores() -> int:
    """With this process's own. On a busy machine, a second process would only add its imports to the wait."""
    cores = os.cpu_count() or 1
    if sys.platform != "linux":
        return cores
    with contextlib.suppress(OSError, LookupError, ValueError):
        running = int(Path("/proc/loadavg").read_text().split()[3].partition("/")[0])
        cores -= running - 1
    return min(cores, len(os.sched_getaffinity(0)))


def _started() -> "subprocess.Popen[bytes] | None":
    cores = _free_cores()
    if cores < 2 or "matplotlib" in sys.modules:
        return None
    # It must find the same code as this process did, and it forks, so BLAS must start no threads in it.
    settings = {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command, pipe = [sys.executable, "-P", "-m", "rankmesh.drawing_process", str(cores)], subprocess.PIPE
    try:
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, env=os.environ | settings)
    except OSError:
        return None


def _report_in(process: "subprocess.Popen[bytes]", result: "Result") -> None:
    from scenarios.store.atomic import write_atomically

    if result.folder is not None and _is_small(result):
        output, warnings = process.communicate(pickle.dumps(result))
        if process.returncode == 0 and result.folder.is_dir():
            sys.stderr.write(warnings.decode(errors="replace"))
            write_atomically(result.folder / "report.html", output.rpartition(b"\0")[2])
            return
    process.kill()
    report_here(result)


def _is_small(result: "Result") -> bool:
    if (outline := result.outline) is None:
        return True
    return max(len(outline.row_labels), len(outline.flow_labels)) * len(outline.column_labels) <= _MOST_ENTRIES
