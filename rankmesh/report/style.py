"""The look that all figures share. Colours are Okabe and Ito's, which colour-blind readers can tell apart."""

import contextlib
import functools
import re
import threading
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager, rcsetup, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Bbox

from rankmesh.report.words import number, shortened
from scenarios.dataset import Array

BLUE = "#0072b2"
VERMILION = "#d55e00"
GREEN = "#009e73"
PINK = "#cc79a7"
ORANGE = "#e69f00"
SKY = "#56b4e9"
INK = "#1f2933"
MUTED = "#5f6b7a"
FAINT = "#b4bdc8"
RULE = "#e6e9ee"
COLOURS = (BLUE, VERMILION, GREEN, PINK, ORANGE, SKY, INK, "#8c6d31")
DASHES = ("-", "--", ":", "-.")
SEQUENTIAL = LinearSegmentedColormap.from_list("rankmesh", ["#dcebf5", SKY, BLUE, "#0b2545"])
DIVERGING = LinearSegmentedColormap.from_list("rankmesh-signed", ["#063a5e", BLUE, "#ffffff", VERMILION, "#6e2c00"])
SIGNED_MARKS = LinearSegmentedColormap.from_list("rankmesh-marks", [BLUE, SKY, "#c9ced6", ORANGE, VERMILION])
"""For dots on white, where the smallest must still show."""

PANEL = (4.8, 3.4)
"""Inches. Its text is still legible on a phone, and two fit side by side on a desktop."""
WIDE = (9.8, 3.4)

_EDGE = 4
"""Points at the edge of a figure. The next five are the room, also in points, for what they name."""
_TICK = 7
_LINE = 13
_TITLE = 24
_LEGEND = 22
_BAR = 8
_WIDE_FONTS = ("Noto Sans CJK SC", "Noto Sans CJK JP", "PingFang SC", "Hiragino Sans", "Microsoft YaHei")
_SETTINGS: dict[str, Any] = {
    "font.size": 10,
    "font.sans-serif": ["Helvetica Neue", "Arial", "Liberation Sans", "DejaVu Sans"],
    "text.color": INK,
    "axes.prop_cycle": rcsetup.cycler(color=COLOURS),
    "axes.edgecolor": FAINT,
    "axes.labelcolor": MUTED,
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titlepad": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "grid.color": RULE,
    "lines.linewidth": 1.8,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "figure.constrained_layout.use": True,
    "pdf.fonttype": 42,  # TrueType. Publishers refuse the default, Type 3.
    "svg.fonttype": "none",
    "svg.hashsalt": "rankmesh",
    **{f"{axis}tick.{key}": value for axis in "xy" for key, value in (("color", FAINT), ("labelcolor", MUTED))},
    **{f"{axis}tick.labelsize": 9 for axis in "xy"},
}
_LOCK = threading.RLock()
_INSIDE = ContextVar("styled", default=False)


@functools.cache
def _settings() -> dict[Any, Any]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    families = ["sans-serif", "DejaVu Sans", *(name for name in _WIDE_FONTS if name in installed)]
    defaults = {key: value for key, value in mpl.rcParamsDefault.items() if not key.startswith("backend")}
    return {**defaults, **_SETTINGS, "font.family": families}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Draw inside this, as `with styled():` or `@styled()`. The caller's own settings neither leak in nor change."""
    if _INSIDE.get():  # Checking all the settings again for each figure is slow.
        yield
        return
    with _LOCK, mpl.rc_context(_settings()), warnings.catch_warnings():
        # In SVG the browser finds a font for what matplotlib's lack.
        warnings.filterwarnings("ignore", message=r"Glyph \d+ .*missing from|Matplotlib currently does not support")
        token = _INSIDE.set(True)
        try:
            yield
        finally:
            _INSIDE.reset(token)


@styled()
def panel(title: str = "", x: str = "", y: str = "", size: tuple[float, float] = PANEL) -> tuple[Figure, Axes]:
    figure = Figure(figsize=size)
    axes = figure.add_subplot()
    axes.set(title=title, xlabel=x, ylabel=y)
    return figure, axes


