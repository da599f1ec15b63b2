"""The report on a comparison."""

from collections.abc import Sequence
from pathlib import Path

from rankmesh.comparing import wording
from rankmesh.comparing.figures import distance_figure
from rankmesh.comparing.findings import Findings, Standing
from rankmesh.comparing.folder import FIGURES
from rankmesh.report.compose import write_page
from rankmesh.report.overview import PROBLEMS
from rankmesh.report.page import Page
from rankmesh.report.series import scenario_settings
from rankmesh.report.style import styled
from rankmesh.report.words import number, sentence, shortened
from rankmesh.text import byte_size, counted
from scenarios.errors import InputError

_DPI = 600
"""What publishers ask of line art."""
_ZOOM = 1.4
_MEASURES = {"average": "average_distance", "consensus": "consensus_error"}
_CAPTIONS = {
    "distance": "The median over seeds, in a band from the best seed to the worst. A filled marker is where the median "
    "run ended, and one on the lower edge stands for anything below. A method with no estimate before its last is a "
    "single point.",
    "distance-rounds": "A round is a step of the fastest agent. For tree it is a sweep, which crosses the whole "
    "network several times, so bytes and time are the fairer measures.",
    "distance-bytes": "A message counts once for each neighbour that receives it. The CSV files also give the bytes "
    "published, where it counts once.",
    "distance-time": "On the virtual transport every local step takes transport.step_ms.",
    "distance-link": "The most bytes that were sent one way over any link.",
    "distance-exchanges": "The rounds in which the agents did not skip the exchange.",
    "distance-steps": "The gradients or ridge steps of the agent that took the most, and at least one for a round.",
    "average": "The agents' average, which no agent has unless the network pays to compute it.",
    "consensus": "The largest distance of an agent's Q or A from the mean, relative to that. Methods whose agents "
    "always agree are left out.",
}


def require_x_axis(scale: str) -> str:
    if scale not in ("log", "linear"):
        raise InputError(f"the x axis must be log or linear, not {scale!r}")
    return scale


def write_report(findings: Findings, out: Path, figures: Path | None, formats: Sequence[str], x_axis: str) -> Path:
    return write_page(lambda: build_page(findings, x_axis), out, figures, formats, _DPI)


@styled()
def build_page(findings: Findings, x_axis: str) -> Page:
    scenario, standings = findings.scenario, findings.standings()
    sizes = counted(len(standings), "method"), counted(len(findings.seeds), "seed")
    title = f"Comparison: {shortened(findings.name, 60)}" if findings.name else "Comparison"
    page = Page(title, ", ".join([PROBLEMS[scenario.problem], *sizes, f"{scenario.transport.kind} transport"]))
    if findings.interrupted:
        page.callout("Interrupted", "Only the runs that had ended are in the table and the figures.", "warning")
    for line in wording.failure_lines(findings):
        page.callout("", line, "bad")
    page.heading("Result")
    header, *rows = wording.table_rows(findings, standings)
    page.table(header, [list(map(_range_unbroken, row)) for row in rows], wording.caption(findings))
    if findings.has_grid:
        rows = wording.table_rows(findings, findings.every_standing())[1:]
        page.table(header, [list(map(_range_unbroken, row)) for row in rows], folded="Every point of the grids")
    for line in (*wording.cost_lines(findings), *(f"warning: {warning}" for warning in findings.warnings)):
        page.paragraph(sentence(line), muted=True)
    page.heading("Distance from the optimum")
    if any(one.bands for one in standings):
        _add_figures(page, findings, standings, x_axis)
    else:
        page.paragraph("No run left an estimate to measure.")
    _add_optima(page, findings)
    _add_runs(page, findings)
    return page


def _add_figures(page: Page, findings: Findings, standings: Sequence[Standing], x_axis: str) -> None:
    """A figure that would only repeat another is left out."""
    repeats = {("exchanges",), ("local_steps",)} - {(key,) for key in findings.telling_counts}
    for name, costs in FIGURES.items():
        measure = _MEASURES.get(name, "distance")
        if costs in repeats or measure == f"{findings.judge}_distance":
            continue
        if figure := distance_figure(findings, standings, costs, measure, x_axis):
            page.figure(figure, name, _CAPTIONS[name], _ZOOM)


def _range_unbroken(cell: str) -> str:
    """A narrow column then breaks between the median and its range, and nowhere within the range."""
    middle, bracket, rest = cell.partition(" (")
    return middle + bracket + rest.replace(" ", "\N{NO-BREAK SPACE}")


def _add_optima(page: Page, findings: Findings) -> None:
    page.heading("The problems")
    page.paragraph(
        "On each seed, all methods have the same rows, graph and lambdas, and none pays for choosing the lambdas. "
        "The distance is |objective - optimum| / optimum, down to the duality gap with which the optimum was proved."
    )
    header = "seed", "optimum", "duality gap", "proved by", "lambda_nuclear", "lambda_l1"
    rows = [
        (
            *(str(one.seed), number(one.objective, 9), number(one.gap, 2), one.solver),
            *(one.lambda_nuclear, one.lambda_l1, one.agents, one.diameter, one.spectral_gap),
        )
        for one in findings.optima
    ]
    page.table((*header, "agents", "diameter", "spectral gap"), rows)


def _add_runs(page: Page, findings: Findings) -> None:
    page.heading("The runs")
    page.table(
        ("method", "solver.method", "solver.supervision", "own settings"),
        [
            (one.name, one.method, supervision, ", ".join(one.settings) or None)
            for one, supervision in zip(findings.contenders, findings.supervisions, strict=True)
        ],
    )
    rows = [
        (
            *(one.contender, str(one.seed), one.status, one.totals.get("rounds")),
            byte_size(one.totals["bytes_delivered"]) if one.totals else None,
            *(one.totals.get("time"), number(one.final_distance, 2), one.reason),
        )
        for one in findings.trials
    ]
    header = "method", "seed", "status", "rounds", "bytes delivered", f"{findings.clock} (s)", "final distance"
    page.table((*header, "reason"), rows, folded="Each run, to its end")
    settings = scenario_settings(findings.scenario)
    shared = [item for item in settings.items() if item[0] not in ("seed", "solver.method", "solver.supervision")]
    page.table(("key", "value"), shared, folded="The settings that all share")
