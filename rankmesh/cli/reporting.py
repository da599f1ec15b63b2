"""`report`."""

from pathlib import Path
from typing import Annotated

import typer

from rankmesh.cli.common import say


def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Run folders. Several are overlaid.")],
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="FILE.html", help="Default: report.html in the first DIR.")
    ] = None,
    figures: Annotated[Path | None, typer.Option(metavar="DIR", help="Also save each figure as PNG and SVG.")] = None,
) -> None:
    """Write one self-contained HTML page on one or more runs."""
    from rankmesh.api import write_report

    say(str(write_report(folders, out, figures)))
