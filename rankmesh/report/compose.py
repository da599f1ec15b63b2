"""The order of a report: the outcome, the answer, and then how the network got there."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from rankmesh.report import consensus, faults, network, overview, pictures
from rankmesh.report.convergence import add_convergence
from rankmesh.report.page import DPI, Page, check_formats
from rankmesh.report.ranking import add_ranking
from rankmesh.report.series import Series, folder_name, series_of
from rankmesh.report.style import styled
from rankmesh.report.words import shortened
from rankmesh.results.run import Run
from rankmesh.text import counted
from scenarios.errors import InputError
from scenarios.runtime.process import lean_numerics

_MOST_IN_DETAIL = 4


def write_report(
    runs: Sequence[Run], out: Path, figures: Path | None = None, formats: Sequence[str] = ("png", "svg")
) -> Path:
    """Write one HTML file on a run, or on several overlaid. With `figures`, also write each figure to that folder."""
    if not runs:
        raise InputError("a report needs at least one run")
    return write_page(lambda: build_page(runs), Path(out), figures, formats)


def write_page(
    build: Callable[[], Page], out: Path, figures: Path | None, formats: Sequence[str], dpi: int = DPI
) -> Path:
    if out.is_dir():
        raise InputError(f"{out} is a folder. Name the report's file, such as {out / 'report.html'}")
    if figures is not None and Path(figures).is_file():
        raise InputError(f"{figures} is a file. Name a folder for the figures")
    check_formats(formats)
    page = build()
    page.write(out)
    if figures is not None:
        page.export(Path(figures), formats, dpi)
    return out


@contextlib.contextmanager
def _drawing() -> Iterator[None]:
    # A run that diverged holds infinities, which are left out of the figures and are no news.
    with styled(), np.errstate(all="ignore"):
        yield


@lean_numerics()
@_drawing()
def build_page(runs: Sequence[Run]) -> Page:
    series = series_of(runs)
    return _comparison(series) if len(series) > 1 else _single(series[0])


def _single(one: Series) -> Page:
    run = one.run
    title, name = overview.PROBLEMS.get(run.summary["problem"], "Run"), shortened(folder_name(run), 60)
    page = Page(f"{title}: {name}" if name else title, overview.subtitle(run))
    # An operator with data of their own wants the episodes first, unless the run went wrong.
    if run.converged and run.incident_records is not None and not (run.scenario and run.scenario.data.generator):
        pictures.add_incidents(page, run)
        page.heading("The solve")
        overview.add_outcome(page, run)
    else:
        overview.add_outcome(page, run)
        pictures.add_incidents(page, run)
    page.heading("Estimate")
    pictures.add_picture(page, run)
    overview.add_costs(page, run)
    add_convergence(page, [one])
    faults.add_faults(page, run)
    network.add_network(page, run)
    consensus.add_consensus(page, one)
    overview.add_details(page, run)
    return page


def _comparison(series: Sequence[Series]) -> Page:
    problems: dict[str, list[Series]] = {}
    for one in series:
        if one.run.outline is not None:
            problems.setdefault(one.run.outline.problem, []).append(one)
    page = Page(f"Comparison of {len(series)} runs", ", ".join(overview.PROBLEMS[name] for name in problems))
    add_ranking(page, series)
    add_convergence(page, series)
    consensus.add_consensus_overlay(page, series)
    if troubled := [one for one in series if faults.has_timeline(one.run)]:
        page.heading("Faults")
        for one in _first_few(page, troubled):
            faults.add_timeline(page, one.run, one.name)
    if problems:
        page.heading("Network")
        for one in _first_few(page, [one for one in series if one.run.outline is not None]):
            network.add_map(page, one.run, one.name)
        page.heading("Estimate")
        pictures.add_roc_overlay(page, series)
    for problem, same in problems.items():
        shown = next((one for one in same if one.run.converged), same[0])
        page.heading(f"{overview.PROBLEMS[problem]}: {shortened(shown.name, 80)}", 3)
        pictures.add_incident_map(page, shown.run)
        pictures.add_picture(page, shown.run)
    return page


def _first_few(page: Page, series: Sequence[Series]) -> Sequence[Series]:
    """One run of each colour comes before a second of any."""
    if len(series) <= _MOST_IN_DETAIL:
        return series
    page.paragraph(
        f"{_MOST_IN_DETAIL} of {counted(len(series), 'run')} are shown. Each run's own report has the rest.", True
    )
    groups = [one.group for one in series]
    order = sorted(range(len(series)), key=lambda n: groups[:n].count(groups[n]))
    return [series[n] for n in order[:_MOST_IN_DETAIL]]
