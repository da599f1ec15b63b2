"""Limits on size, checked from a file's length or headers before its content is loaded."""

import math
import zipfile
from collections.abc import Sequence
from pathlib import Path

from readers.errors import InputError

MAX_VALUES = 250_000_000
"""Cells of a dense table, or stored entries of a sparse one: 2 GB of float64."""
MAX_SPARSE_SIDE = 50_000_000
MAX_TEXT_CELLS = 30_000_000
"""Cells of a text file or a sheet, each of which may be a Python string while it is read."""
MAX_TEXT_BYTES = 512 * 2**20
MAX_ARRAY_BYTES = 4 * 2**30
MAX_WORKBOOK_BYTES = 2**30
MAX_GRAPH_BYTES = 64 * 2**20
MAX_LINE = 2**22
"""Characters in a line of a feed."""


def check_shape(shape: Sequence[int], name: str) -> None:
    if math.prod(shape) > MAX_VALUES:
        raise InputError(
            f"{name} is {' x '.join(f'{side:,}' for side in shape)}, over the limit of {MAX_VALUES:,} values; "
            "use a shorter period, or a scipy sparse matrix if most entries are absent"
        )


def check_sparse_shape(shape: Sequence[int], name: str) -> None:
    if max(shape) > MAX_SPARSE_SIDE:
        raise InputError(f"{name} has a side of {max(shape):,}, over the limit of {MAX_SPARSE_SIDE:,}")


def check_text_cells(count: int, name: str) -> None:
    if count > MAX_TEXT_CELLS:
        raise InputError(f"{name} has more cells than the limit of {MAX_TEXT_CELLS:,}; save it as .npy")


def check_file(path: Path, max_bytes: int) -> bytes:
    """Refuse what is not a readable file of a sane size. Returns its first bytes."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file in it")
        size = path.stat().st_size
        if not path.is_file():
            raise InputError(f"{path} is a pipe or a device; save its content to a file first")
        if size > max_bytes:
            raise InputError(f"{path} is {size >> 20:,} MiB, over the limit of {max_bytes >> 20:,} MiB for its format")
        with path.open("rb") as file:
            start = file.read(128)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the path") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if not start:
        raise InputError(f"{path} is empty; export it again")
    return start


def check_archive(archive: zipfile.ZipFile, name: str, max_bytes: int) -> None:
    # zipfile never yields more than a member declares, so the declared sizes bound the work.
    check_unpacked(sum(member.file_size for member in archive.infolist()), name, max_bytes)


def check_unpacked(size: int, name: str, max_bytes: int) -> None:
    if size > max_bytes:
        raise InputError(f"{name} expands to {size >> 20:,} MiB, over the limit of {max_bytes >> 20:,} MiB")
