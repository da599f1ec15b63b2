"""numpy and MATLAB files. Shapes are read from the headers and checked before any data is."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from readers import limits
from readers.errors import InputError
from readers.table import ReadOptions, Table
from readers.tables import matlab
from readers.tables.objects import table_from_array
from readers.wording import quoted

Shape = tuple[int, ...]
_SPARSE = "matrix"
"""The name under which the one matrix of a `scipy.sparse.save_npz` file is listed."""
_MAT_NUMERIC = ("double", "single", "logical", "sparse", "int", "uint")


def list_variables(path: str | Path) -> dict[str, Shape]:
    """The shapes of the numeric variables in a .mat or .npz file, scalars and vectors included."""
    path = Path(path)
    zipped = limits.check_file(path, limits.MAX_ARRAY_BYTES).startswith(b"PK")
    with _reading(path):
        return _npz_variables(path) if zipped else {name: shape for name, shape, _ in _mat_variables(path)}


def read_npy(path: Path, options: ReadOptions) -> Table:
    with _reading(path), path.open("rb") as file:
        shape, dtype = _npy_header(file)
        if dtype.hasobject:
            raise InputError(f"{path.name} holds pickled objects, which are never loaded; save an array of floats")
        limits.check_shape(shape, path.name)
        if math.prod(shape) * dtype.itemsize > path.stat().st_size - file.tell():
            raise InputError(f"{path.name} is cut short: its header promises more values than it holds")
        array = np.load(path, allow_pickle=False)
    return table_from_array(array, options, path.name, ["numpy array"], owned=True)


def read_variable(path: Path, options: ReadOptions) -> Table:
    shapes = list_variables(path)
    name = _choose(shapes, path, options)
    with _reading(path):
        load = _load_npz if zipfile.is_zipfile(path) and path.suffix.lower() != ".mat" else _load_mat
        array = load(path, name, shapes[name])
    return table_from_array(array, options, path.name, [f"variable {quoted(name)}"], owned=True)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # on damaged files, numpy, scipy and zlib raise a dozen unrelated types
        raise InputError(f"{path.name} is damaged, or is not a numpy or MATLAB file ({error}); save it again") from None


def _choose(shapes: dict[str, Shape], path: Path, options: ReadOptions) -> str:
    if not shapes:
        raise InputError(f"{path.name} holds no numeric array; save the matrix as a variable of its own")
    if options.variable is not None:
        if options.variable in shapes:
            return options.variable
        cause = f"no numeric variable {quoted(options.variable)}"
    else:
        sides = {name: sum(side > 1 for side in shape) for name, shape in shapes.items()}
        found = [n for n in shapes if sides[n] == 2] or [n for n in shapes if sides[n] == 1] or list(shapes)
        if len(found) == 1:
            return found[0]
        cause = "several numeric variables"
    choices = ", ".join(f"{quoted(name)} ({' x '.join(map(str, shape)) or 'scalar'})" for name, shape in shapes.items())
    raise InputError(f"{path.name} has {cause}; set {options.key('variable')} to one of {choices}")


def _npy_header(file: IO[bytes]) -> tuple[Shape, np.dtype[Any]]:
    fmt = np.lib.format
    read = fmt.read_array_header_1_0 if fmt.read_magic(file) == (1, 0) else fmt.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _npz_headers(path: Path) -> dict[str, tuple[Shape, np.dtype[Any]]]:
    headers = {}
    with zipfile.ZipFile(path) as archive:
        limits.check_archive(archive, path.name, limits.MAX_ARRAY_BYTES)
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = headers[member.filename.removesuffix(".npy")] = _npy_header(file)
                if not dtype.hasobject and math.prod(shape) * dtype.itemsize > member.file_size:
                    limits.check_shape(shape, path.name)
                    raise InputError(f"{path.name} is cut short: a header promises more values than it holds")
    if not headers:
        raise InputError(f"{path.name} is a zip archive, but neither .npz nor .xlsx; unpack it, or save it as CSV")
    return headers


def _is_sparse(headers: dict[str, Any]) -> bool:
    return {"format", "shape", "data"} <= headers.keys()


def _npz_variables(path: Path) -> dict[str, Shape]:
    headers = _npz_headers(path)
    if _is_sparse(headers) and headers["shape"][0] in ((1,), (2,)):
        with np.load(path, allow_pickle=False) as archive:
            return {_SPARSE: tuple(int(side) for side in archive["shape"])}
    return {name: shape for name, (shape, dtype) in headers.items() if dtype.kind in "biufc"}


def _load_npz(path: Path, name: str, shape: Shape) -> Any:
    headers = _npz_headers(path)
    if name in headers:
        limits.check_shape(shape, f"{path.name}, variable {quoted(name)},")
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]
    from scipy import sparse

    limits.check_sparse_shape(shape, path.name)
    limits.check_shape(headers["data"][0], path.name)
    return _checked(sparse.load_npz(path))


def _checked(matrix: Any) -> Any:
    """scipy's compiled routines trust the indices, and a damaged file could make them write out of bounds."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _mat_variables(path: Path) -> list[tuple[str, Shape, str]]:
    from scipy.io import whosmat

    with path.open("rb") as file:
        found = matlab.variables(path) if matlab.is_hdf5(path) else whosmat(file)
    return [(name, tuple(map(int, shape)), kind) for name, shape, kind in found if kind.startswith(_MAT_NUMERIC)]


def _load_mat(path: Path, name: str, shape: Shape) -> Any:
    from scipy.io import loadmat

    is_sparse = (name, shape, "sparse") in _mat_variables(path)
    (limits.check_sparse_shape if is_sparse else limits.check_shape)(shape, f"{path.name}, variable {quoted(name)},")
    with path.open("rb") as file:
        array = matlab.load(path, name, shape) if matlab.is_hdf5(path) else loadmat(file, variable_names=[name])[name]
    _checked(array)
    # MATLAB has no 1-D arrays, so a vector saved either way round is one column.
    return array.T if isinstance(array, np.ndarray) and array.ndim == 2 and array.shape[0] == 1 else array
