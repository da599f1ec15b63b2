"""`rankmesh reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from rankmesh.cli.common import note, say


def reproduce(
    figures: Annotated[
        list[str] | None,
        typer.Argument(metavar="[1-5|spectrum|answers]...", help="Which figures to make. Default: all."),
    ] = None,
    data: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A folder with the public data sets anywhere under it.")
    ] = None,
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="DIR", help="For the report. Runs that it already holds are reused.")
    ] = Path("runs/reproduction"),
    quick: Annotated[bool, typer.Option("--quick", help="Tiny problems, to check that everything runs.")] = False,
) -> None:
    """Repeat the paper's experiments, and write one report with its figures beside ours."""
    from rankmesh.reproduce import compose
    from rankmesh.reproduce.bench import Bench
    from scenarios.runtime.process import lean_numerics

    with lean_numerics():
        made = compose.reproduce(Bench(out, data, quick, note), figures or ())
    note(*(f"warning: {text}" for text in made.missing))
    say(*made.table.splitlines(), "", f"Report: {made.report}")


def register(app: typer.Typer) -> None:
    app.command()(reproduce)
