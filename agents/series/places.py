"""Following a change of rows: some stay, some go, and some are new."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from agents.types import Indices, Mask

NEW = -1
THIN = 0.1
"""Where rows come and go, the far past has only a few of them. It must not take room for all."""


def places_of(rows: Indices, among: Indices) -> Indices:
    """Where each row is among others, which rise. `NEW` if it is not."""
    places = np.searchsorted(among, rows)
    return np.where(np.append(among, NEW)[places] == rows, places, NEW)


def at_places(M: NDArray[Any], places: Indices, fill: float, axis: int = 0) -> NDArray[Any]:
    """`M` with these rows, which lie along the axis. A new one holds `fill`."""
    shape = list(M.shape)
    shape[axis], known = len(places), places != NEW
    found = np.full(shape, fill, M.dtype)
    np.moveaxis(found, axis, 0)[known] = np.moveaxis(M, axis, 0)[places[known]]
    return found


def thin_until(known: Mask) -> int:
    """Of (rows, times): the first time at which over `THIN` of the rows are known, or else 0."""
    return int(np.argmax(known.sum(axis=0) > THIN * len(known))) if known.size else 0
