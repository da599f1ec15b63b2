"""Users' text and counts, as messages show them."""

from collections.abc import Sequence


def quoted(text: object) -> str:
    """A user's text, made short and safe for a terminal."""
    plain = str(text)
    return repr(plain if len(plain) <= 40 else plain[:37] + "...")


def listed(items: Sequence[object]) -> str:
    return ", ".join(map(quoted, items[:12])) + (", ..." if len(items) > 12 else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
