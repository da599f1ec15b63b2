"""Coarse codes for an array's change: `float16`, `quantize` and `top-k`. Each leaves a smaller change still to send."""

from math import ceil
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from agents.messages import Message
from agents.shard import Compression
from agents.types import Array, Bits

NARROW = 32
"""A matrix of fewer columns, such as Q, has a scale for each column, since one for each row would cost too much."""
WIDEST_STEP = 1.2
"""Between two levels, in root mean squares of the row. It is the best step for three levels and Gaussian numbers."""


class Code(Message):
    """An array's change, in units of one scale for each row. With no `scales`, `values` is the array itself."""

    values: NDArray[Any]
    scales: Array | None = None
    chosen: Bits | None = None
    """Under `top-k`, the entries that `values` are of."""

    @classmethod
    def of(cls, array: NDArray[Any], before: NDArray[Any] | None, how: Compression) -> Self:
        if before is None or before.shape != array.shape or array.dtype.kind != "f" or array.size < 2:
            return cls(array.copy())
        change = _as_rows(array - before)
        if not np.isfinite(peaks := np.abs(change).max(axis=1, keepdims=True)).all():
            return cls(array.copy())
        if how.kind == "top-k":
            count, chosen = ceil(how.share * change.size), np.zeros(change.size, dtype=bool)
            chosen[np.argpartition(np.abs(change).ravel(), -count)[-count:]] = True
        change /= np.where(peaks > 0, peaks, 1)
        if how.kind == "top-k":
            return cls(_as_halves(change.ravel()[chosen]), peaks, np.packbits(chosen))
        if how.kind == "float16":
            return cls(_as_halves(change), peaks)
        levels, steps = _quantized(change, how.bits)
        return cls(np.stack([np.packbits(levels & (1 << bit)) for bit in range(how.bits)]), peaks * steps)

    def after(self, before: NDArray[Any] | None, how: Compression) -> NDArray[Any]:
        """The array, as well as the code tells it."""
        if self.scales is None:
            return self.values
        if before is None:
            raise LookupError("the array that this is a change of is unknown")
        if how.kind == "quantize":
            bits = np.unpackbits(self.values, axis=1, count=before.size).astype(_holder(how.bits), copy=False)
            change = sum(plane * (1 << bit) for bit, plane in enumerate(bits)) - before.dtype.type(_top(how.bits))
        elif self.chosen is None:
            change = self.values.view(np.float16)
        else:
            change = np.zeros(before.size, before.dtype)
            change[np.unpackbits(self.chosen, count=before.size).view(bool)] = self.values.view(np.float16)
        rows = np.reshape(change, (len(self.scales), -1)) * self.scales
        return np.asarray(before + (rows.T if _is_narrow(before) else rows).reshape(before.shape))


def _quantized(change: Array, bits: int) -> tuple[NDArray[Any], Array]:
    """Of rows that peak at 1: the levels, counted from the lowest, and each row's step between two levels.

    Few levels that reached a lone peak would round all else to zero, so the peak may be clipped. The step is then
    fitted by least squares, which keeps the error below the change.
    """
    top, sizes = _top(bits), np.sqrt(np.einsum("ij,ij->i", change, change) / change.shape[1])[:, None]
    first_steps = np.minimum(WIDEST_STEP * np.where(sizes > 0, sizes, 1), 1 / top)
    levels = np.rint(change / first_steps).clip(-top, top)
    steps = np.einsum("ij,ij->i", change, levels) / np.maximum(np.einsum("ij,ij->i", levels, levels), 1)
    return (levels + top).astype(_holder(bits)), steps[:, None]


def _top(bits: int) -> int:
    """Levels run from minus this to plus this, so that no change at all is one of them."""
    return (1 << bits - 1) - 1


def _holder(bits: int) -> type[np.unsignedinteger[Any]]:
    return np.uint8 if bits <= 8 else np.uint16


def _as_halves(values: Array) -> Bits:
    """The wire has no float16, so it carries their bytes."""
    return values.astype(np.float16).view(np.uint8)


def _is_narrow(array: NDArray[Any]) -> bool:
    return array.ndim == 2 and array.shape[1] < min(len(array), NARROW)


def _as_rows(array: NDArray[Any]) -> NDArray[Any]:
    return np.ascontiguousarray(array.T if _is_narrow(array) else array.reshape(-1, array.shape[-1]))
