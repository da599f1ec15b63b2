"""Comparing from Python."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from rankmesh.api import RunOptions, scenario_of
from rankmesh.comparing import tables, wording
from rankmesh.comparing.contenders import Methods
from rankmesh.comparing.findings import Findings
from rankmesh.comparing.folder import FIGURE_FOLDER, FIGURE_FORMATS, REPORT
from rankmesh.comparing.instance import Optimum
from rankmesh.comparing.page import write_report
from rankmesh.comparing.running import Hosting, Seeds, run_comparison
from rankmesh.result import Location
from rankmesh.results.exports import Row
from rankmesh.text import aligned
from scenarios.errors import InputError
from scenarios.schema import Scenario

if TYPE_CHECKING:
    from pandas import DataFrame


class Comparison:
    """In its frames, a cost is infinite where the tolerance was never reached."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    @property
    def folder(self) -> Path | None:
        return self._findings.folder

    @property
    def complete(self) -> bool:
        """Whether no run failed or was interrupted."""
        return self._findings.complete

    @property
    def optima(self) -> dict[int, Optimum]:
        """By seed."""
        return {optimum.seed: optimum for optimum in self._findings.optima}

    def table(self) -> "DataFrame":
        """As compare.csv, indexed by method."""
        return self._frame(tables.summary_rows).set_index("method")

    def runs(self) -> "DataFrame":
        """As runs.csv."""
        return self._frame(tables.run_rows)

    def curves(self) -> "DataFrame":
        """As curves.csv."""
        return self._frame(tables.curve_rows)

    def bands(self) -> "DataFrame":
        """As bands.csv."""
        return self._frame(tables.band_rows)

    def report(
        self, out: Location | None = None, figures: Location | None = None, formats: Sequence[str] = FIGURE_FORMATS
    ) -> Path:
        """Write the HTML report, and with `figures` each figure. By default both go into the comparison's folder."""
        if out is None:
            if self.folder is None:
                raise InputError("this comparison has no folder. Name a file, as in report('report.html')")
            out, figures = self.folder / REPORT, figures or self.folder / FIGURE_FOLDER
        exported = None if figures is None else Path(figures).expanduser()
        return write_report(self._findings, Path(out).expanduser(), exported, formats)

    def _frame(self, rows_of: Callable[[Findings], Iterator[Row]]) -> "DataFrame":
        from pandas import DataFrame

        header, *rows = rows_of(self._findings)
        return DataFrame(rows, columns=list(header))

    def __repr__(self) -> str:
        return "\n".join([f"{wording.caption(self._findings)}:", *aligned(wording.table_rows(self._findings))])


def compare(
    scenario: Location | Mapping[str, Any] | Scenario,
    methods: Methods,
    *,
    seeds: Seeds = None,
    **options: Unpack[RunOptions],
) -> Comparison:
    """Run each of the `methods` on each seed of a scenario, and measure it against the certified optimum.

    `methods` is as on the command line, or a list such as `["edge", "edge+quantize"]`, or a mapping from the names to
    show to such entries. The options are those of `run`. Nothing is written unless `out` names a folder.
    """
    if options.get("method") is not None:
        raise InputError("compare takes `methods`, and no keyword `method`. Remove it")
    name = Path(scenario).stem if isinstance(scenario, str | PathLike) else ""
    out = None if (given := options.get("out")) is None else Path(given).expanduser().absolute()
    hosting = Hosting(options.get("workers", 0), watching=lambda: contextlib.nullcontext(options.get("on_event")))
    loaded = scenario_of(scenario, options)
    findings = run_comparison(name, loaded, methods, seeds, out, options.get("force", False), hosting)
    stopped = ["the comparison was interrupted; it holds the runs that had ended"] * findings.interrupted
    for warning in (*findings.warnings, *wording.failure_lines(findings), *stopped):
        warnings.warn(warning, stacklevel=2)
    comparison = Comparison(findings)
    if out is not None:
        comparison.report()
    return comparison
