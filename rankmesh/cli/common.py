"""What the commands share: output, options, exit statuses, and driving a run.

A command lets `InputError`, `BrokerError` and `StorageError` pass, since `main` turns them into exit statuses.
"""

import contextlib
import errno
import gc
import itertools
import os
import stat
import sys
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from broker.errors import BrokerError
from broker.keeper_process import Keeper
from rankmesh.text import printable
from scenarios.errors import InputError, StorageError

if TYPE_CHECKING:
    from rankmesh.result import Result
    from scenarios.runtime.controls import Controls
    from scenarios.runtime.solve.runner import Outcome
    from scenarios.store.folder import Record

SUCCESS = 0
FAILURE = 1
BAD_INPUT = 2
OTHER_OUTCOME = 3
_TYPER_ON_CTRL_C = 130

Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a scenario key, as in solver.method=edge. Repeatable."),
]
Out = Annotated[
    Path | None, typer.Option("--out", "-o", metavar="DIR", help="The run folder. Default: a new one under runs/.")
]
Force = Annotated[bool, typer.Option("--force", help="Replace a run that the folder already holds.")]
Workers = Annotated[int, typer.Option(metavar="K", min=0, help="Host the agents in K other processes (MQTT only).")]
Listen = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="Serve a live page and /metrics there. A port alone is on 127.0.0.1."),
]


def say(*lines: str) -> None:
    """Results, to standard output. Control characters are spelled out, and a closed pipe or terminal is no error."""
    emit("".join(f"{printable(line)}\n" for line in lines), sys.stdout)


def note(*lines: str) -> None:
    """Progress and warnings, to standard error."""
    with contextlib.suppress(StorageError):  # There is nowhere left to say so.
        emit("".join(f"{printable(line)}\n" for line in lines), sys.stderr)


def emit(text: str, stream: TextIO) -> bool:
    """Returns whether the reader was still there."""
    try:
        stream.write(text)
        stream.flush()
    except OSError as error:
        terminal_is_gone = error.errno == errno.EIO and stat.S_ISCHR(os.fstat(stream.fileno()).st_mode)
        _discard(stream)  # Or the flush at exit would fail on the same bytes.
        if not isinstance(error, BrokenPipeError) and not terminal_is_gone:
            raise StorageError(f"cannot write to standard output: {error.strerror or error}") from error
        return False
    return True


def _discard(stream: TextIO) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextlib.contextmanager
def live_progress() -> "Iterator[Callable[[Record], None] | None]":
    """The progress bar, which must not take the result with it by failing to clear a terminal that is gone."""
    from rankmesh.cli.progress import progress_bar

    stream = sys.stderr
    with progress_bar() as show:
        try:
            yield show
        finally:
            if show is not None and not stream.isatty():
                _discard(stream)


@contextlib.contextmanager
def listening(address: str | None, controls: "Controls", is_watch: bool) -> "Iterator[Controls]":
    """Yields the controls of a run or a watch that can be followed at this address."""
    if address is None:
        yield controls
        return
    from rankmesh.live.run import RunView
    from rankmesh.live.server import serving
    from rankmesh.live.watch import WatchView

    assert controls.out is not None
    view = WatchView(controls.out) if is_watch else RunView(controls.out)

    def hear(record: "Record") -> None:
        view.hear(record)
        if controls.on_event is not None:
            controls.on_event(record)

    with serving(address, view) as url:
        note(f"live page: {url}")
        yield replace(controls, on_event=hear, on_sent=view.hear_sent if isinstance(view, RunView) else None, page=url)


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """For slow imports. What they make is never garbage, so it joins the oldest generation without being searched."""
    from scenarios.runtime.process import without_collecting

    with without_collecting():
        yield
        gc.freeze()
        gc.unfreeze()  # Thawed objects go to the oldest generation.


@contextlib.contextmanager
def exit_statuses() -> Iterator[None]:
    try:
        yield
    except (InputError, BrokerError, StorageError) as error:
        note(*f"error: {error}".split("\n"))
        sys.exit(FAILURE if isinstance(error, StorageError) else BAD_INPUT)
    except SystemExit as ending:
        if ending.code != _TYPER_ON_CTRL_C:
            raise
        note("stopped")
        sys.exit(FAILURE)
    except MemoryError:
        note("error: out of memory. Solve fewer rows or columns at a time")
        sys.exit(FAILURE)


@contextlib.contextmanager
def run_folder(out: Path | None, name: str) -> Iterator[Path]:
    """`out`, or else a new folder under runs/, which goes again if nothing is written to it."""
    if out is not None:
        yield out
        return
    stem = "".join(letter if letter.isalnum() else "-" for letter in name)[:40] + time.strftime("-%Y%m%d-%H%M%S")
    for count in itertools.count(1):
        path = Path("runs", stem if count == 1 else f"{stem}-{count}")
        try:
            path.mkdir(parents=True)
            break
        except OSError as error:
            if not path.exists():
                raise InputError(f"cannot create {path}: {error.strerror}. Choose a folder with --out") from None
    try:
        yield path
    finally:
        with contextlib.suppress(OSError):
            path.rmdir()
            path.parent.rmdir()


def drive(
    start: "Callable[[Controls], Awaitable[Outcome]]",
    *,
    out: Path | None,
    force: bool = False,
    workers: int = 0,
    report: bool = False,
    warned: Sequence[str] = (),
    keeper: Keeper | None = None,
    listen: str | None = None,
) -> int:
    """Run with a progress bar until the end or a signal, then `conclude`. Returns the exit status.

    For example: `raise typer.Exit(drive(partial(run_scenario, scenario), out=out, force=force))`.
    `warned` holds the warnings that the user has seen already.
    """
    import asyncio

    from broker.loop import run_in_loop
    from rankmesh.result import Result
    from scenarios.runtime.controls import Controls
    from scenarios.runtime.process import stop_on_signals

    async def until_stopped() -> "Outcome":
        stop = asyncio.Event()
        with stop_on_signals(stop), live_progress() as show:
            controls = Controls(out=out, force=force, workers=workers, on_event=show, stop=stop, keeper=keeper)
            with listening(listen, controls, is_watch=False) as controls:
                return await start(controls)

    return conclude(Result.of(run_in_loop(until_stopped())), report=report, warned=warned)


def conclude(result: "Result", *, report: bool = False, warned: Sequence[str] = ()) -> int:
    """Write the result's tables, print the closing lines, and return the exit status.

    `report` says whether to write the report, or is the function that writes it.
    """
    from rankmesh.cli.closing import file_lines, outcome_lines
    from rankmesh.cli.findings import planted_lines
    from rankmesh.results.exports import write_exports
    from rankmesh.results.wording import preparation_lines

    note(*preparation_lines(result.summary))
    note(*(f"warning: {warning}" for warning in result.summary["warnings"] if warning not in warned))
    try:
        say(*outcome_lines(result))
    finally:
        write_exports(result)
        # Whoever stopped the run is waiting for the process to end, and drawing takes seconds.
        if report and result.status != "interrupted":
            with importing():
                import rankmesh.report.compose  # noqa: F401
            result.report()
    say(*file_lines(result), *planted_lines(result))
    return SUCCESS if result.converged else OTHER_OUTCOME
