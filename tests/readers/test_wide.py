import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from readers.errors import InputError
from readers.formats import read_table
from readers.table import ReadOptions
from scenarios.schema import Data

NAN = np.nan
CLEAN = "link,a,b,c\nx,1234.5,2,\ny,-4,5.25,6\n"
VALUES = [[1234.5, 2, NAN], [-4, 5.25, 6]]
SAME = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": "link  a  b  c\nx  1234.5  2  NA\ny  -4  5.25  6\n",
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas between spaces": "link a b c\nx 1234,5 2 NA\ny -4 5,25 6\n",
    "quoted decimal commas": 'link,a,b,c\nx,"1234,5",2,\ny,-4,"5,25",6\n',
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": "link;a;b;c\nx;1.234,5;2;\ny;-4;5,25;6\n",
    "thousands spaces": "link;a;b;c\nx;1\u202f234,5;2;\ny;-4;5,25;6\n",
    "typographic digits": CLEAN.replace("-4", "\u2212\uff14"),
    "stray spaces": CLEAN.replace(",", " , "),
    "spreadsheet gap": CLEAN.replace("2,\n", "2,#N/A\n"),
    "title": "Link loads, week 3\n\n" + CLEAN,
    "title and a wider remark": "Link loads\nby day, week, month, year, and more\n" + CLEAN,
    "padded title": "Link loads,,,\n,,,\n" + CLEAN,
    "export details": "Exported,2024-01-01\nRows,2\n\n" + CLEAN,
    "footer": CLEAN + "\nSource: the NOC\n",
    "commas and tabs": CLEAN.replace(",", ",\t"),
    "comments": "# by hand\n" + CLEAN + "# end\n",
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "empty rows": CLEAN.replace("\ny", "\n\n,,,\n  \ny") + ",,,\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": "link,a,b,c\nx,1234.5,2,,\ny,-4,5.25,6,\n",
    "units": CLEAN.replace("\nx", "\n,ms,ms,ms\nx"),
    "dashes for units": CLEAN.replace("\nx", "\n,-,-,-\nx"),
    "group names": ",east,,west\n" + CLEAN,
    "totals": CLEAN + "Total,1230.5,7.25,6\n",
    "labels last": "a,b,c,link\n1234.5,2,,x\n-4,5.25,6,y\n",
    "remarks": "link,a,b,c,remark\nx,1234.5,2,,fine\ny,-4,5.25,6,\n",
    "pandas index before the labels": ",link,a,b,c\n0,x,1234.5,2,\n1,y,-4,5.25,6\n",
    "no corner, as R writes": '"a" "b" "c"\n"x" 1234.5 2 NA\n"y" -4 5.25 6\n',
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_ways_to_save_one_table(read, text):
    table = read(text)
    assert_array_equal(table.values, VALUES)
    assert (table.row_labels, table.column_labels, table.time_axis_known) == (("x", "y"), ("a", "b", "c"), False)


