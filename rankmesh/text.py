"""Users' text stays text, in a terminal and in a spreadsheet."""

import re
import unicodedata
from collections.abc import Container, Sequence

from rich.cells import cell_len

_NUMBER = re.compile(r"[+-]?(\d++\.?\d*+|\.\d+)([eE][+-]?\d+)?")
_BIDIRECTIONAL = {*range(0x202A, 0x202F), *range(0x2066, 0x206A)}


def printable(text: object) -> str:
    """One line, with control characters spelled out so that a terminal does not obey them."""
    return "".join(
        ascii(letter)[1:-1]
        if unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") or ord(letter) in _BIDIRECTIONAL
        else letter
        for letter in str(text)
    )


def spreadsheet_text(label: str) -> str:
    """A cell that a spreadsheet would run as a formula gets a leading apostrophe."""
    risky = label.startswith(("\t", "\r", "\n")) or label.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{label}" if risky and not _NUMBER.fullmatch(label) else label


def byte_size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def prefixed(size: float) -> str:
    """With its sign, and a metric prefix from a thousand on: +92.8M."""
    for prefix in ("", *"kMGTP"):
        if abs(size) < 999.5:
            return f"{size:+.3g}{prefix}"
        size /= 1000
    return f"{size * 1e18:+.3g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def aligned(rows: Sequence[Sequence[object]], right: Container[int] = ()) -> list[str]:
    """Indented lines whose columns line up. Those in `right` hold numbers."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def padded(column: int, cell: str) -> str:
        space = " " * (widths[column] - cell_len(cell))
        return space + cell if column in right else cell + space

    return ["".join(f"  {padded(*item)}" for item in enumerate(row)).rstrip() for row in cells]
