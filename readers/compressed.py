"""Compressed files. What is unpacked is counted as it is written, since a header may understate it."""

import importlib
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO

from readers import limits
from readers.errors import InputError
from readers.table import ReadOptions
from readers.wording import listed, quoted

ZIP = b"PK\x03\x04"
_STREAMS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9]1AY&SY", "lzma": rb"\xfd7zXZ\0"}
"""The module that reads each, and how its files begin."""
_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz")
_BINARY = (ZIP, b"\x93NUMPY", b"PAR1", b"MATLAB ")
_CHUNK = 2**20
_TAR_MARK = slice(257, 262)


def is_workbook(path: Path) -> bool:
    return any(name.startswith("xl/") for name in _members(path))


def is_packed(path: Path) -> bool:
    """Workbooks and .npz files are zip archives too, but are formats of their own."""
    start = limits.check_file(path, limits.MAX_ARRAY_BYTES)
    if start.startswith(ZIP):
        return not is_workbook(path) and not any(name.endswith(".npy") for name in _members(path))
    return _stream_module(start) is not None


@contextmanager
def unpacked(path: Path, options: ReadOptions) -> Iterator[Path]:
    """A temporary file with the content."""
    with TemporaryDirectory() as folder:
        try:
            inner = _unpack(path, Path(folder), options)
        except InputError:
            raise
        except Exception as error:  # each decompressor has its own types, and zipfile adds some for passwords
            raise InputError(f"{path} cannot be unpacked ({error}); copy or compress it again") from None
        try:
            if is_packed(inner):
                raise InputError(f"{path} is compressed twice; unpack it first")
            yield inner
        except InputError as error:
            raise InputError(str(error).replace(str(inner), f"{inner.name} in {path}")) from None


def _stream_module(start: bytes) -> str | None:
    return next((module for module, magic in _STREAMS.items() if re.match(magic, start)), None)


def _members(path: Path) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError(f"{path} is damaged or cut short; copy or save it again") from None


def _unpack(path: Path, folder: Path, options: ReadOptions) -> Path:
    with ExitStack() as stack:
        if module := _stream_module(limits.check_file(path, limits.MAX_ARRAY_BYTES)):
            name = path.stem if path.suffix.lower() in _SUFFIXES else path.name
            source = stack.enter_context(importlib.import_module(module).open(path))
        else:
            member = _choose(path, options)
            name, source = _base(member), stack.enter_context(stack.enter_context(zipfile.ZipFile(path)).open(member))
        inner = folder / name
        _copy(source, stack.enter_context(inner.open("wb")), path)
    return inner


def _base(member: str) -> str:
    """Without any folder or drive, so that it cannot lead out of the temporary one."""
    return re.split(r"[/\\:]", member)[-1]


def _choose(path: Path, options: ReadOptions) -> str:
    # Folders end in a slash, and macOS adds hidden files of its own.
    files = [name for name in _members(path) if _base(name) and not _base(name).startswith(".")]
    if len(files) == 1:
        return files[0]
    if not files:
        raise InputError(f"{path} is a zip archive with no file in it")
    found = [name for name in files if options.variable in (name, _base(name))]
    if len(found) == 1:
        return found[0]
    cause = "several files" if found or options.variable is None else f"no file {quoted(options.variable)}"
    raise InputError(f"{path.name} holds {cause}; set {options.key('variable')} to one of {listed(files)}")


def _copy(source: IO[bytes], target: IO[bytes], path: Path) -> None:
    chunk = source.read(_CHUNK)
    if chunk[_TAR_MARK] == b"ustar":
        raise InputError(f"{path} is a tar archive; unpack it, and name the file that holds the table")
    limit, size = limits.MAX_ARRAY_BYTES if chunk.startswith(_BINARY) else limits.MAX_TEXT_BYTES, 0
    while chunk:
        if (size := size + len(chunk)) > limit:
            raise InputError(f"{path} unpacks to more than the limit of {limit >> 20:,} MiB for its format")
        target.write(chunk)
        chunk = source.read(_CHUNK)
