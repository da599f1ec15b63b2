"""A page of headings, paragraphs, tables and figures, as one HTML file. Every string given to it stays text."""

import base64
import hashlib
import html
import io
import re
from collections.abc import Iterable, Sequence
from importlib import resources
from itertools import groupby
from pathlib import Path
from typing import Literal

from matplotlib import rc_context
from matplotlib.figure import Figure

from rankmesh.report.style import styled
from rankmesh.report.words import ABSENT, number, visible
from scenarios.errors import InputError
from scenarios.store.atomic import storing, write_atomically

Tone = Literal["plain", "good", "warning", "bad"]
FORMATS = ("png", "svg", "pdf")
DPI = 160
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_WIDE_INCHES = 6.5
_QUANTITY = re.compile(rf"{ABSENT}|[-+]?\d[\d,.]*(e-?\d+)? ?(%|s|[kMGT]?B)?|")
_UNDATED: dict[str, dict[str, None]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


@styled()
def render(figure: Figure, format: str, dpi: int = DPI) -> bytes:
    """The same figure gives the same bytes. In SVG, text stays text."""
    buffer = io.BytesIO()
    if engine := figure.get_layout_engine():
        # Left to `savefig`, the layout would cost a whole extra drawing of the figure, and again for each format.
        engine.execute(figure)
    # Under the style's own setting, both calls would give the figure a new engine.
    with rc_context({"figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)
        figure.savefig(buffer, format=format, dpi=dpi, metadata=_UNDATED.get(format))
    return buffer.getvalue()


def check_formats(formats: Sequence[str]) -> None:
    for format in formats:
        if format not in FORMATS:
            raise InputError(f"figures cannot be written as {format!r}; choose from {', '.join(FORMATS)}")


def _escaped(text: str) -> str:
    return html.escape(visible(text))


def _slug(text: str, taken: Iterable[str]) -> str:
    """A name that is safe for a file or an anchor, and not yet taken."""
    stem, used = re.sub(r"[^a-z0-9]+", "-", text.lower())[:60].strip("-") or "figure", set(taken)
    return next(name for n in range(1, len(used) + 2) if (name := stem if n == 1 else f"{stem}-{n}") not in used)


class Page:
    def __init__(self, title: str, subtitle: str = "") -> None:
        self.title, self.subtitle = title, subtitle
        self.figures: dict[str, Figure] = {}
        self._drawn: dict[str, bytes] = {}
        self._sections: dict[str, str] = {}
        self._blocks: list[str] = []

    def heading(self, text: str, level: Literal[2, 3] = 2) -> None:
        """Those of level 2 are linked from the top of the page."""
        anchor = ""
        if level == 2:
            name = _slug(text, self._sections)
            self._sections[name], anchor = text, f' id="{name}"'
        self._blocks.append(f"<h{level}{anchor}>{_escaped(text)}</h{level}>")

    def paragraph(self, text: str, muted: bool = False) -> None:
        kind = ' class="note"' if muted else ""
        self._blocks.append(f"<p{kind}>{_escaped(text)}</p>")

    def callout(self, title: str, text: str, tone: Tone = "plain") -> None:
        head = f"<strong>{_escaped(title)}</strong>" if title else ""
        self._blocks.append(f'<div class="callout {_escaped(tone)}">{head}{_escaped(text)}</div>')

    def facts(self, items: Iterable[tuple[str, str, str]]) -> None:
        """Key figures as tiles: (name, value, remark)."""
        tiles = "".join(
            f"<div><dt>{_escaped(name)}</dt><dd>{_escaped(value)}<small>{_escaped(remark)}</small></dd></div>"
            for name, value, remark in items
        )
        self._blocks.append(f'<dl class="facts">{tiles}</dl>')

    def table(
        self, header: Sequence[str], rows: Iterable[Sequence[object]], caption: str = "", folded: str = ""
    ) -> None:
        """Numbers get four digits, and None a dash. With `folded`, the table is behind a line with that text."""
        cells = [[number(cell) for cell in row] for row in rows]
        kinds = [
            ' class="number"' if n and all(_QUANTITY.fullmatch(row[n]) for row in cells) else ""
            for n in range(len(header))
        ]
        head = "".join(f"<th{kind}>{_escaped(name)}</th>" for name, kind in zip(header, kinds, strict=True))
        body = "\n".join(f"<tr>{''.join(map(_cell, row, kinds))}</tr>" for row in cells)
        title = f"<caption>{_escaped(caption)}</caption>" if caption else ""
        table = f"<table>{title}<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        self._add(f'<div class="table">{table}</div>', folded)

    def code(self, text: str, folded: str = "") -> None:
        self._add("<pre>" + "\n".join(map(_escaped, text.split("\n"))) + "</pre>", folded)

    def figure(self, figure: Figure, name: str, caption: str = "", zoom: float = 1.0) -> None:
        """`name` names the exported files. Neighbouring figures share a row, unless wider than 6.5 inches.

        `zoom` enlarges it on the page alone, for a figure that is sized for print.
        """
        name = _slug(name, self.figures)
        self.figures[name], self._drawn[name] = figure, render(figure, "svg")
        width, height = figure.get_size_inches() * zoom
        # As an image, an SVG can run no script and fetch nothing, whatever it holds.
        source = "data:image/svg+xml;base64," + base64.b64encode(self._drawn[name]).decode()
        self._blocks.append(
            f'<figure id="figure-{name}" class="{"wide" if width > _WIDE_INCHES else "half"}"><div>'
            f'<img alt="{name.replace("-", " ")}" width="{width * 96:.0f}" height="{height * 96:.0f}" src="{source}">'
            f"</div><figcaption>{_escaped(caption)}</figcaption></figure>"
        )

    def _add(self, block: str, folded: str) -> None:
        self._blocks.append(f"<details><summary>{_escaped(folded)}</summary>{block}</details>" if folded else block)

    def html(self, script: str = "") -> str:
        """`script` is code of our own. It alone may run, and may fetch only from the page's server."""
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        policy = _POLICY + f"; script-src 'sha256-{digest}'; connect-src 'self'" * bool(script)
        parts = [f"<h1>{_escaped(self.title)}</h1>", f'<p class="subtitle">{_escaped(self.subtitle)}</p>']
        if len(self._sections) > 2:
            links = "".join(f'<a href="#{name}">{_escaped(text)}</a>' for name, text in self._sections.items())
            parts.append(f"<nav>{links}</nav>")
        for figures, blocks in groupby(self._blocks, lambda block: block.startswith("<figure")):
            row = "\n".join(blocks)
            parts.append(f'<div class="figures">{row}</div>' if figures else row)
        css = resources.files("rankmesh.report").joinpath("page.css").read_text("utf-8")
        return (
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n<link rel="icon" href="data:,">\n'
            f"<title>{_escaped(self.title)}</title>\n<style>\n{css}</style>\n</head>\n<body><main>\n"
            + "\n".join(parts)
            + "\n</main>"
            + f"<script>{script}</script>" * bool(script)
            + "</body>\n</html>\n"
        )

    def write(self, out: Path) -> Path:
        _store(out, self.html().encode())
        return out

    def export(self, folder: Path, formats: Sequence[str] = ("png", "svg"), dpi: int = DPI) -> list[Path]:
        """Each figure as `folder`/NAME.FORMAT."""
        check_formats(formats)
        paths = []
        for name, figure in self.figures.items():
            for format in formats:
                paths.append(folder / f"{name}.{format}")
                _store(paths[-1], self._drawn[name] if format == "svg" else render(figure, format, dpi))
        return paths


def _cell(text: str, kind: str) -> str:
    kind = kind or (' class="long"' if len(text) > 30 else "")
    return f"<td{kind}>{_escaped(text)}</td>"


def _store(path: Path, content: bytes) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file to write")
    with storing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content)
