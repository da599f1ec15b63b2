"""What was done to the network, and what the agents noticed, on the time axis."""

from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rankmesh.report import style
from rankmesh.report.page import Page
from rankmesh.report.words import listed, number, seconds
from rankmesh.results.run import Run
from rankmesh.text import counted
from scenarios.schema import LinkQuality

_MOST_LANES = 10
_MOST_ROWS = 200
_COLOURS = {"crash": style.VERMILION, "leave": style.PINK, "sleep": style.SKY}
_NOTICED = {
    "link_down": ("link went silent", "v"),
    "link_up": ("link came back", "^"),
    "rejoined": ("neighbour restarted", "^"),
    "left": ("neighbour left", "v"),
    "waiting": ("agent kept waiting", "s"),
    "tree": ("spanning tree built", "D"),
}


@dataclass(frozen=True)
class Spell:
    kind: str
    agents: tuple[str, ...]
    begin: float
    end: float | None


def spells(run: Run) -> list[Spell]:
    """The scheduled faults that did begin. One that lasted to the end of the run has no `end`."""
    found: list[Spell] = []
    for record in run.trace:
        if record["event"] != "fault":
            continue
        who = record["kind"], tuple(record["agents"])
        if record["phase"] == "begin":
            found.append(Spell(*who, record["time"], None))
        elif open_ones := [
            n for n, spell in enumerate(found) if (spell.kind, spell.agents) == who and spell.end is None
        ]:
            found[open_ones[0]] = Spell(*who, found[open_ones[0]].begin, record["time"])
    return found


def _noticed(run: Run) -> dict[str, list[float]]:
    times: dict[str, list[float]] = {}
    for record in run.trace:
        kind = record.get("change") if record["event"] == "link" else record["event"]
        if kind in _NOTICED:
            times.setdefault(kind, []).append(record["time"])
    return times


def _duration(run: Run) -> float:
    return float(max([run.summary["time"] or 0.0, *(record.get("time") or 0.0 for record in run.trace)])) or 1.0


def has_timeline(run: Run) -> bool:
    return bool(spells(run)) or any(record["event"] == "link" for record in run.trace)


def shade_faults(axes: Axes, run: Run) -> None:
    duration, found = _duration(run), spells(run)[:_MOST_ROWS]
    bands = {}
    for spell in found:
        colour = _COLOURS.get(spell.kind, style.ORANGE)
        bands[spell.kind] = axes.axvspan(spell.begin, spell.end or duration, color=colour, alpha=0.2, linewidth=0)
    if bands:
        axes.legend(bands.values(), bands.keys(), loc="best", handlelength=1)


def add_faults(page: Page, run: Run) -> None:
    conditions = _conditions(run)
    if not conditions and not has_timeline(run):
        return
    page.heading("Faults")
    if conditions:
        page.paragraph(f"Throughout the run: {listed(conditions, 12, 200)}.")
    summary = run.summary
    if summary["lost"] is not None:
        dropped = ", ".join(f"{count:,} {why}" for why, count in summary["dropped"].items()) or "none"
        page.paragraph(
            f"Deliveries lost: {number(summary['lost'])}. Duplicated: {number(summary['duplicated'])}. "
            f"Messages sent again: {number(summary['resends'])}. Discarded on arrival: {dropped}."
        )
    if has_timeline(run):
        add_timeline(page, run)
    if found := spells(run):
        rows = [(one.kind, listed(one.agents, 12), seconds(one.begin), seconds(one.end)) for one in found[:_MOST_ROWS]]
        page.table(("Fault", "Agents", "From", "Until"), rows, folded=counted(len(found), "scheduled fault"))


def add_timeline(page: Page, run: Run, name: str = "") -> None:
    caption = "Bars are the scheduled faults; marks are what the agents noticed and did."
    page.figure(_timeline(run, name), "faults", caption)


def _conditions(run: Run) -> list[str]:
    def told(quality: LinkQuality, keys: Sequence[str]) -> str:
        return ", ".join(f"{key} = {number(value)}" for key, value in quality if key in keys and value)

    if run.scenario is None:
        return []
    faults = run.scenario.faults
    keys = [*LinkQuality.model_fields, "slow", "sleep", "sleep_ms"]
    conditions = [told(faults, keys)]
    conditions += [f"agent {one.agent} ({told(one, keys) or 'spared'})" for one in faults.agents]
    conditions += [f"link {' to '.join(one.between)} ({told(one, keys) or 'spared'})" for one in faults.links]
    return [text for text in conditions if text]


def _timeline(run: Run, name: str) -> Figure:
    lanes: dict[str, list[Spell]] = {}
    found, noticed, duration = spells(run), _noticed(run), _duration(run)
    detailed = len({(spell.kind, spell.agents) for spell in found}) <= _MOST_LANES
    for spell in found:
        lanes.setdefault(f"{spell.kind}: {listed(spell.agents, 3)}" if detailed else spell.kind, []).append(spell)
    count = len(lanes) + len(noticed)
    clock = "simulated time (s)" if run.summary["transport"] == "virtual" else "time (s)"
    title = f"Faults in {style.label(name, 60)}" if name else "Faults and reactions"
    figure, axes = style.panel(title, clock, size=(style.WIDE[0], 1.0 + 0.3 * count))
    for place, lane in enumerate(lanes.values()):
        colour = _COLOURS.get(lane[0].kind, style.ORANGE)
        spans = [(spell.begin, (spell.end or duration) - spell.begin) for spell in lane]
        axes.broken_barh(spans, (place - 0.28, 0.56), facecolor=colour, edgecolor=colour)
    for place, (kind, times) in enumerate(noticed.items(), len(lanes)):
        # Marks nearer than this would be drawn on the same pixel.
        distinct = sorted({round(time / duration, 3) * duration for time in times})
        axes.plot(distinct, [place] * len(distinct), _NOTICED[kind][1], color=style.BLUE, markersize=5, clip_on=False)
    axes.set_yticks(range(count), [*(style.label(lane, 34) for lane in lanes), *(_NOTICED[key][0] for key in noticed)])
    axes.set(xlim=(-0.01 * duration, 1.01 * duration), ylim=(count - 0.4, -0.6))
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    return figure
