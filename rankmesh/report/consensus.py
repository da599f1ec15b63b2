"""How far the agents were from agreeing, and from the truth."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from rankmesh.report import style
from rankmesh.report.convergence import draw_run, finish_chart
from rankmesh.report.page import Page
from rankmesh.report.series import Series
from scenarios.dataset import Array

_NAMED = 3
_MOST_LINES = 40
_MOST_BARS = 16


def add_consensus(page: Page, one: Series) -> None:
    if one.run.outline is None or not one.history.samples:
        return
    page.heading("Agents")
    names, rounds = one.run.outline.network.names, one.history.column("round")[:-1]
    tables = {part: one.history.by_agent(f"consensus_{part}", names) for part in "QA"}
    if not any((table > 0).any() for table in tables.values()):
        page.paragraph("There is no consensus error to draw: at every sample, all copies of Q and A were the same.")
    for part, table in tables.items():
        if (table > 0).any():
            rest = "Grey shows the others." if len(names) <= _MOST_LINES else "Grey shows the range and the median."
            page.figure(
                _by_agent(f"Consensus on {part}", rounds, table, names),
                f"consensus-{part}",
                f"Each agent's distance from the mean copy of {part}, relative to that mean. The agents furthest "
                f"from it at the end are named. {rest * (len(names) > _NAMED)}",
            )
    residuals = _latest(one.history.by_agent("residuals", names))
    if (residuals > 0).any():
        shown = f" These are the largest of {len(names):,}." if len(names) > _MOST_BARS else ""
        caption = "The norm of the misfit on each agent's own rows, at its last sample. It grows with their number."
        page.figure(_bars(residuals, names), "residuals", caption + shown)
    for part in "XA":
        if (one.history.column(f"error_{part}") > 0).any():
            page.figure(_errors(one), "error", _ERROR_CAPTION)
            break


_ERROR_CAPTION = "The distance from what the generator planted, relative to its size. Even the optimum has some."


def add_consensus_overlay(page: Page, series: Sequence[Series]) -> None:
    charts = []
    for part in "QA":
        worst = [(one, _worst(one, f"consensus_{part}")) for one in series]
        caption = (
            f"The largest relative distance of an agent's {part} from the mean. Runs in exact agreement have none."
        )
        charts.append((f"Consensus on {part}, worst agent", f"consensus-{part}", "relative distance", worst, caption))
    for part in "XA":
        errors = [(one, one.history.column(f"error_{part}")) for one in series]
        charts.append((f"Error in {part}", f"error-{part}", "relative error", errors, _ERROR_CAPTION))
    headed = False
    for title, name, axis, curves, caption in charts:
        if shown := [(one, values) for one, values in curves if (values > 0).any()]:
            if not headed:
                page.heading("Consensus and accuracy")
                headed = True
            figure, axes = style.panel(title, "round", axis)
            style.log_scale(axes)
            for one, values in shown:
                draw_run(axes, one, one.history.column("round"), values)
            page.figure(finish_chart(figure, axes, [one for one, _ in shown], "round", True), name, caption)


def _worst(one: Series, key: str) -> Array:
    table = one.history.by_agent(key, one.run.outline.network.names if one.run.outline else ())
    return np.append(np.nanmax(table, axis=0, initial=0.0), np.nan)


def _latest(table: Array) -> Array:
    """Each row's last number, or 0."""
    last = table.shape[1] - 1 - np.isfinite(table)[:, ::-1].argmax(axis=1)
    return np.asarray(np.nan_to_num(table[np.arange(len(table)), last]))


def _by_agent(title: str, rounds: Array, table: Array, names: Sequence[str]) -> Figure:
    figure, axes = style.panel(title, "round", "relative distance")
    style.log_scale(axes)
    order = np.argsort(-_latest(table), kind="stable")
    table = np.where(table > 0, table, np.nan)
    if len(names) > _MOST_LINES:
        seen = np.isfinite(table).any(axis=0)
        low, middle, high = np.nanpercentile(table[:, seen], [0, 50, 100], axis=0)
        axes.fill_between(rounds[seen], low, high, color=style.FAINT, alpha=0.45, linewidth=0)
        axes.plot(rounds[seen], middle, color=style.MUTED, linewidth=1)
    elif len(names) > _NAMED:
        axes.plot(rounds, table[order[_NAMED:]].T, color=style.FAINT, linewidth=0.9)
    for place, n in enumerate(order[:_NAMED]):
        name, marker = f"agent {style.label(names[n], 14)}", "o" if len(rounds) < 12 else ""
        axes.plot(rounds, table[n], label=name, linewidth=1.5, marker=marker, markersize=3, zorder=5 - place)
    axes.set_xlim(left=0)
    axes.locator_params(axis="x", integer=True, nbins=6)
    figure.legend(loc="lower center", ncols=_NAMED, columnspacing=1, handlelength=1.2)
    return style.with_fixed_margins(figure)


def _bars(residuals: Array, names: Sequence[str]) -> Figure:
    figure, axes = style.panel("Residual by agent", "residual norm", "agent")
    order = np.argsort(-residuals, kind="stable")[:_MOST_BARS]
    axes.barh(range(len(order)), residuals[order], height=0.66, color=style.BLUE)
    axes.set_yticks(range(len(order)), [style.label(names[n], 16) for n in order])
    axes.set_ylim(max(len(order), 4) - 0.4, -0.6)
    axes.grid(False, axis="y")
    axes.tick_params(axis="y", length=0)
    return style.with_fixed_margins(figure)


def _errors(one: Series) -> Figure:
    figure, axes = style.panel("Error against the truth", "round", "relative error")
    style.log_scale(axes)
    rounds = one.history.column("round")
    for part, colour in (("X", style.BLUE), ("A", style.VERMILION)):
        errors = one.history.column(f"error_{part}")
        if (kept := errors > 0).any():
            axes.plot(rounds[kept], errors[kept], "o-", color=colour, label=part, markevery=[-1], markersize=5)
    axes.set_xlim(left=0)
    axes.locator_params(axis="x", integer=True, nbins=6)
    axes.legend()
    return style.with_fixed_margins(figure)
