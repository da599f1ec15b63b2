"""One cell, on a Dask worker. Files come and go as bytes, so the cluster needs no shared file system."""

import signal
import tempfile
import threading
from importlib.metadata import version
from pathlib import Path
from typing import Any

from broker.loop import run_in_loop
from scenarios.errors import InputError

_ONE_AT_A_TIME = threading.Lock()
"""A run sets the BLAS thread count of its whole process, and threads of one process would only take turns anyway."""


def run_cell(release: str, settings: dict[str, Any], names: dict[str, str], *contents: bytes) -> dict[str, bytes] | str:
    """The run folder's files by name, or why there are none. `names` and `contents` are the inputs, by scenario key."""
    from rankmesh.result import Result
    from rankmesh.results.exports import write_exports
    from scenarios.runtime.controls import Controls
    from scenarios.runtime.solve.runner import run_scenario
    from scenarios.schema import scenario_from_dict

    if (here := version("rankmesh")) != release:
        return f"a Dask worker has rankmesh {here}, and the sweep was started with {release}. Install the same on both"
    with _ONE_AT_A_TIME, tempfile.TemporaryDirectory(prefix="rankmesh-") as scratch:
        paths = {key: Path(scratch, key, name) for key, name in names.items()}
        for path, content in zip(paths.values(), contents, strict=True):
            path.parent.mkdir()
            path.write_bytes(content)
        out = Path(scratch, "run")
        try:
            scenario = scenario_from_dict(settings, Path(scratch), paths)
            write_exports(Result.of(run_in_loop(run_scenario(scenario, Controls(out=out)))))
        except InputError as error:
            return str(error)
        return {path.name: path.read_bytes() for path in out.iterdir() if not path.name.startswith(".")}


def ignore_ctrl_c() -> None:
    """For local workers. The terminal signals them too, but it is for the sweep to shut them down."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
