"""Reading large text files, against `pandas.read_csv` with no options on the same file."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import row, side_by_side, table, timed
from readers.formats import read_table

READINGS = 2_000_000


def _wide(series, form="%Y-%m-%d %H:%M:%S"):
    slots = READINGS // series
    values = np.random.default_rng(0).lognormal(5, 1, (slots, series)).round(3)
    times = pd.date_range("2025-01-01", periods=slots, freq="5min", name="time")
    return pd.DataFrame(values, times.strftime(form).rename("time"), [f"sensor-{i}" for i in range(series)])


def _long(late=0):
    frame = _wide(200).rename_axis(columns="sensor").stack().rename("value").reset_index()
    if late:
        delays = pd.to_timedelta(np.random.default_rng(1).integers(late, size=len(frame)), "s")
        frame["time"] = pd.to_datetime(frame["time"]) + delays
    return frame.set_index("time")


def _items():
    frame = _long().reset_index()
    clock = (pd.to_datetime(frame["time"]) - pd.Timestamp(0)) // pd.Timedelta("1s")
    return pd.DataFrame({"itemid": 40000 + frame["sensor"].factorize()[0], "clock": clock, "value": frame["value"]})


FILES = {
    "Long, 200 series": lambda path: _long().to_csv(path),
    "Long, polls up to 40 s late": lambda path: _long(late=40).to_csv(path),
    "Long, numeric ids and Unix times": lambda path: _items().to_csv(path, index=False),
    "Wide, 10,000 times by 200 series": lambda path: _wide(200).to_csv(path),
    "Wide, 100,000 times by 20 series": lambda path: _wide(20).to_csv(path),
    "Wide, 200 series by 10,000 times": lambda path: _wide(200).T.to_csv(path),
    "Wide, 10% gaps, dates as 31/01/2025": lambda path: (
        _wide(200, "%d/%m/%Y %H:%M").mask(lambda v: v < 41).to_csv(path)
    ),
}


def _processor_time(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def measure(setup):
    """pandas 3.1 reads a file on several threads, so processor time and elapsed time tell different things."""
    yield table("File", "MB", "pandas, s of processor", "rankmesh", "Ratio", "pandas, s elapsed", "rankmesh", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "readings.csv"
        for name, write in FILES.items():
            write(path)
            reads, cells = [partial(read, path) for read in (pd.read_csv, read_table)], []
            for clock in (_processor_time, timed):
                theirs, ours = side_by_side(setup.repeats, *(partial(clock, read) for read in reads))
                cells += [f"{theirs:.2f}", f"{ours:.2f}", f"{ours / theirs:.1f}"]
            yield row(name, f"{path.stat().st_size / 1e6:.0f}", *cells)
