"""The tables that open a comparison."""

from collections import Counter
from collections.abc import Callable, Sequence
from statistics import median
from typing import Any

from rankmesh.report.page import Page
from rankmesh.report.series import Series
from rankmesh.report.words import number, seconds, shortened
from rankmesh.text import byte_size

_COSTS: tuple[tuple[str, str, str, Callable[[Any], str]], ...] = (
    ("rounds", "Rounds", "Fewest rounds", number),
    ("bytes_delivered", "Delivered", "Fewest bytes", byte_size),
    ("wall_seconds", "Wall time", "Least wall time", seconds),
)


def add_ranking(page: Page, series: Sequence[Series]) -> None:
    converged = [one for one in series if one.run.converged]
    others = Counter(one.run.status for one in series if not one.run.converged)
    if others:
        told = ", ".join(f"{count} {status}" for status, count in others.items())
        page.callout(f"{len(converged)} of {len(series)} runs converged", f"The others: {told}.", "warning")
    else:
        page.callout(f"All {len(series)} runs converged", "Each proved its objective to be within tolerance.", "good")
    if len(converged) > 1 and len({one.run.summary["problem"] for one in converged}) == 1:
        page.facts((title, *_best(converged, key, spell)) for key, _, title, spell in _COSTS)
    groups: dict[str, list[Series]] = {}
    for one in series:
        groups.setdefault(one.group, []).append(one)
    costs, grouped = [name for _, name, _, _ in _COSTS], len(groups) < len(series)
    if grouped:
        rows = [_group_row(name, members) for name, members in groups.items()]
        page.table(
            ("Runs", "Converged", *costs), rows, "Medians over the runs that converged, by colour in the charts."
        )
    header = "Run", "Status", "Method", *costs, "Objective", "Duality gap", "Against"
    page.table(header, map(_row, series), folded=f"All {len(series)} runs" * grouped)
    if others:
        reasons = [(shortened(one.name, 80), shortened(one.run.reason, 600)) for one in series if not one.run.converged]
        page.table(("Run", "Reason"), reasons, folded="Why runs did not converge")
    if keys := list(series[0].settings):
        settings = [[shortened(text, 80) for text in (one.name, *one.settings.values())] for one in series]
        page.table(("Run", *keys), settings, folded="Settings that differ")


def _best(series: Sequence[Series], key: str, spell: Callable[[Any], str]) -> tuple[str, str]:
    best = min(series, key=lambda one: one.run.summary[key])
    return spell(best.run.summary[key]), shortened(best.name, 60)


def _group_row(name: str, members: Sequence[Series]) -> tuple[object, ...]:
    done = [one.run.summary for one in members if one.run.converged]
    costs = [spell(median(summary[key] for summary in done)) if done else None for key, _, _, spell in _COSTS]
    return shortened(name, 80), f"{len(done)} of {len(members)}", *costs


def _row(one: Series) -> tuple[object, ...]:
    run, summary = one.run, one.run.summary
    costs = [spell(summary[key]) for key, _, _, spell in _COSTS]
    against = None if one.reference.value is None else "optimum" if one.reference.central else "bound"
    quality = number(run.objective, 7), number(run.duality_gap, 2), against
    return shortened(one.name, 80), run.status, summary["method"], *costs, *quality