@pytest.mark.parametrize(
    ("text", "values", "rows", "columns"),
    [
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]], None, None),
        (",2,7\n4,5,6\n", [[NAN, 2, 7], [4, 5, 6]], None, None),
        ("#N/A,2\n4,5\n", [[NAN, 2], [4, 5]], None, None),
        ("5,,\n4,5,6\n", [[5, NAN, NAN], [4, 5, 6]], None, None),
        ("1,2\n,\n4,5\n", [[1, 2], [NAN, NAN], [4, 5]], None, None),
        ("  1.5\t 2\n 10.5  20\n", [[1.5, 2], [10.5, 20]], None, None),
        ("3\n1\n2\n", [[3], [1], [2]], None, None),
        ("power\n3\nNaN\n", [[3], [NAN]], None, ("power",)),
        ("My data\n1 5 3\n4 5 6\n", [[1, 5, 3], [4, 5, 6]], None, None),
        ("# a,b\n1,2\n3,4\n", [[1, 2], [3, 4]], None, ("a", "b")),
        ("# a,b,c\nx,1,2\n", [[1, 2]], ("x",), ("b", "c")),
        ("# in, out, both\nlink,10,20\nx,7,8\n", [[7, 8]], ("x",), ("10", "20")),
        ("x,,,\ny,4,5,6\n", [[NAN, NAN, NAN], [4, 5, 6]], ("x", "y"), None),
        ("x,3,,\ny,4,5,6\n", [[3, NAN, NAN], [4, 5, 6]], ("x", "y"), None),
        ("link,a,b\n#1,1,2\n#2,4,5\n", [[1, 2], [4, 5]], ("#1", "#2"), ("a", "b")),
        ("#1,1,2\n#2,4,5\n", [[1, 2], [4, 5]], ("#1", "#2"), None),
        ("port,a,b\n1/1/12,1,2\n1/1/13,4,5\n", [[1, 2], [4, 5]], ("1/1/12", "1/1/13"), ("a", "b")),
        ("sensor (1),1,2\nsensor (2),4,5\n", [[1, 2], [4, 5]], ("sensor (1)", "sensor (2)"), None),
        (",0,1\n0,7,8\n1,9,3\n", [[7, 8], [9, 3]], ("0", "1"), ("0", "1")),
        (",0\n0,7\n1,9\n", [[7], [9]], ("0", "1"), ("0",)),
        ("0,1,2\n7.0,8.5,1.0\n", [[7, 8.5, 1]], None, ("0", "1", "2")),
        ("link,10,20\nx,7,8\ny,9,3\n", [[7, 8], [9, 3]], ("x", "y"), ("10", "20")),
        ("sensor,a,b\n17.0,7,8\n4.0,9,3\n", [[7, 8], [9, 3]], ("17", "4"), ("a", "b")),
        ("flow,pressure\n1.5,7\n2.5,9\n", [[1.5, 7], [2.5, 9]], None, ("flow", "pressure")),
        ("No,link,a\n0,x,7\n1,y,9\n2,z,1\n", [[7], [9], [1]], ("x", "y", "z"), ("a",)),
        ("link,a\nx,1\ny,2\ntotal,9\n", [[1], [2], [9]], ("x", "y", "total"), ("a",)),
        ("link,a,b\nNA,1,2\n10.0.0.1,3,4\n", [[1, 2], [3, 4]], ("NA", "10.0.0.1"), ("a", "b")),
    ],
)
def test_headers_and_labels_are_told_from_data(read, text, values, rows, columns):
    table = read(text)
    assert_array_equal(table.values, values)
    assert (table.row_labels, table.column_labels) == (rows, columns)