@styled()
def with_fixed_margins(figure: Figure) -> Figure:
    """For one panel with a title and one-line labels. Fitting margins takes three drawings.

    The figure may also have a legend of one row at its foot, and a colour bar with no label in a second axes.
    """
    (axes, *bars), (width, height) = figure.axes, 72 * figure.get_size_inches()
    side, overhang = _settle_ticks(axes.yaxis) + _TICK, _settle_ticks(axes.xaxis) / 2
    left = _EDGE + max(side + _LINE * bool(axes.get_ylabel()), overhang)
    bottom = _EDGE + _TICK + _LINE * (1 + bool(axes.get_xlabel())) + _LEGEND * len(figure.legends)
    top = height - _TITLE - _LINE * bool(axes.yaxis.get_major_formatter().get_offset())
    right = width - _EDGE - overhang
    for bar in bars:
        start = width - _EDGE - _settle_ticks(bar.yaxis) - _TICK - _BAR
        bar.set_position(Bbox.from_extents(start / width, bottom / height, (start + _BAR) / width, top / height))
        right = min(right, start - _BAR)
    _thin_ticks(axes.xaxis, (2 * overhang + _EDGE) / (right - left))
    figure.set_layout_engine("none")
    axes.set_position(Bbox.from_extents(left / width, bottom / height, right / width, top / height))
    # Left to place these itself, matplotlib would measure all the ticks again.
    axes.xaxis.set_label_coords(0.5, -(_TICK + _LINE) / (top - bottom))
    axes.yaxis.set_label_coords(-(side + _EDGE) / (right - left), 0.5)
    axes.set_title(axes.get_title("left"), y=(height - _TITLE - bottom) / (top - bottom))
    return figure


def _settle_ticks(axis: Axis) -> float:
    """Keep only the ticks in view, since each is slow to make. Returns the width of the widest label, in points."""
    places, formatter = np.asarray(axis.get_majorticklocs(), float), axis.get_major_formatter()
    places = places[np.abs(_shares(axis) - 0.5) <= 0.5 + 1e-10]
    axis.set_major_locator(ticker.FixedLocator(places.tolist()))
    # Digits are equally wide, so one label of each pattern is enough.
    patterns = {re.sub(r"[0-9]", "0", text) for text in formatter.format_ticks(places.tolist())}
    return max(map(_points_wide, patterns), default=0.0)


def _thin_ticks(axis: Axis, share: float) -> None:
    """Until each label has this share of the axis to itself."""
    every = int(share / np.diff(np.unique(_shares(axis))).min(initial=1.0)) + 1
    axis.set_major_locator(ticker.FixedLocator(list(axis.get_majorticklocs()[::every])))


def _shares(axis: Axis) -> Array:
    """How far along the axis each tick is."""
    low, high = np.sort(axis.get_transform().transform(axis.get_view_interval()))
    return np.asarray((axis.get_transform().transform(axis.get_majorticklocs()) - low) / (high - low))


def _points_wide(text: str) -> float:
    font = font_manager.FontProperties(size=_SETTINGS["xtick.labelsize"])
    return text_to_path.get_text_width_height_descent(text, font, False)[0]


def colour_bar(axes: Axes, colours: ScalarMappable, horizontal: bool = False) -> Colorbar:
    """In an axes of its own, which is still to be placed."""
    own = axes.figure.add_axes((0, 0, 1, 1))
    bar = axes.figure.colorbar(colours, own, orientation="horizontal" if horizontal else "vertical")
    own.spines["outline"].set_visible(False)
    own.set_title("", y=1)  # Or matplotlib would measure the ticks to place it.
    own.xaxis.set_label_coords(0.5, 0)
    own.yaxis.set_label_coords(1, 0.5)
    return bar


def label(text: str, width: int = 24) -> str:
    """A user's text, safe to draw: short, printable and never read as mathematics."""
    return shortened(text, width).replace("$", r"\$")


def line_style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index // len(COLOURS) % len(DASHES)]}


def log_scale(axes: Axes, which: Literal["x", "y"] = "y") -> None:
    """A logarithmic axis with plain labels, such as 1e-4. Matplotlib's own are typeset, which is slow."""
    (axes.set_xscale if which == "x" else axes.set_yscale)("log")
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(_Decades(numticks=8))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: number(float(value))))
    axis.set_minor_locator(ticker.NullLocator())


class _Decades(ticker.LogLocator):
    """Powers of ten, or round numbers where the range is too narrow to hold two of those."""

    def nonsingular(self, vmin: float, vmax: float) -> tuple[float, float]:
        """Span at least 2%, so that no two ticks have the same label."""
        low, high = super().nonsingular(vmin, vmax)
        return (low / 1.01, high * 1.01) if high < 1.02 * low else (low, high)

    def tick_values(self, vmin: float, vmax: float) -> Any:
        if 0 < vmin < vmax < 4 * vmin:
            return [tick for tick in ticker.MaxNLocator(5).tick_values(vmin, vmax) if tick > 0]
        if 0 < vmin < vmax < 100 * vmin:
            return ticker.LogLocator(subs=(1, 2, 5), numticks=12).tick_values(vmin, vmax)
        return super().tick_values(vmin, vmax)
