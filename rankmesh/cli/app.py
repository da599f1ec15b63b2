"""The `rankmesh` command. Each sub-command imports what is heavy only when it runs."""

import atexit
import gc
import io
import sys
from typing import Annotated

import typer

from rankmesh.cli import comparing, deploy, inspecting, reporting, reproduce, running, solving, watching
from rankmesh.cli.common import exit_statuses, say

app = typer.Typer(
    name="rankmesh",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        say(f"rankmesh {version('rankmesh')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    """Agents on a graph split their data into low-rank and sparse parts, and prove the answer optimal.

    Exit status: 0 converged or done, 2 bad input, 3 any other outcome of a run, 1 anything else.
    """


app.command()(running.run)
app.command("list")(running.list_scenarios)
app.command()(inspecting.inspect)
app.command()(solving.solve)
app.command()(watching.watch)
app.command()(reporting.report)
app.command()(running.resume)
app.command()(comparing.compare)
deploy.register(app)
reproduce.register(app)


def main() -> None:
    for name in ("stdout", "stderr"):
        if (stream := getattr(sys, name)) is None:  # It was closed before the start.
            setattr(sys, name, io.StringIO())
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Otherwise Python spends half a second at exit on freeing the libraries' objects one by one.
    atexit.register(gc.freeze)
    thresholds = gc.get_threshold()
    # Importing makes a million objects and no garbage, and searching them for cycles would take a tenth of its time.
    gc.set_threshold(100_000)
    try:
        with exit_statuses():
            app(prog_name="rankmesh")
    finally:
        gc.set_threshold(*thresholds)
