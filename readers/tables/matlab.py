"""MATLAB 7.3 files, which are HDF5 with each array stored transposed and its class in an attribute."""

from pathlib import Path
from typing import Any

import numpy as np

from readers import limits
from readers.extras import extra_module

_VERSION = slice(124, 128)
"""Where the header has its version and byte order."""


def is_hdf5(path: Path) -> bool:
    return limits.check_file(path, limits.MAX_ARRAY_BYTES)[_VERSION] in (b"\0\2IM", b"\2\0MI")


def variables(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """The name, shape and class of each, as `scipy.io.whosmat` gives them for older files."""
    found: list[tuple[str, tuple[int, ...], str]] = []
    with _open(path) as file:
        for name in file:
            if (item := _stored_here(file, name)) is None or item.attrs.get("MATLAB_empty"):
                continue
            if "MATLAB_sparse" in item.attrs:
                found.append((name, (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1), "sparse"))
            elif hasattr(item, "shape"):
                found.append((name, item.shape[::-1], np.bytes_(item.attrs.get("MATLAB_class", "")).decode()))
    return found


def load(path: Path, name: str, shape: tuple[int, ...]) -> Any:
    from scipy import sparse

    with _open(path) as file:
        item = file[name]
        if "MATLAB_sparse" not in item.attrs:
            return item[()].T
        if "data" not in item:  # all zero
            return sparse.csc_array(shape)
        parts = [_stored_here(item, part) for part in ("data", "ir", "jc")]
        for part in parts:
            limits.check_shape(part.shape, path.name)
        data, rows, starts = (part[()].ravel() for part in parts)
        return sparse.csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape=shape)


def _open(path: Path) -> Any:
    h5py = extra_module("h5py", f"{path.name} is a MATLAB 7.3 file", "save it with save(..., '-v7')")
    return h5py.File(path, "r")


def _stored_here(group: Any, name: str) -> Any:
    """None if the item's content lies in another file. HDF5 allows that, but MATLAB never writes it."""
    if type(group.get(name, getlink=True)).__name__ != "HardLink":
        return None
    item = group[name]
    return None if getattr(item, "external", None) or getattr(item, "is_virtual", False) else item
