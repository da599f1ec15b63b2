"""Users' text stays text, in a terminal and in a spreadsheet."""

import re
import unicodedata

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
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
