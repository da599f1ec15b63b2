import io
import subprocess
import sys
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import savemat

from readers import limits
from readers.errors import InputError
from readers.formats import read_table
from readers.table import ReadOptions
from readers.tables.arrays import list_variables

M = np.array([[1.0, 0, 3], [4, 5, 0]])


def saved(save, *args, **kwargs):
    buffer = io.BytesIO()
    save(buffer, *args, **kwargs)
    return buffer.getvalue()


def npy_header(shape):
    return saved(np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": shape})


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


@pytest.mark.parametrize("array", [M, M.astype(">i2"), np.asfortranarray(M), M[None]])
def test_npy(read, array):
    values = read(saved(np.save, array)).values
    assert values.dtype == np.float64
    assert_array_equal(values, M)


def test_vectors_become_one_column(read):
    assert read(saved(np.save, np.ones(4))).values.shape == (4, 1)
    assert read(saved(savemat, {"y": np.ones(4), "n": 4})).values.shape == (4, 1)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (saved(np.save, np.array([{}])), "pickled objects"),
        (saved(np.save, np.ones((2, 2, 2))), "one or two dimensions"),
        (saved(np.save, np.ones((0, 3))), "holds no values"),
        (saved(np.save, M * 1j), "only real numbers"),
        (saved(np.save, np.array([[1, np.inf]])), r"entry \[0, 1\]: the value is infinite"),
        (saved(np.save, M)[:-8], "cut short"),
        (npy_header((10**6, 10**6)), "over the limit"),
        (saved(np.savez, Y=M)[:-30], "damaged"),
        (saved(np.savez, Y=np.array([{}])), "no numeric array"),
        (saved(savemat, {"Y": M})[:-20], "damaged"),
        (b"MATLAB 7.3".ljust(124) + b"\0\2IM" + bytes(400), "is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arrays(read, data, message):
    with pytest.raises(InputError, match=message):
        read(data)


def test_archives_are_judged_before_they_are_unpacked(read, tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "big.npz", "w") as archive:
        archive.writestr("Y.npy", npy_header((10**6, 10**6)))
    with pytest.raises(InputError, match="over the limit"):
        read_table(tmp_path / "big.npz")
    monkeypatch.setattr(limits, "MAX_ARRAY_BYTES", 5000)
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 100)
    with pytest.raises(InputError, match="expands to"):
        read(saved(np.savez_compressed, Y=np.zeros((100, 100))))
    monkeypatch.undo()
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 100)
    with pytest.raises(InputError, match="expands to"):
        read(workbook(loads=[[1, 2]]))


@pytest.mark.parametrize("save", [savemat, lambda file, variables: np.savez(file, **variables)], ids=["mat", "npz"])
def test_choosing_a_variable(write, save):
    one = {"Y": M, "t": np.arange(3), "n": 2, "title": "loads"}
    assert_array_equal(read_table(write(saved(save, one))).values, M)
    path = write(saved(save, one | {"R": np.eye(2)}))
    assert list_variables(path).keys() == {"Y", "t", "n", "R"}
    with pytest.raises(InputError, match=r"set data\.variable to one of 'Y' \(2 x 3\).*'R' \(2 x 2\)"):
        read_table(path)
    with pytest.raises(InputError, match="no numeric variable 'Z'"):
        read_table(path, ReadOptions(variable="Z"))
    assert_array_equal(read_table(path, ReadOptions(variable="R")).values, np.eye(2))


@pytest.mark.parametrize(
    "data",
    [saved(sparse.save_npz, sparse.coo_array(M)), saved(savemat, {"R": sparse.csc_array(M)})],
    ids=["npz", "mat"],
)
def test_sparse_files_stay_sparse(read, data):
    values = read(data, time_axis="rows").values
    assert isinstance(values, sparse.csr_array)
    assert_array_equal(values.toarray(), M.T)


def test_sparse_files_with_bad_indices_or_sides(read):
    parts = {"format": "csr", "data": [1.0], "indices": [9], "indptr": [0, 1]}
    with pytest.raises(InputError, match="damaged"):
        read(saved(np.savez, shape=(1, 2), **parts))
    with pytest.raises(InputError, match="over the limit"):
        read(saved(np.savez, shape=(10**12, 2), **parts))


def test_a_workbook_with_a_title_a_margin_and_a_cover_sheet(read):
    rows = [
        [None, "Loads"],
        [],
        [None, "time", "x", "y"],
        [None, datetime(2024, 1, 2, 10), 1.234, "#N/A"],
        [None, datetime(2024, 1, 2, 10, 5), " 3 ", 4],
    ]
    table = read(workbook(about=[["Made by hand"]], loads=rows))
    assert_array_equal(table.values, [[1.234, 3], [np.nan, 4]])
    assert (table.row_labels, table.column_labels) == (("x", "y"), ("2024-01-02T10:00", "2024-01-02T10:05"))


def test_choosing_a_sheet(read):
    data = workbook(loads=[[1, 2]], routing=[[3, 4]])
    with pytest.raises(InputError, match=r"set data\.sheet.*'loads', 'routing'"):
        read(data)
    with pytest.raises(InputError, match="no sheet 'flows'"):
        read(data, sheet="flows")
    assert_array_equal(read(data, sheet="Routing").values, [[3, 4]])


def test_a_formula_without_a_result_is_not_a_gap(read):
    with pytest.raises(InputError, match="cell B2: the formula has no stored result"):
        read(workbook(loads=[[1, 2], [3, "=A1+A2"]]))
    with pytest.raises(InputError, match="cell B1: the formula has no stored result"):
        read(workbook(loads=[[1, "=A1*2"], [3, "=A2*2"]]))


def test_text_is_read_without_the_heavy_libraries(write):
    code = (
        "import sys; from readers.formats import read_table; read_table(sys.argv[1]);"
        "print([name for name in ('pandas', 'openpyxl', 'scipy.io', 'pyarrow', 'h5py') if name in sys.modules])"
    )
    path = write("time,x\n2024-01-01,1\n")
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True).strip() == "[]"