@pytest.mark.parametrize(
    ("text", "option", "setting", "values"),
    [
        ("0,1,2\n7,8,1\n", "header", True, [[7, 8, 1]]),
        ("0,1,2\n7,8,1\n", "header", False, [[0, 1, 2], [7, 8, 1]]),
        ("0\n7.5\n8.5\n", "header", True, [[7.5], [8.5]]),
        ("0,7\n1,8\n2,1\n", "row_labels", True, [[7], [8], [1]]),
        ("0,7\n1,8\n2,1\n", "row_labels", False, [[0, 7], [1, 8], [2, 1]]),
        ("1700000000,7\n1700000300,8\n1700000600,1\n", "row_labels", True, [[7, 8, 1]]),
        ("1.234;2\n3;4\n", "decimal", ",", [[1234, 2], [3, 4]]),
        ("1,234\t2\n3\t4\n", "decimal", ".", [[1234, 2], [3, 4]]),
        ("power\n1,5\n2,25\n", "decimal", ",", [[1.5], [2.25]]),
        ("1,2\n3,down\n", "missing", ("DOWN",), [[1, 2], [3, NAN]]),
        ("1,2\n3,inf\n", "missing", ("inf",), [[1, 2], [3, NAN]]),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(read, text, option, setting, values):
    with pytest.raises(InputError, match=rf"data\.{option}"):
        read(text)
    with pytest.raises(InputError) as for_routing:
        read(text, prefix="data.routing_")
    named = re.findall(r"data\.(\w+)", str(for_routing.value))
    assert named == ([] if option == "missing" else [f"routing_{option}"])
    assert set(named) <= Data.model_fields.keys()
    assert_array_equal(read(text, **{option: setting}).values, values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("5.25", "about 5"), "line 3, column 3: 'about 5' is not a number"),
        (CLEAN.replace("5.25", "1_0"), "'1_0' is not a number"),
        (CLEAN.replace("5.25", "10²"), "is not a number"),
        (CLEAN.replace("5.25", "1e999"), "line 3, column 3: the value is infinite"),
        ("#DIV/0!,2\n3,4\n", "line 1, column 1: '#DIV/0!' is not a number"),
        ("a,b\n1,2x\n3,4x\n", "'2x' is not a number"),
        ("link,a,b\nx,1,oops\n", "'oops' is not a number"),
        ("link,2024-01-01,2024-01-02\nx,1,down\ny,2,down\n", "'down' is not a number"),
        ("1,5;2\n3.5;4\n", "line 2, column 1: '3.5' does not fit the decimal mark"),
        (CLEAN + "z,1,2\n", "line 4 has 3 cells where other rows have 4"),
        (CLEAN + "z,1,2,3,4\n", "line 4 has 5 cells"),
        ("1,2\n3,4,5\n6,7,8\n", "line 1 has 2 cells"),
        ("x,1\ny,4,5,6\nz,6,7,8\n", "line 1 has 2 cells"),
        ("x 1\ny 4 5 6\nz 6 7 8\n", "line 1 has 2 cells"),
        ("link,a,b\nx,1,2,3\ny,4,5,6\n", "line 1 has 3 cells"),
        (CLEAN.replace("y,", "x,"), r"line 3: the label 'x' is repeated \(first at line 2\)"),
        (CLEAN.replace(",c", ",a"), "line 1, column 4: the label 'a' is repeated"),
        (CLEAN.replace("y,", ","), "line 3: the label is empty"),
        (CLEAN.replace("x,", '"x,'), "line 2: a quote is opened and never closed"),
        ("1,down\n3,4\n5,6\n", "line 1 mixes words and numbers"),
        ("a,b\n1,2,3\n4,5,6\n", "line 1 has 2 cells"),
        ("link,a,b\n", "no rows of numbers"),
        ("NA,NA\nNA,NA\n", "every cell is empty or marked as missing"),
        ("1\n\n3\n", "line 2 is empty"),
    ],
)
def test_bad_tables_name_the_place(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_numeric_markers_match_by_value_and_spare_labels(read):
    table = read("id,a,b\n0,-101.0,0\n7,3,-1.01e2\n", missing=(-101, "0"))
    assert_array_equal(table.values, [[NAN, NAN], [3, NAN]])
    assert table.row_labels == ("0", "7")


def test_the_note_says_what_was_assumed(read):
    note = read("Loads\n\nlink;a;b\nx;1,5;\n".encode("utf-16")).note
    assert note == (
        "table.csv: 1 x 2, semicolon-separated, encoding utf-16, 1 title line skipped, decimal comma, "
        "header, row labels, 1 missing"
    )


def test_the_time_axis_option_turns_the_table(read):
    table = read(CLEAN, time_axis="rows")
    assert table.time_axis_known
    assert_array_equal(table.transposed().values, VALUES)
    assert (table.row_labels, table.column_labels) == (("a", "b", "c"), ("x", "y"))


@pytest.mark.parametrize(
    "options", [{"decimal": ";"}, {"layout": "tall"}, {"long_columns": ("a",)}, {"delimiter": "ab"}]
)
def test_bad_options(read, options):
    with pytest.raises(InputError, match=rf"data\.{next(iter(options))} must"):
        read(CLEAN, **options)


@given(
    arrays(float, st.tuples(st.integers(1, 5), st.integers(1, 5)), elements=st.floats(-1e12, 1e12) | st.just(NAN)),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ",")]),
    st.booleans(),
)
def test_whatever_pandas_writes_is_read_back(tmp_path_factory, values, marks, named):
    values[0, 0] = 0.5
    frame = pd.DataFrame(values)
    if named:
        frame = frame.add_prefix("c").add_prefix("r", axis=0)
    path = tmp_path_factory.getbasetemp() / "frame.csv"
    frame.to_csv(path, sep=marks[0], decimal=marks[1])
    assert_array_equal(read_table(path).values, values)


@given(st.text('01.,;\t \n"#-ax:/', max_size=30), st.sampled_from([None, "long"]), st.sampled_from([None, True, False]))
def test_any_text_gives_a_table_or_a_message(tmp_path_factory, text, layout, header):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_text(text)
    try:
        table = read_table(path, ReadOptions(layout=layout, header=header))
    except InputError as error:
        assert "noise.csv" in str(error)
    else:
        assert np.isfinite(table.values).any()
