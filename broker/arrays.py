"""Arrays on the wire: a short descriptor inside the message's structure, and a block of raw bytes after it."""

import math
import struct
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

DTYPES = tuple(np.dtype(name) for name in ("<f8", "<f4", "<i8", "<i4", "<i2", "i1", "u1", "?"))
DENSE, BITMAP, INDICES = range(3)
MAX_DIMENSIONS = 8
SMALL = 256
"""Below this many entries, testing for sparsity costs more than it can save."""
GLANCED, GLANCED_ZEROS = 16, 6
"""Of about so many entries, so many must be zero before all are counted."""
WORTHWHILE = 0.5
"""A sparse form must be below this share of the dense size, since both ends spend time on it."""

_CODES = {dtype: code for code, dtype in enumerate(DTYPES)}
_DESCRIPTORS = tuple(struct.Struct(f"<BBI{ndim}I") for ndim in range(MAX_DIMENSIONS + 1))
_INDEX = np.dtype("<u4")


class Block(NamedTuple):
    """What a descriptor promises."""

    dtype: np.dtype[Any]
    layout: int
    nonzeros: int
    shape: tuple[int, ...]
    stored_bytes: int
    dense_bytes: int


def write(array: Array, signed_zeros: bool) -> tuple[bytes, tuple[Array, ...]]:
    """An array's descriptor and the contiguous pieces of its block. With `signed_zeros`, -0.0 is stored as a value."""
    code, as_dense, stride, swapped = _plan(array.dtype, array.shape)
    flat = (array.astype(DTYPES[code]) if swapped else array).ravel()
    # A glance at a few entries spares most dense arrays the full count.
    if stride and flat[::stride].tolist().count(0) >= GLANCED_ZEROS:
        describe = _DESCRIPTORS[array.ndim].pack
        present = (flat.view(f"<i{flat.itemsize}") if signed_zeros else flat) != 0
        nonzeros = int(np.count_nonzero(present))
        bitmap_bytes, index_bytes = (flat.size + 7) // 8, 4 * nonzeros
        if nonzeros * flat.itemsize + min(bitmap_bytes, index_bytes) < WORTHWHILE * flat.nbytes:
            where = present.nonzero()[0]
            if index_bytes <= bitmap_bytes:
                return describe(code, INDICES, nonzeros, *array.shape), (flat[where], where.astype(_INDEX))
            return describe(code, BITMAP, nonzeros, *array.shape), (flat[where], np.packbits(present))
    return as_dense, (flat,)


@lru_cache(maxsize=1024)
def _plan(dtype: np.dtype[Any], shape: tuple[int, ...]) -> tuple[int, bytes, int, bool]:
    """The type's code, the dense descriptor, the stride of a glance for zeros or 0, and whether to swap the bytes."""
    code, size = _CODES.get(dtype.newbyteorder("<")), math.prod(shape)
    if code is None:
        raise TypeError(f"cannot encode an array of {dtype}; use one of {', '.join(map(str, DTYPES))}")
    if len(shape) > MAX_DIMENSIONS:
        raise TypeError(f"cannot encode an array of {len(shape)} dimensions; the most is {MAX_DIMENSIONS}")
    # The stride is odd, so as to cross columns.
    stride = size // GLANCED | 1 if dtype.kind == "f" and SMALL <= size < 2**32 else 0
    return code, _DESCRIPTORS[len(shape)].pack(code, DENSE, 0, *shape), stride, dtype != DTYPES[code]


@lru_cache(maxsize=1024)
def describe(descriptor: bytes) -> Block:
    """Read a descriptor, allocating nothing. Raises ValueError if it makes no sense."""
    ndim, rest = divmod(len(descriptor) - 6, 4)
    if rest or not 0 <= ndim <= MAX_DIMENSIONS:
        raise ValueError("an array's descriptor has the wrong length")
    code, layout, nonzeros, *shape = _DESCRIPTORS[ndim].unpack(descriptor)
    size = math.prod(shape)
    if code >= len(DTYPES) or layout > INDICES or nonzeros > size:
        raise ValueError("an array has an unknown type or layout, or more values than entries")
    dtype = DTYPES[code]
    values = nonzeros * dtype.itemsize
    stored = (size * dtype.itemsize, values + (size + 7) // 8, values + 4 * nonzeros)[layout]
    return Block(dtype, layout, nonzeros, tuple(shape), stored, size * dtype.itemsize)


def read(block: Block, payload: bytes, offset: int) -> Array:
    """Read-only, and a view of the payload if it is dense. Raises ValueError if a sparse block is inconsistent."""
    if block.layout == DENSE:
        return np.ndarray(block.shape, block.dtype, payload, offset)
    size = math.prod(block.shape)
    values = np.frombuffer(payload, block.dtype, block.nonzeros, offset)
    offset += values.nbytes
    if block.layout == BITMAP:
        bits = np.frombuffer(payload, np.uint8, (size + 7) // 8, offset)
        where = np.unpackbits(bits, count=size).view(np.bool_).nonzero()[0]
        if where.size != block.nonzeros:
            raise ValueError("a sparse array's bitmap does not match its values")
    else:
        where = np.frombuffer(payload, _INDEX, block.nonzeros, offset).astype(np.intp)
        if where.size and (where[-1] >= size or (where[1:] <= where[:-1]).any()):
            raise ValueError("a sparse array's indices are out of order or out of range")
    dense = np.zeros(size, block.dtype)
    dense[where] = values
    dense.flags.writeable = False
    return dense.reshape(block.shape)
