"""Numbers and users' labels as a reader should see them."""

import math
import unicodedata
from collections.abc import Sequence
from numbers import Integral, Real

from rankmesh.text import printable

ABSENT = "\N{EN DASH}"


def visible(text: str) -> str:
    """Characters that cannot be shown are spelled out, as `\\x1b`. XML forbids two more than a terminal does."""
    return text if text.isprintable() else printable(text).replace("\ufffe", r"\ufffe").replace("\uffff", r"\uffff")


def shortened(text: str, width: int) -> str:
    """Cut in the middle, since labels tend to differ at their ends. A CJK character counts double."""
    text = visible(text)
    if any(unicodedata.east_asian_width(c) in "WF" for c in text[:width]):
        width = max(width // 2, 3)
    if len(text) <= width:
        return text
    tail = (width - 1) // 2
    return f"{text[: width - 1 - tail]}\N{HORIZONTAL ELLIPSIS}{text[len(text) - tail :]}"


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:] + ("" if text.endswith(".") else ".")


def listed(names: Sequence[str], most: int = 6, width: int = 40) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(shortened(name, width) for name in names[:most]) + more


def number(value: object, digits: int = 4) -> str:
    if value is None:
        return ABSENT
    if isinstance(value, bool) or not isinstance(value, Real):
        return str(value)
    if isinstance(value, Integral):
        return f"{int(value):,}"
    real = float(value)
    if not math.isfinite(real):
        return ABSENT
    if 10 ** (digits - 1) <= abs(real) < 1e6:
        return f"{real:,.0f}"
    text = f"{real:.{digits - 1}e}" if 0 < abs(real) < 1e-3 else f"{real + 0.0:.{digits}g}"
    mantissa, _, exponent = text.partition("e")
    return f"{float(mantissa):.{digits}g}e{int(exponent)}" if exponent else text


def seconds(value: float | None) -> str:
    return ABSENT if value is None else f"{number(float(value), 3)} s"
