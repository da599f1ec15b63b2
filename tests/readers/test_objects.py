import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from readers.errors import InputError
from readers.formats import table_from_object
from readers.table import ReadOptions

VALUES = [[1, np.nan, 3], [4, 5, 6]]
DAYS = ("2024-01-01", "2024-01-02", "2024-01-03")
WIDE = pd.DataFrame(VALUES, index=["x", "y"], columns=pd.to_datetime(DAYS))
LONG = WIDE.rename_axis(index="link", columns="time").stack().dropna().rename("value")
FRAMES = {
    "wide": WIDE,
    "tall": WIDE.T,
    "nullable": WIDE.T.convert_dtypes(),
    "objects": WIDE.astype(object),
    "periods": WIDE.T.to_period("D"),
    "zoned": WIDE.T.tz_localize("UTC").tz_convert("Asia/Tokyo"),
    "dates as text": WIDE.set_axis(["1 Jan 2024", "2 Jan 2024", "3 Jan 2024"], axis=1),
    "times in a column": WIDE.T.reset_index(),
    "labels in a column": WIDE.reset_index(),
    "long": LONG.reset_index(),
    "long, indexed by time": LONG.reset_index("link"),
    "stacked series": LONG,
}


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_frames_keep_their_labels(frame):
    before = frame.copy()
    table = table_from_object(frame)
    assert_array_equal(table.values, VALUES)
    assert (table.row_labels, table.column_labels, table.time_axis_known) == (("x", "y"), DAYS, True)
    table.values[:] = 0
    assert frame.equals(before)


@pytest.mark.parametrize(
    "obj",
    [
        np.array(VALUES),
        np.ma.masked_invalid([[1, np.inf, 3], [4, 5, 6]]),
        np.ma.masked_equal([[1, 0, 3], [4, 5, 6]], 0),
        [[1, None, 3], (4, "5", 6.0)],
        [np.ma.masked_equal([1, 0, 3], 0), np.array([4, 5, 6])],
        pd.DataFrame(VALUES),
    ],
)
def test_unlabelled_objects(obj):
    table = table_from_object(obj)
    assert_array_equal(table.values, VALUES)
    assert (table.row_labels, table.column_labels, table.time_axis_known) == (None, None, False)


def test_a_series_is_one_column():
    table = table_from_object(pd.Series({"x": 1, "y": 2}))
    assert (table.values.tolist(), table.row_labels, table.column_labels) == ([[1], [2]], ("x", "y"), None)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_markers_leave_the_callers_array_alone(dtype):
    array = np.array([[1, -99.9]], dtype)
    assert_array_equal(table_from_object(array, ReadOptions(missing=(-99.9,))).values, [[1, np.nan]])
    assert array[0, 1] == dtype(-99.9)


def test_sparse_matrices_are_copied_with_their_stored_zeros():
    matrix = sparse.csr_matrix(([0.0, 2.0], ([0, 1], [1, 0])))
    values = table_from_object(matrix).values
    assert isinstance(values, sparse.csr_array)
    assert values.data.tolist() == [0, 2]
    assert not np.shares_memory(values.data, matrix.data)


def test_a_long_array():
    table = table_from_object(np.array([[10, 7, 2.5], [9, 7, 1.5]]), ReadOptions(layout="long"))
    assert (table.values.tolist(), table.row_labels, table.column_labels) == ([[1.5, 2.5]], ("7",), ("9", "10"))


@pytest.mark.parametrize(
    ("obj", "message"),
    [
        ([[1, 2], [3]], "row 1 has 1 values where row 0 has 2"),
        ([[1, "x"]], r"entry \[0, 1\]: 'x' is not a number"),
        ([[1, 10**400]], "infinite"),
        ([], "holds no values"),
        ({"a": 1}, "is a dict"),
        (np.float64(1), "one or two dimensions"),
        (np.broadcast_to(0.0, (10**6, 10**6)), "over the limit"),
        (sparse.csr_array([[0, 1], [np.inf, 0]]), r"entry \[1, 0\]: the value is infinite"),
        (pd.DataFrame({"a": [1, "oops"]}, index=["x", "y"]), "row 'y', column 'a': 'oops' is not a number"),
        (pd.DataFrame({"a": [1, 2]}, index=["x", "x"]), "'x' is repeated"),
        (pd.concat([LONG, LONG]), "already has a value"),
        (pd.DataFrame(), "holds no values"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_objects(obj, message):
    with pytest.raises(InputError, match=f"^the loads.*{message}"):
        table_from_object(obj, name="the loads")
