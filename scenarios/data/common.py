"""Small things that every part of data loading needs."""

import re
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from scenarios.dataset import Matrix
from scenarios.errors import InputError

MAX_DENSE_ENTRIES = 200_000_000
_SPARSE_FROM_ENTRIES = 250_000
_SPARSE_BELOW_DENSITY = 0.1


@dataclass
class Remarks:
    """What the user is told about how the input was understood."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def stream(seed: int, purpose: str) -> np.random.Generator:
    """One stream per purpose, so that changing the noise, say, leaves the graph and the planted parts alone."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def numbered(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))


def in_natural_order(names: Iterable[str]) -> list[str]:
    """Sorted with 2 before 10. Agents are numbered in this order, so the order of a file's lines does not matter."""
    return sorted(names, key=lambda name: (re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name), name))


def listing(names: Iterable[str], most: int = 5) -> str:
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(name[:60]) for name in names[:most]) + more


def require_dense_fits(rows: int, columns: int, what: str, advice: str) -> None:
    if rows * columns > MAX_DENSE_ENTRIES:
        raise InputError(
            f"{what} would be a dense {rows:,} x {columns:,} matrix, over the limit of "
            f"{MAX_DENSE_ENTRIES:,} entries. {advice}"
        )


def compact(matrix: Matrix) -> Matrix:
    """CSR if large and mostly zero, else dense: the form depends on the values, never on the file that held them."""
    entries = matrix.shape[0] * matrix.shape[1]
    filled = matrix.count_nonzero() if sparse.issparse(matrix) else np.count_nonzero(matrix)
    if entries < _SPARSE_FROM_ENTRIES or filled >= _SPARSE_BELOW_DENSITY * entries:
        return np.ascontiguousarray(matrix.toarray() if sparse.issparse(matrix) else matrix, dtype=np.float64)
    result = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result
