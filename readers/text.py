"""The one place where bytes become text."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from readers import limits
from readers.errors import InputError

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_IS_CONTROL = np.isin(np.arange(32), [*range(0x09), *range(0x0E, 0x1A), *range(0x1C, 0x20)])
_CHUNK = 2**18
"""Bytes that are scanned at a time: few enough to stay in the processor's cache."""
# Western text has accents here and there. Runs of them, or symbols inside words, betray another code page.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{3}|[\ufffd\u0192\u02c6\u02dc\u2020\u2021\u201a\xa4\xa6\xa8\xac\xaf\xb8]"
    r"|[A-Za-z][\xa3\xa5\xb1\xb3\xb9\xbc-\xbf\u017d][a-z]|\xa3[^\W\d]"
)
_UTF8_SEQUENCE = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}")


@dataclass(frozen=True)
class Decoded:
    text: str
    encoding: str
    data: bytes
    """The text in UTF-8."""


def chunks(data: bytes, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, NDArray[np.uint8]]]:
    """Pieces of the data, each with its position."""
    chars = np.frombuffer(data, np.uint8)[:stop]
    return ((place, chars[place : place + _CHUNK]) for place in range(start, len(chars), _CHUNK))


def read_text(path: str | Path, encoding: str | None = None) -> str:
    """A file's text, without a byte-order mark and with "\\n" for every line end."""
    return decode_file(Path(path), encoding).text


def decode_file(path: Path, encoding: str | None, key: str | None = None) -> Decoded:
    """`key` is the setting that names an encoding, if there is one."""
    limits.check_file(path, limits.MAX_TEXT_BYTES)
    data = path.read_bytes()
    fix = f"set {key} (such as cp1250, cp1251, shift_jis or gbk) or save it as UTF-8" if key else "save it as UTF-8"
    known = next((name for mark, name in _MARKS if data.startswith(mark)), None) or encoding or _bare_utf16(data)
    used = known or "utf-8"
    try:
        text = data.decode(used)
    except LookupError:
        raise InputError(f"{path}: {used!r} is not a known text encoding; {fix}") from None
    except UnicodeError as error:
        if known:
            raise InputError(f"{path} is not valid {used} ({error}); {fix}") from None
        text, used = data.decode("cp1252", errors="replace"), "cp1252"
    raw, text = text, text.replace("\ufeff", "").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    plain = data if text is raw and used == "utf-8" else text.encode(errors="replace")
    if any(_has_controls(chunk) for _, chunk in chunks(plain)):
        raise InputError(f"{path} is binary, not text; export it as plain text, such as CSV")
    if used == "cp1252" and not known:
        if odd := _NOT_WESTERN.search(text):
            line = text.count("\n", 0, odd.start()) + 1
            raise InputError(f"{path}, line {line}: the text's encoding is neither UTF-8 nor Western European; {fix}")
        if _UTF8_SEQUENCE.search(data):
            raise InputError(f"{path} mixes UTF-8 with another encoding; {fix}")
    if not text or text.isspace():
        raise InputError(f"{path} is empty; export it again")
    return Decoded(text, used, plain)


def _has_controls(chars: NDArray[np.uint8]) -> bool:
    low = chars < len(_IS_CONTROL)
    return bool(np.count_nonzero(low) > np.count_nonzero(chars == ord("\n")) and _IS_CONTROL[chars[low]].any())


def _bare_utf16(data: bytes) -> str | None:
    """Digits and separators in UTF-16 have a zero in every other byte."""
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.5 * len(high) and low.count(0) < 0.05 * len(low):
            return name
    return None
