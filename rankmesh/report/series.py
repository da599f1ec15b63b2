"""The runs of a report as lines on a chart: their names, colours and legend."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rankmesh.report import style
from rankmesh.report.history import History
from rankmesh.report.reference import Reference, References
from rankmesh.report.words import ABSENT, number, shortened
from rankmesh.results.run import Run
from scenarios.schema.scenario import PATH_KEYS, Scenario

_IGNORED = ("description", "format", "sha256", "output", "transport.url", "transport.ca_file")
_MOST_KEYS_IN_A_NAME = 3


@dataclass(frozen=True)
class Series:
    run: Run
    name: str
    settings: dict[str, str]
    """Those in which the report's runs differ."""
    group: str
    """The legend's entry. Runs with the same one look alike."""
    look: dict[str, Any]
    history: History
    reference: Reference


def folder_name(run: Run) -> str:
    return "" if run.folder is None else run.folder.resolve().name


def series_of(runs: Sequence[Run]) -> list[Series]:
    settings = _differences(runs)
    names = _names(runs, settings)
    groups = _groups(runs, names, settings)
    order, references = list(dict.fromkeys(groups)), References(len(runs), tight=len(runs) > 1)
    crowded = {"linewidth": 1.0, "alpha": 0.7} if len(runs) > len(style.COLOURS) else {}
    return [
        Series(
            run, name, own, group, style.line_style(order.index(group)) | crowded, History.of(run), references.of(run)
        )
        for run, name, own, group in zip(runs, names, settings, groups, strict=True)
    ]


def _flat(raw: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in raw.items():
        if prefix + key not in _IGNORED:
            flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat


def _spelled(value: Any) -> str:
    if isinstance(value, Mapping):
        return " ".join(f"{key}={_spelled(item)}" for key, item in value.items() if item is not None)
    if isinstance(value, list | tuple):
        return ", ".join(map(_spelled, value)) or ABSENT
    return str(value) if isinstance(value, int) else number(value, 8)


def settings_of(run: Run) -> dict[str, str]:
    return scenario_settings(run.scenario) if run.scenario else {}


def scenario_settings(scenario: Scenario) -> dict[str, str]:
    """Every setting that has a value. A report gets passed around, so paths are cut to their file names."""
    flat = _flat(scenario.model_dump())
    flat |= {key: PurePath(flat[key]).name for key in PATH_KEYS if flat.get(key)}
    return {key: shortened(_spelled(value), 2000) for key, value in flat.items() if value is not None and value != ()}


def _differences(runs: Sequence[Run]) -> list[dict[str, str]]:
    every = [settings_of(run) for run in runs]
    keys = [
        key for key in {key: None for own in every for key in own} if len({own.get(key) for own in every if own}) > 1
    ]
    keys.sort(key=lambda key: key == "seed")
    return [{key: own.get(key, ABSENT) for key in keys} for own in every]


def _described(settings: Mapping[str, str]) -> str:
    return ", ".join(f"{key.rpartition('.')[2]}={value}" for key, value in settings.items())


def _names(runs: Sequence[Run], settings: Sequence[dict[str, str]]) -> list[str]:
    """The fewest settings that tell the runs apart, or else their folders."""
    keys = list(settings[0])
    for idle in reversed(settings[0]):
        rest = [key for key in keys if key != idle]
        if len({tuple(own[key] for key in rest) for own in settings}) == len(runs):
            keys = rest
    described = [_described({key: own[key] for key in keys}) for own in settings]
    if len(settings[0]) > _MOST_KEYS_IN_A_NAME + 1 or max(map(len, described)) > 48:
        described = [""]
    folders = [folder_name(run) for run in runs]
    for names in (described, folders):
        if all(names) and len(set(names)) == len(runs):
            return names
    return [f"{n}: {name}" if name else f"run {n}" for n, name in enumerate(folders, 1)]


def _groups(runs: Sequence[Run], names: list[str], settings: Sequence[dict[str, str]]) -> list[str]:
    """Past the number of colours, runs share one: first those that differ only in the seed, then more and more."""
    if len(runs) <= len(style.COLOURS):
        return names
    keys = [key for key in settings[0] if key != "seed"]
    keys.sort(key=lambda key: len({own[key] for own in settings}))
    for count in range(min(len(keys), _MOST_KEYS_IN_A_NAME), 0, -1):
        groups = [_described({key: own[key] for key in keys[:count]}) for own in settings]
        if len(set(groups)) <= len(style.COLOURS):
            return groups
    return [run.status for run in runs]


def add_legend(figure: Figure, series: Sequence[Series]) -> None:
    """Under the chart, where it hides no line. The figure grows to make room."""
    looks: dict[str, dict[str, Any]] = {one.group: one.look | {"linewidth": 2.2, "alpha": 1} for one in series}
    labels = [style.label(group, 56) for group in looks]
    columns = max(1, min(len(labels), 64 // (max(map(len, labels)) + 7)))
    figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(labels) // columns))
    handles = [Line2D([], [], **look) for look in looks.values()]
    # Matplotlib would leave out an entry that starts with an underscore.
    labels = [f" {text}" if text.startswith("_") else text for text in labels]
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, columnspacing=1.2, handlelength=1.5)


def mark_level(axes: Axes, level: float, text: str, side: float = 0.01) -> None:
    """A dashed horizontal line, named in place."""
    axes.axhline(level, color=style.MUTED, linewidth=1, linestyle=(0, (4, 3)), zorder=1.5)
    place = {"xycoords": axes.get_yaxis_transform(), "xytext": (2, -3), "textcoords": "offset points"}
    note = axes.annotate(text, (side, level), va="top", fontsize=8.5, color=style.MUTED, **place)  # type: ignore[arg-type]
    note.set_in_layout(False)
