"""What the Python functions return: a run that can also write its report."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from rankmesh.results.run import Run
from scenarios.errors import InputError

Location = str | PathLike[str]


class Result(Run):
    """Arrays have one column per time, and rows in the input's order. What a run lacks is None."""

    def report(self, out: Location | None = None, figures: Location | None = None) -> Path:
        """Write the HTML report, by default into the run folder."""
        return report_on([self], out, figures)


def report_on(
    runs: Sequence[Run], out: Location | None, figures: Location | None, formats: Sequence[str] = ("png", "svg")
) -> Path:
    if not runs:
        raise InputError("a report needs at least one run")
    if out is None:
        if runs[0].folder is None:
            raise InputError("this run has no folder to hold its report. Name a file, as in report('report.html')")
        out = runs[0].folder / "report.html"
    # Only now, since importing matplotlib takes seconds.
    from rankmesh.report import write_report

    return write_report(runs, Path(out), None if figures is None else Path(figures), tuple(formats))
