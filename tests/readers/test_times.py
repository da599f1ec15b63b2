from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from readers.errors import InputError

MOMENTS = [datetime(2024, 1, 12, 23, 55), datetime(2024, 1, 13), datetime(2024, 1, 13, 0, 5)]
ISO = ("2024-01-12T23:55", "2024-01-13T00:00", "2024-01-13T00:05")
FORMS = [
    "%Y-%m-%dT%H:%M:%S",
    "%Y-%m-%d %H:%M:%S.000Z",
    "%Y/%m/%d %H:%M",
    "%d/%m/%Y %H:%M",
    "%m/%d/%y %I:%M %p",
    "%d.%m.%Y %H:%M",
    "%d.%m.%Y %H.%M",
    "%d %b %Y %H:%M",
    "%d-%b-%y %H:%M",
    "%B %d, %Y %I:%M %p",
    "%a, %d %b %Y %H:%M:%S GMT",
    "%a %b %d %H:%M:%S %Y",
    "%Y%m%dT%H%M%S",
]
SPELLINGS = [[moment.strftime(form) for moment in MOMENTS] for form in FORMS] + [
    ["2024-01-13T00:55+01:00", "2024-01-13T01:00+01:00", "2024-01-13T02:05+02:00"],
    ["1705103700", "1705104000", "1705104300"],
    ["1705103700000", "1705104000000", "1705104300000"],
    ["45303.9965277778", "45304", "45304.0034722222"],
]


@pytest.mark.parametrize("times", SPELLINGS, ids=lambda times: times[0])
def test_any_spelling_on_any_axis_gives_one_table(read, times):
    a, b, c = times
    for text in (
        f"link\t{a}\t{b}\t{c}\nx\t1\t5\t3\ny\t4\t5\t6\n",
        f"time\tx\ty\n{a}\t1\t4\n{b}\t5\t5\n{c}\t3\t6\n",
        f"time\tlink\tvalue\n{c}\tx\t3\n{a}\tx\t1\n{a}\ty\t4\n{b}\tx\t5\n{b}\ty\t5\n{c}\ty\t6\n",
    ):
        table = read(text)
        assert_array_equal(table.values, [[1, 5, 3], [4, 5, 6]])
        assert (table.row_labels, table.column_labels, table.time_axis_known) == (("x", "y"), ISO, True)


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("date,clock,x\n2024-01-12,23:55,1\n2024-01-13,00:00,2\n", ISO[:2]),
        ("Date;Time;x;;\n12.01.24;23.55.00;1;;\n13.01.24;00.00.00;2;;\n", ISO[:2]),
        ("time x\n2024-01-12 23:55 1\n2024-01-13 00:00 2\n", ISO[:2]),
        ("when,x\n9:00,1\n1:30 PM,2\n", ("09:00", "13:30")),
        ("date,x\n20240112,1\n20240113,2\n", ("2024-01-12", "2024-01-13")),
        ("when,x\n01.02.2024,1\n02.02.2024,2\n", ("2024-02-01", "2024-02-02")),
        ("time (s),x\n0.5,1\n1.5,2\n", ("0.5", "1.5")),
        ("Zeit;x\n12. März 2024;1\n13. März 2024;2\n", ("12. März 2024", "13. März 2024")),
        ("link,x\n2024-01-12,1\n2024-01-13,2\n", ("2024-01-12", "2024-01-13")),
        ("time,10,20\nx,1,2\n", ("10", "20")),
    ],
)
def test_other_kinds_of_time(read, text, times):
    table = read(text)
    assert_array_equal(table.values, [[1, 2]])
    assert (table.row_labels, table.column_labels, table.time_axis_known) == (("x",), times, True)


def test_day_or_month_first_is_never_guessed(read):
    text = "time,x\n01/02/2024,1\n01/03/2024,2\n"
    with pytest.raises(InputError, match=r"line 2: '01/02/2024'.*data\.day_first"):
        read(text)
    assert read(text, day_first=True).column_labels == ("2024-02-01", "2024-03-01")
    assert read(text, day_first=False).column_labels == ("2024-01-02", "2024-01-03")


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("2024-02-30", "not a valid date"),
        ("01/14/2024", "not a valid date"),
        ("Average", "stands among times"),
        ("2024-01-13 00:00", "is repeated"),
        ("2024-01-15T00:00Z", "time zone"),
    ],
)
def test_bad_times(read, last, message):
    with pytest.raises(InputError, match=f"line 4.*{message}"):
        read(f"time,x\n13/01/2024,1\n14/01/2024,2\n{last},3\n")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,link,value\n10,x,2\n9,x,1\n9,y,3\n", {}),
        ("Bytes,Interface,Timestamp,note\n2,x,10,\n1,x,9,ok\n3,y,9,\n", {}),
        (",time,link,mbps\n0,10,x,2\n1,9,x,1\n2,9,y,3\n", {}),
        ("time,link,value\n,,-\n10,x,2\n9,x,1\n9,y,3\nTotal,,6\n", {}),
        ("10,x,2\n9,x,1\n9,y,3\n", {"layout": "long"}),
        ("at,port,in,out\n10,x,7,2\n9,x,7,1\n9,y,7,3\n", {"long_columns": ("at", "Port", "out")}),
    ],
)
def test_long_tables(read, text, options):
    table = read(text, **options)
    assert_array_equal(table.values, [[1, 2], [3, np.nan]])
    assert (table.row_labels, table.column_labels, table.time_axis_known) == (("x", "y"), ("9", "10"), True)


def test_switch_ports_in_a_long_table_are_not_dates(read):
    table = read("time,port,value\n2024-01-13,1/1/12,1\n2024-01-13,1/1/13,2\n")
    assert (table.row_labels, table.column_labels) == (("1/1/12", "1/1/13"), ("2024-01-13",))


def test_measurements_with_the_names_of_a_long_table_stay_wide(read):
    assert read("time,flow,rate\n1,0.5,7\n2,0.75,8\n").row_labels == ("flow", "rate")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,link,value\n1,x,2\n2,x,1\n1,x,3\n", {}, r"line 4: 'x' at '1' already has a value \(line 2\)"),
        ("time,link,value\n2024-01-13,x,2\n13 Jan 2024,x,1\n", {}, "line 3.*already has a value"),
        ("time,link,in,out\n1,x,2,2\n1,y,1,1\n2,x,3,3\n", {}, r"set data\.long_columns.*'in', 'out'"),
        ("time,link,value\n1,x,2\n", {"long_columns": ("time", "link", "load")}, "no column named 'load'"),
    ],
)
def test_bad_long_tables(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_a_long_table_that_would_blow_up_is_refused(read):
    with pytest.raises(InputError, match="16,000 x 16,000, over the limit"):
        read("time,link,value\n" + "".join(f"{i},x{i},1\n" for i in range(16_000)))
