"""Tables that arrive a line at a time. `ways_in` compares them with files for every table in these tests."""

import os
import sys
import threading
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from readers.errors import InputError
from readers.limits import MAX_LINE
from readers.live import pipe
from readers.live.lines import LineReader
from readers.table import DETECT, ReadOptions
from readers.times.dates import micros_of
from tests.readers.ways_in import from_a_message, from_lines

DAYS = ("2024-01-29", "2024-01-30", "2024-01-31")


def table(form, cells, days=DAYS):
    return form.format("time", "a") + "".join(map(form.format, days, cells))


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        (table("{};{}\n", ["901", "1.500", "2,5"]), {"decimal": ","}, [901, 1500, 2.5]),
        (table("{};{}\n", ["1.500", "2.250", "0,5"]), {}, [1500, 2250, 0.5]),
        (table("{}\t{}\n", "123"), {"delimiter": "tab"}, [1, 2, 3]),
        (table("{}|{}\n", "123"), {}, [1, 2, 3]),
        (table("{}  {}\n", "123"), {}, [1, 2, 3]),
        (table("{},{}\n", "123", [day.replace("-", "") for day in DAYS]), {}, [1, 2, 3]),
        (table("{},{}\n", "123", ["29/01/2024", "30/01/2024", "31/01/2024"]), {}, [1, 2, 3]),
        (table("{},{}\n", ["3 Mb/s", "900 kb/s", "0"]), {}, [3e6, 9e5, 0]),
        (table("{},{}\n", ["1", "down", "-9"]), {"missing": ("down", -9)}, [1, np.nan, np.nan]),
        ("sep=;\nLoads\n\n# by hand\n" + table("{};{};\n", "123") + "time;a;\n", {}, [1, 2, 3]),
    ],
)
def test_a_feed_has_the_cells_times_and_delimiters_of_a_file(read, text, options, values):
    refused = []
    readings = from_lines(text, ReadOptions(**options), refused.append)
    assert_array_equal([reading.value for reading in readings], values)
    assert_array_equal(read(text, **options).values, [values])
    assert [reading.micros for reading in readings] == list(map(micros_of, DAYS)) and not refused
    assert {reading.series for reading in readings} == {(("_field", "a"),)}


def test_lines_in_doubt_wait_for_one_that_settles_it():
    refused, text = [], "time,a\n" + "".join(f"{day:02}/02/2024,{day}\n" for day in range(1, 15))
    readings = from_lines(text, DETECT, refused.append)
    assert [reading.micros for reading in readings] == [micros_of(f"2024-02-{day:02}") for day in range(1, 15)]
    assert len(refused) == 1 and "data.day_first" in refused[0]


def test_lines_may_keep_their_ends_as_an_open_file_gives_them():
    reader = LineReader(DETECT, (), pytest.fail)
    lines = ("Loads\r\n" + table("{},{}\r\n", "123")).splitlines(keepends=True)
    assert [reading.value for line in lines for reading in reader.take(line)] == [1, 2, 3]


def test_a_feed_never_guesses_the_decimal_mark():
    refused = []
    assert not from_lines(table("{};{}\n", ["1.500", "2.250", "3"]), DETECT, refused.append)
    assert "data.decimal" in refused[-1]


def by_series(readings):
    found = {}
    for series, _, value in readings:
        found.setdefault(" ".join(name for _, name in series), []).append(value)
    return found


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        ("time,b,a\n2024-02-01,20,10", {"a": [1, 1, 1, 10], "b": [2, 2, 2, 20]}),
        ("b,time\n20,2024-02-01", {"a": [1, 1, 1], "b": [2, 2, 2, 20]}),
        ("time,a,b,c\n2024-02-01,10,20,30", {"a": [1, 1, 1, 10], "b": [2, 2, 2, 20], "c": [30]}),
    ],
)
def test_a_later_header_moves_the_columns(later, expected):
    text = "time,a,b\n" + "".join(f"{day},1,2\n" for day in DAYS) + later
    assert by_series(from_lines(text, DETECT, pytest.fail)) == expected


@pytest.mark.parametrize(
    ("header", "damaged"), [("time,a,b\n", "time"), ("time,a,b\n", "a,b"), ("", "0,1"), (",0,1\n", ",1,5")]
)
def test_a_damaged_line_is_no_header(header, damaged):
    refused, text = [], header + "".join(f"{day},1,2\n" for day in DAYS) + f"{damaged}\n2024-02-01,1,2"
    assert list(by_series(from_lines(text, DETECT, refused.append)).values()) == [[1] * 4, [2] * 4]
    assert len(refused) == 1


