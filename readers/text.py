"""The one place where a file's bytes become text."""

import codecs
from pathlib import Path

from readers import limits
from readers.errors import InputError

_NARROW_ENCODINGS = ["utf_8", "cp1252"]
_WIDE_ENCODINGS = ["utf_32", "utf_16", "utf_16_le", "utf_16_be"]
_MOST_CHAOS = 2.5
"""charset-normalizer's default suits prose, and refuses short tables. Text that is half NUL bytes scores 4."""
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)


def read_text(path: str | Path, encoding: str | None = None) -> str:
    """A file's text, without a byte-order mark and with "\\n" for every line end."""
    return decode_file(Path(path), encoding)[0]


def decode_file(path: Path, encoding: str | None, key: str | None = None) -> tuple[str, list[str]]:
    """The text, and a note unless it is UTF-8. `key` is the setting that names an encoding, if there is one."""
    limits.check_file(path, limits.MAX_TEXT_BYTES)
    data = path.read_bytes()
    fix = f"set {key} (such as cp1250, cp1251, shift_jis or gbk) or save it as UTF-8" if key else "save it as UTF-8"
    given = None if data.startswith(_BYTE_ORDER_MARKS) else encoding
    try:
        text, used = (data.decode(given), given) if given else _detected(data)
    except LookupError:
        raise InputError(f"{path}: {given!r} is not a known text encoding; {fix}") from None
    except UnicodeError as error:
        raise InputError(f"{path} is not valid {given} ({error}); {fix}") from None
    if not used or "\0" in text:
        raise InputError(f"{path} is binary, or text in an unknown encoding; if it is text, {fix}")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        raise InputError(f"{path} is empty; export it again")
    doubt = f" (if labels look wrong, set {key})" if key and not given and used == "cp1252" else ""
    return text, [] if used == "utf-8" else [f"encoding {used}{doubt}"]


def feed_encoding(start: bytes, given: str | None) -> str:
    """For standard input or a message that starts so. A few lines are too little to tell an encoding from."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if not given or start.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    try:
        b"x".decode(given, "replace")
    except (LookupError, UnicodeError):
        raise InputError(f"data.encoding: {given!r} is not a known text encoding, such as cp1252 or gbk") from None
    return given


def _detected(data: bytes) -> tuple[str, str]:
    from charset_normalizer import from_bytes

    # Nearly any bytes are valid UTF-16. But there each digit and line end has a NUL byte, which narrow text never has.
    is_wide = b"\0" in data or data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    candidates = _WIDE_ENCODINGS if is_wide else _NARROW_ENCODINGS
    matches = from_bytes(data, cp_isolation=candidates, threshold=_MOST_CHAOS, preemptive_behaviour=False)
    # Nearly any are valid Windows-1252 too, so that is the last choice.
    best = min(matches, key=lambda match: match.encoding == "cp1252", default=None)
    return (str(best), best.encoding.replace("_", "-")) if best else ("", "")
