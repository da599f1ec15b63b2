"""Cells on Dask. The only module that touches it."""

import contextlib
import logging
import os
import signal
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from rankmesh.sweep.grid import Cell, input_files
from rankmesh.sweep.task import ignore_ctrl_c, run_cell
from scenarios.errors import InputError
from scenarios.schema.overrides import plain

CONNECT_SECONDS = 15
NO_WORKER_SECONDS = 120


@contextlib.contextmanager
def dask_client(scheduler: str | None, jobs: int | None, cells: int) -> Iterator[Any]:
    if find_spec("distributed") is None:
        raise InputError('a sweep needs Dask. Install it with: pip install "rankmesh[sweep]"')
    from distributed import Client, LocalCluster

    with contextlib.ExitStack() as stack:
        if scheduler is None:
            size = {"n_workers": min(jobs or os.cpu_count() or 1, cells), "threads_per_worker": 1, "memory_limit": 0}
            # Even without a dashboard, the scheduler serves some pages, by default on every interface.
            pages = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
            private = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": pages}
            # A worker that is shut down in mid-cell cannot remove its copy of the inputs, so the sweep does.
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="rankmesh-", ignore_cleanup_errors=True))
            with _hang_up_blocked():
                cluster = stack.enter_context(
                    LocalCluster(**size, **private, env={"TMPDIR": scratch}, silence_logs=logging.ERROR)
                )
            client = Client(cluster, set_as_default=False)
            client.run(ignore_ctrl_c)
        else:
            try:
                client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"cannot reach a Dask scheduler at {scheduler} ({error}). Check the address, as in tcp://HOST:8786"
                ) from None
        yield stack.enter_context(client)


@contextlib.contextmanager
def _hang_up_blocked() -> Iterator[None]:
    """Processes started meanwhile inherit the block. A closing terminal signals them too, but the sweep ends them."""
    if not hasattr(signal, "SIGHUP"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def run_cells(client: Any, cells: Sequence[Cell]) -> Iterator[tuple[Cell, dict[str, bytes] | str]]:
    """Each cell as it ends, with its files or why it failed."""
    from distributed import as_completed

    sent: dict[Path, Any] = {}
    pending, release = {}, version("rankmesh")
    for cell in cells:
        assert cell.scenario is not None
        inputs = input_files(cell.scenario)
        for path in set(inputs.values()) - sent.keys():
            # Scattered data dies with its worker. As a task it is large, but the scheduler can hand it out again.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                sent[path] = client.submit(bytes, path.read_bytes(), pure=False)
        names, contents = {key: path.name for key, path in inputs.items()}, [sent[path] for path in inputs.values()]
        settings = plain(cell.scenario.model_dump(exclude_unset=True, exclude_none=True))
        pending[client.submit(run_cell, release, settings, names, *contents, pure=False)] = cell
    ended, staffed_at = as_completed(pending, loop=client.loop), time.monotonic()
    while pending:
        if ended.has_ready():
            future = next(ended)
            yield pending.pop(future), _outcome(future)
            future.release()
            continue
        time.sleep(0.2)
        if _has_workers(client):
            staffed_at = time.monotonic()
        elif time.monotonic() > staffed_at + NO_WORKER_SECONDS:
            reason = f"the Dask scheduler had no worker, or was gone, for {NO_WORKER_SECONDS} s. Start `dask worker`"
            yield from ((cell, reason) for cell in pending.values())
            return


def _has_workers(client: Any) -> bool:
    try:
        return client.status == "running" and bool(client.nthreads())
    except (OSError, RuntimeError):
        return False


def _outcome(future: Any) -> dict[str, bytes] | str:
    try:
        outcome: dict[str, bytes] | str = future.result()
    except Exception as error:  # Whatever a cell or its worker died of, the other cells go on.
        return f"{type(error).__name__}: {error}"
    return outcome