@pytest.mark.parametrize(("header", "cause"), [("time,b,a,b", "shares the heading 'b'"), ("time,,a,", "no heading")])
def test_a_column_without_a_name_of_its_own_is_refused(header, cause):
    refused, text = [], f"{header}\n" + "".join(f"{day},1,2,3\n" for day in DAYS)
    assert by_series(from_lines(text, DETECT, refused.append)) == {"a": [2, 2, 2]}
    assert len(refused) == 2 and all(cause in one for one in refused)


@pytest.mark.parametrize("way_in", [from_lines, from_a_message])
@pytest.mark.parametrize("top", ["[Time],a", "[Data]\ntime,a"])
def test_a_table_that_begins_with_a_bracket_is_no_json(way_in, top):
    text = f"{top}\n" + "".join(f"{day},1\n" for day in DAYS)
    assert by_series(way_in(text, DETECT, pytest.fail)) == {"a": [1, 1, 1]}


def test_a_series_keeps_its_kind_of_unit():
    refused = []
    readings = from_lines(table("{},{}\n", ["3 Mb/s", "1 MB/s", "2 kb/s"]), DETECT, refused.append)
    assert_array_equal([reading.value for reading in readings], [3e6, np.nan, 2e3])
    assert len(refused) == 1


def test_each_message_is_a_table_with_its_own_header():
    refused = []
    reader = LineReader(DETECT, (), refused.append, needs_header=True)
    messages = [f"time,a\n{DAYS[0]},1", f"{DAYS[1]},2", f"time;b\n{DAYS[2]};3,5"]
    readings = [reading for message in messages for reading in reader.payload(message.encode())]
    assert [(reading.series[0][1], reading.value) for reading in readings] == [("a", 1), ("b", 3.5)]
    assert len(refused) == 1


CELLS = ["time", "a", "value", "id", *DAYS, "01/02/2024", "12:00", "1", "1.500", "2,5", "3 ms", "", '"', "#", 'm v="']


@given(
    st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=14),
    st.sampled_from(",; \t"),
    st.sampled_from([None, "long", "wide"]),
)
def test_any_lines_give_readings_or_refusals(rows, delimiter, layout):
    refused = []
    readings = from_lines("\n".join(map(delimiter.join, rows)), ReadOptions(layout=layout), refused.append)
    assert all(reading.micros >= 0 and not np.isinf(reading.value) for reading in readings) and all(refused)


@pytest.fixture
def feed_standard_input(monkeypatch):
    """Writes to it from a thread, and leaves it open."""
    ours, theirs = os.pipe()

    def write(data):
        with suppress(BrokenPipeError):
            os.write(theirs, data)

    with os.fdopen(ours, "rb") as file:
        monkeypatch.setattr(sys, "stdin", file)
        yield lambda data: threading.Thread(target=write, args=(data,), daemon=True).start()
    os.close(theirs)


def test_an_endless_first_line_is_refused_before_it_ends(feed_standard_input):
    feed_standard_input(b"x" * (MAX_LINE + 1))
    with pytest.raises(InputError, match="first line has over"):
        next(pipe.standard_input(None))


def test_a_later_long_line_is_given_before_it_ends_and_only_once(feed_standard_input):
    feed_standard_input(b"a\r\n" + b"x" * (MAX_LINE + 1))
    lines = (line for batch in pipe.standard_input(None) for line in batch if line)
    assert next(lines) == "a" and len(next(lines)) > MAX_LINE
    feed_standard_input(b"xxx\nb\n")
    assert next(lines) == "b"


@pytest.mark.parametrize(
    ("written", "given"), [("cp1251", "cp1251"), ("utf-16", None), ("utf-32", None), ("utf-8-sig", "cp1251")]
)
def test_standard_input_and_messages_are_decoded_alike(feed_standard_input, written, given):
    content = "time,Омск\n2024-01-01,1\n".encode(written)
    (reading,) = LineReader(ReadOptions(encoding=given), (), pytest.fail, needs_header=True).payload(content)
    feed_standard_input(content)
    assert reading.series == (("_field", "Омск"),) and next(pipe.standard_input(given))[0] == "time,Омск"


@pytest.mark.parametrize("given", ["klingon", "hex"])
def test_an_unknown_encoding_is_named(feed_standard_input, given):
    feed_standard_input(b"time,a\n")
    with pytest.raises(InputError, match=f"'{given}' is not a known text encoding"):
        next(pipe.standard_input(given))
