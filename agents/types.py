"""Names for the kinds of array that the whole package uses."""

from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
"""float64, or float32 where a message is in single precision."""
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Bits = NDArray[np.uint8]
"""A mask packed by `np.packbits` along its rows."""


class Sparse(Protocol):
    """The part of scipy's `csr_array` that the agents use."""

    data: Array
    indices: Indices
    indptr: Indices
    shape: tuple[int, int]

    @property
    def T(self) -> Self: ...
    def __matmul__(self, other: Array) -> Array: ...
    def __getitem__(self, key: Any) -> Self: ...
    def tocsr(self) -> Self: ...
    def multiply(self, other: "Matrix") -> Self: ...
    def nonzero(self) -> tuple[Indices, Indices]: ...
    def toarray(self) -> Array: ...


Matrix = Array | Sparse
