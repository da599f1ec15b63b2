"""A large file, which pandas parses, gives what it would give line by line."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from readers import formats
from readers.errors import InputError
from readers.table import DETECT
from readers.times import dates

RANDOM = np.random.default_rng(0)
TIMES = pd.date_range("2024-01-10", periods=400, freq="67min", name="time")
WIDE = pd.DataFrame(RANDOM.normal(0, 100, (400, 3)), TIMES, ["a", "b", "c"]).mask(RANDOM.random((400, 3)) < 0.1)
LONG = WIDE.reset_index().melt("time", var_name="link").to_csv(index=False)
PLAIN = WIDE.to_csv()
FAST = {
    "wide": PLAIN,
    "long": LONG,
    "turned": WIDE.T.to_csv(),
    "title and footer": f"Loads\n\n# by hand\n{PLAIN}\nSource: the NOC\n",
    "decimal commas": WIDE.to_csv(sep=";", decimal=",", na_rep="NULL"),
    "quoted": WIDE.to_csv(quoting=1),
    "bare": WIDE.to_csv(sep=" ", index=False, header=False, na_rep="nan"),
    "padded": LONG.replace(",", " , "),
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "date and clock": PLAIN.replace("time", "date,clock").replace(" ", ","),
    "units": WIDE.map("{:.1f} ms".format, na_action="ignore").to_csv(),
    "totals": LONG + "Total,,5\n",
}
DAMAGE = {
    "word": lambda line: line + "x",
    "infinity": lambda line: line.rpartition(",")[0] + ",inf",
    "short": lambda line: line.rpartition(",")[0],
    "long": lambda line: line + ",1",
    "short and long": lambda line: line.rpartition(",")[0] + "\n" + line + ",1",
    "twice": lambda line: f"{line}\n{line}",
    "comment": lambda line: "# " + line,
    "blank": lambda line: "",
    "separators": lambda line: "," * line.count(","),
    "open quote": lambda line: '"' + line,
    "no date": lambda line: "2024-02-30" + line[10:],
    "rare gap": lambda line: line.rpartition(",")[0] + ",n.a.",
}


@pytest.fixture
def both_ways(read, monkeypatch):
    def outcome(text):
        try:
            table = read(text)
        except InputError as error:
            return str(error)
        return table.values.tobytes(), table.row_labels, table.column_labels, table.note

    def both_ways(text):
        slow = outcome(text)
        monkeypatch.setattr(formats, "BULK_CHARACTERS", 0)
        return outcome(text), slow

    return both_ways


@pytest.mark.parametrize("text", FAST.values(), ids=FAST)
def test_usual_files_go_through_pandas(both_ways, monkeypatch, text):
    calls, read_csv = [], pd.read_csv
    monkeypatch.setattr(pd, "read_csv", lambda *args, **options: calls.append(1) or read_csv(*args, **options))
    fast, slow = both_ways(text)
    assert fast == slow and not isinstance(fast, str) and calls


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
@pytest.mark.parametrize("text", [PLAIN, LONG], ids=["wide", "long"])
def test_a_line_in_the_middle_is_treated_alike(both_ways, text, damage):
    lines = text.split("\n")
    lines[211] = damage(lines[211])
    fast, slow = both_ways("\n".join(lines))
    assert fast == slow


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: t.isoformat(),
        lambda t: f"{t:%Y/%m/%d %H:%M:%S.%f}".rstrip("0").rstrip(".") + "-03:30",
        lambda t: f"{t:%d.%m.%Y %H:%M}",
        lambda t: f"{t.month}/{t.day}/{t.year} {t.hour % 12 or 12}:{t:%M %p}",
    ],
)
def test_dates_in_bulk_are_those_read_one_by_one(spell):
    cells = [spell(time) for time in TIMES + pd.to_timedelta(RANDOM.integers(0, 99, 400) * 10, "ms")]
    assert_array_equal(dates.plain_dates(cells, DETECT, []).micros, dates.read_times(cells, str, DETECT, []).micros)
