"""Arrays on the wire: a short descriptor inside the message's structure, and a block of raw bytes after it."""

import math
import struct
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

DTYPES = tuple(np.dtype(name) for name in ("<f8", "<f4", "<i8", "<i4", "<i2", "i1", "u1", "?"))
DENSE = 0
BITMAP = 1
INDICES = 2
MAX_DIMENSIONS = 8
SMALL = 4096
"""Below this many bytes, a sparse form would take longer to write and read than all the rest of the message."""
GLANCED = 16
"""About this many entries are looked at first."""
GLANCED_ZEROS = 6
"""This many of those must be zero before all entries are counted."""
WORTHWHILE = 0.5
"""A sparse form must be below this share of the dense size, since both ends spend time on it."""

PADDING = tuple(bytes(-length % 8) for length in range(8))
"""By a length's remainder: what fills it up to a multiple of 8."""

_CODES = {dtype: code for code, dtype in enumerate(DTYPES)}
_DESCRIPTORS = tuple(struct.Struct(f"<BBI{ndim}I") for ndim in range(MAX_DIMENSIONS + 1))
_INDEX = np.dtype("<u4")


@dataclass(frozen=True, slots=True)
class Block:
    """What a descriptor promises."""

    dtype: np.dtype[Any]
    layout: int
    nonzeros: int
    shape: tuple[int, ...]
    stored_bytes: int
    """With its padding."""
    dense_bytes: int


def write(array: Array, parts: list[Any], signed_zeros: bool) -> bytes:
    """Add an array's padded block to `parts`, and return its descriptor. With `signed_zeros`, -0.0 is a value."""
    code, as_dense, padding, stride, swapped = _plan(array.dtype, array.shape)
    if swapped:
        array = array.astype(DTYPES[code])
    if array.nbytes < SMALL:
        parts += array.tobytes(), padding
        return as_dense
    flat = array.ravel()
    # A glance at a few entries spares most dense arrays the full count.
    if stride and flat[::stride].tolist().count(0.0) >= GLANCED_ZEROS:
        present = (flat.view(f"<i{flat.itemsize}") if signed_zeros else flat) != 0
        nonzeros = int(np.count_nonzero(present))
        bitmap_bytes, index_bytes = (flat.size + 7) // 8, 4 * nonzeros
        if (stored := nonzeros * flat.itemsize + min(bitmap_bytes, index_bytes)) < WORTHWHILE * flat.nbytes:
            where, layout = present.nonzero()[0], INDICES if index_bytes <= bitmap_bytes else BITMAP
            places = where.astype(_INDEX) if layout == INDICES else np.packbits(present)
            parts += flat[where], places, PADDING[stored % 8]
            return _DESCRIPTORS[array.ndim].pack(code, layout, nonzeros, *array.shape)
    parts += flat, padding
    return as_dense


@lru_cache(maxsize=1024)
def _plan(dtype: np.dtype[Any], shape: tuple[int, ...]) -> tuple[int, bytes, bytes, int, bool]:
    """The type's code, the dense descriptor and padding, the stride of a glance or 0, and whether to swap the bytes."""
    code, size = _CODES.get(dtype.newbyteorder("<")), math.prod(shape)
    if code is None:
        raise TypeError(f"cannot encode an array of {dtype}; use one of {', '.join(map(str, DTYPES))}")
    if len(shape) > MAX_DIMENSIONS:
        raise TypeError(f"cannot encode an array of {len(shape)} dimensions; the most is {MAX_DIMENSIONS}")
    # The stride is odd, so as to cross columns.
    stride = size // GLANCED | 1 if dtype.kind == "f" and size < 2**32 else 0
    as_dense = _DESCRIPTORS[len(shape)].pack(code, DENSE, 0, *shape)
    return code, as_dense, PADDING[size * dtype.itemsize % 8], stride, dtype != DTYPES[code]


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
    return Block(dtype, layout, nonzeros, tuple(shape), stored + -stored % 8, size * dtype.itemsize)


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
    dense.setflags(write=False)
    return dense.reshape(block.shape)
