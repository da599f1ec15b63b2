"""Numbers and users' labels as a reader should see them."""

import math
import unicodedata
from collections.abc import Sequence
from numbers import Integral, Real

ABSENT = "\N{EN DASH}"
# Controls, surrogates and line separators are not valid in XML, or break a line where none was meant.
_UNPRINTABLE = ("Cc", "Cs", "Zl", "Zp")
# The direction marks would reorder the text around a label.
_MISLEADING = frozenset(map(chr, (*range(0x202A, 0x202F), *range(0x2066, 0x206A), 0xFFFE, 0xFFFF)))


def visible(text: str) -> str:
    """Characters that cannot be shown are spelled out, as `\\x1b`, so that two labels stay distinct."""
    if text.isprintable():
        return text
    return "".join(ascii(c)[1:-1] if c in _MISLEADING or unicodedata.category(c) in _UNPRINTABLE else c for c in text)


def shortened(text: str, width: int) -> str:
    """Cut in the middle, since labels tend to differ at their ends. A CJK character counts double."""
    text = visible(text)
    if any(unicodedata.east_asian_width(c) in "WF" for c in text[:width]):
        width = max(width // 2, 3)
    if len(text) <= width:
        return text
    tail = (width - 1) // 2
    return f"{text[: width - 1 - tail]}\N{HORIZONTAL ELLIPSIS}{text[len(text) - tail :]}"


def listed(names: Sequence[str], most: int = 6) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(shortened(name, 40) for name in names[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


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
    if 10**digits <= abs(real) < 1e9:
        return f"{real:,.0f}"
    text = f"{real:.{digits - 1}e}" if 0 < abs(real) < 1e-3 else f"{real + 0.0:.{digits}g}"
    mantissa, _, exponent = text.partition("e")
    return f"{float(mantissa):.{digits}g}e{int(exponent)}" if exponent else text


def size(count: float | None) -> str:
    """Bytes, in powers of 1000."""
    if count is None:
        return ABSENT
    power = 0
    while count >= 999.5 and power < 4:
        count, power = count / 1000, power + 1
    return f"{count:.3g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def seconds(value: float | None) -> str:
    return ABSENT if value is None else f"{number(float(value), 3)} s"
