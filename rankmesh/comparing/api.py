"""Comparing from Python."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from rankmesh.api import RunOptions, scenario_of, scenario_of_inputs
from rankmesh.comparing import tables, wording
from rankmesh.comparing.contenders import Methods
from rankmesh.comparing.findings import Findings
from rankmesh.comparing.folder import FIGURE_FOLDER, FIGURE_FORMATS, REPORT
from rankmesh.comparing.instance import Optimum
from rankmesh.comparing.page import require_x_axis, write_report
from rankmesh.comparing.running import Hosting, Request, Seeds, run_comparison
from rankmesh.result import Location
from rankmesh.results.exports import Row
from rankmesh.text import aligned
from scenarios.errors import InputError
from scenarios.schema import Scenario

if TYPE_CHECKING:
    from pandas import DataFrame


class Comparison:
    """In its frames, a cost is infinite where the tolerance was never reached."""

    def __init__(self, findings: Findings, x_axis: str = "log") -> None:
        self._findings, self._x_axis = findings, x_axis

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

    def grid(self) -> "DataFrame":
        """As grid.csv: the same for every point of each grid, and whether it is the `best`."""
        return self._frame(tables.grid_rows).set_index("method")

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
        self,
        out: Location | None = None,
        figures: Location | None = None,
        formats: Sequence[str] = FIGURE_FORMATS,
        x_axis: str | None = None,
    ) -> Path:
        """Write the HTML report, and with `figures` each figure. By default both go into the comparison's folder."""
        if out is None:
            if self.folder is None:
                raise InputError("this comparison has no folder. Name a file, as in report('report.html')")
            out, figures = self.folder / REPORT, figures or self.folder / FIGURE_FOLDER
        exported = None if figures is None else Path(figures).expanduser()
        return write_report(
            self._findings, Path(out).expanduser(), exported, formats, require_x_axis(x_axis or self._x_axis)
        )

    def _frame(self, rows_of: Callable[[Findings], Iterator[Row]]) -> "DataFrame":
        from pandas import DataFrame

        header, *rows = rows_of(self._findings)
        return DataFrame(rows, columns=list(header))

    def __repr__(self) -> str:
        rows = wording.table_rows(self._findings, self._findings.standings())
        return "\n".join([f"{wording.caption(self._findings)}:", *aligned(rows)])


def compare(
    scenario: Location | Mapping[str, Any] | Scenario,
    methods: Methods,
    *,
    seeds: Seeds = None,
    data: object = None,
    routing: object = None,
    owners: object = None,
    edges: object = None,
    links: object = None,
    best_by: str = "bytes_delivered",
    x_axis: str = "log",
    **options: Unpack[RunOptions],
) -> Comparison:
    """Run each of the `methods` on each seed of a scenario, and measure it against the certified optimum.

    `methods` is as on the command line, or a list such as `["edge", "edge+quantize"]`, or a mapping from the names to
    show to such entries. The options are those of `run`. Nothing is written unless `out` names a folder.
    With `data`, the first argument is the problem, and the inputs are as for `solve`.
    """
    if options.get("method") is not None:
        raise InputError("compare takes `methods`, and no keyword `method`. Remove it")
    name = Path(scenario).stem if isinstance(scenario, str | PathLike) else ""
    out = None if (given := options.get("out")) is None else Path(given).expanduser().absolute()
    hosting = Hosting(options.get("workers", 0), watching=lambda: contextlib.nullcontext(options.get("on_event")))
    require_x_axis(x_axis)
    inputs = data, routing, owners, edges, links
    if data is None and any(one is not None for one in inputs):
        raise InputError(
            "routing, owners, edges and links go with `data`. A scenario names its own, as in network.edges"
        )
    loaded, in_memory = (
        (scenario_of(scenario, options), []) if data is None else scenario_of_inputs(scenario, inputs, options)
    )
    request = Request(name, loaded, methods, seeds, out, options.get("force", False), best_by, inputs * bool(in_memory))
    findings = run_comparison(request, hosting)
    stopped = ["the comparison was interrupted; it holds the runs that had ended"] * findings.interrupted
    for warning in (*findings.warnings, *wording.kept_lines(findings), *wording.failure_lines(findings), *stopped):
        warnings.warn(warning, stacklevel=2)
    comparison = Comparison(findings, x_axis)
    if out is not None:
        comparison.report()
    return comparison
