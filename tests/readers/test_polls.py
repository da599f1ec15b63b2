"""The common grid, clock changes, order of time and second clocks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from readers.errors import InputError
from readers.formats import table_from_object
from readers.table import ReadOptions
from readers.times.clock_changes import seconds_of

SERIES, SLOTS = 6, 60
START = pd.Timestamp("2024-05-06 10:00")
VALUES = np.random.default_rng(0).normal(20, 1, (SERIES, SLOTS)).round(3)
NAMES = [f"s{i}" for i in range(SERIES)]


def polled(seconds, kept=True):
    times = START + pd.to_timedelta(seconds.ravel(), "s")
    frame = pd.DataFrame({"time": times, "sensor": np.repeat(NAMES, SLOTS), "value": VALUES.ravel()})
    return frame[np.broadcast_to(kept, VALUES.shape).ravel()].sort_values("time", kind="stable")


@pytest.fixture(params=["long", "wide", "long frame", "wide frame"])
def load(request, read):
    def load(frame, **options):
        wide = "wide" in request.param
        frame = frame.pivot(index="time", columns="sensor", values="value") if wide else frame
        if "frame" in request.param:
            return table_from_object(frame, ReadOptions(**options))
        return read(frame.to_csv(index=wide), **options)

    return load


def by_name(table, part="values"):
    return getattr(table, part)[np.argsort(table.row_labels)]


DELAYS = {
    "in turn": lambda random: 3 * np.arange(SERIES)[:, None] + random.integers(0, 3, VALUES.shape),
    "early or late": lambda random: random.integers(-8, 9, VALUES.shape),
    "milliseconds": lambda random: random.integers(0, 900, VALUES.shape) / 1000,
    "each at its own offset": lambda random: np.arange(10, 300, 50)[:, None] + random.integers(0, 2, VALUES.shape),
    "one late poll": lambda random: 2.0 * (np.arange(VALUES.size) == 70).reshape(VALUES.shape),
}


@pytest.mark.parametrize("delays", DELAYS.values(), ids=DELAYS)
def test_polls_go_on_their_grid(load, delays):
    late = delays(np.random.default_rng(1))
    table = load(polled(300 * np.arange(SLOTS) + late))
    assert_array_equal(by_name(table), VALUES)
    assert_allclose(by_name(table, "late"), late, atol=1e-5)
    assert_array_equal(table.seconds, 300 * np.arange(SLOTS))
    assert table.column_labels[:2] == ("2024-05-06T10:00", "2024-05-06T10:05")
    assert "grid of 5 min" in table.note


def test_rounds_that_drift_keep_their_own_times(load):
    random = np.random.default_rng(2)
    starts = np.cumsum(random.integers(290, 340, SLOTS))
    seconds = starts + 2 * np.arange(SERIES)[:, None]
    table = load(polled(seconds))
    assert_array_equal(by_name(table), VALUES)
    assert_array_equal(table.seconds + by_name(table, "late"), seconds - (seconds - by_name(table, "late"))[0, 0])


def test_missed_polls_are_gaps_and_empty_slots_a_hole_in_the_seconds(load):
    random = np.random.default_rng(3)
    kept = random.random(VALUES.shape) < 0.7
    kept[0], kept[:, 20:25] = True, False
    table = load(polled(60 * np.arange(SLOTS) + random.integers(0, 9, VALUES.shape), kept))
    assert_array_equal(by_name(table), np.where(kept, VALUES, np.nan)[:, kept[0]])
    assert_array_equal(table.seconds, 60 * np.flatnonzero(kept[0]))
    assert "5 slots without a poll" in table.note


def test_a_retry_gives_way_to_the_poll_that_was_on_time(load):
    frame = polled(300 * np.arange(SLOTS) + np.arange(SERIES)[:, None])
    table = load(pd.concat([frame, frame.iloc[[40]].assign(time=lambda f: f.time + pd.Timedelta("20s"), value=0)]))
    assert_array_equal(by_name(table), VALUES)
    assert "1 extra poll" in table.note


@pytest.mark.parametrize("kind", ["irregular", "clean", "sparse", "in turns", "late together", "switched off"])
def test_what_needs_no_grid_is_left_alone(load, kind):
    random = np.random.default_rng(4)
    grid = np.tile(300 * np.arange(SLOTS), (SERIES, 1))
    frame = {
        "irregular": polled(np.cumsum(random.integers(1, 600, VALUES.shape), axis=1)),
        "clean": polled(grid),
        "sparse": polled(grid, random.random(VALUES.shape) < 0.2),
        "in turns": polled(grid, np.add.outer(range(SERIES), range(SLOTS)) % 2 == 0),
        "late together": polled(grid + random.integers(0, 9, SLOTS)),
        "switched off": polled(grid + random.integers(0, 9, VALUES.shape)),
    }[kind]
    table = load(frame, grid=False if kind == "switched off" else None)
    assert list(pd.to_datetime(table.column_labels)) == sorted(set(frame.time))
    assert table.late is None and "grid" not in table.note
    assert_array_equal(table.seconds, seconds_of(table.column_labels))


def test_the_grid_can_be_forced(load):
    late = np.tile(np.random.default_rng(5).integers(0, 9, SLOTS), (SERIES, 1))
    table = load(polled(300 * np.arange(SLOTS) + late), grid=True)
    assert_array_equal(table.late, late)


def test_transposing_carries_the_times_along(read):
    table = read(polled(300 * np.arange(SLOTS) + np.arange(SERIES)[:, None]).to_csv(index=False))
    turned, back = table.transposed(), table.transposed().transposed()
    assert (turned.seconds, turned.late.shape, turned.corner) == (None, (SLOTS, SERIES), "sensor")
    assert_array_equal(back.seconds, table.seconds)
    assert_array_equal(back.late, table.late)


def local(zone, day, step="15min"):
    times = pd.date_range(day, periods=SLOTS, freq=step, tz=zone)
    return pd.DataFrame(VALUES.T, times.tz_localize(None).rename("time"), NAMES)


@pytest.mark.parametrize("step", ["10min", "1h", "250s"])
@pytest.mark.parametrize("form", ["wide", "newest first", "long", "by series", "late polls", "frame"])
@pytest.mark.parametrize(
    ("zone", "day", "word"),
    [
        ("Europe/Paris", "2024-10-27", "back"),
        ("America/Chicago", "2023-11-05", "back"),
        ("Australia/Sydney", "2025-04-06", "back"),
        ("Europe/London", "2024-03-31", "forward"),
    ],
)
def test_clock_changes(read, zone, day, word, form, step):
    frame = local(zone, day, step)
    long = frame.reset_index().melt("time", var_name="sensor")
    log = long.iloc[np.arange(VALUES.size).reshape(VALUES.shape).T.ravel()]
    text = {
        "newest first": frame[::-1].to_csv(),
        "long": log.to_csv(index=False),
        "by series": long.to_csv(index=False),
        "late polls": log.assign(time=log.time + pd.to_timedelta(log.index // SLOTS, "s")).to_csv(index=False),
    }.get(form, frame.to_csv())
    table = table_from_object(frame) if form == "frame" else read(text)
    labels = table.column_labels
    assert_array_equal(table.values, VALUES)
    assert_array_equal(table.seconds, pd.Timedelta(step).total_seconds() * np.arange(SLOTS))
    assert_array_equal(seconds_of(labels), table.seconds)
    assert list(labels) == sorted(set(labels))
    assert pd.Timestamp(labels[-1]) == frame.index[-1]
    assert f"clocks went {word}" in table.note
    assert read(pd.DataFrame(table.values, NAMES, labels).T.to_csv()).column_labels == labels


def test_an_hour_repeated_on_another_night_needs_the_key(read):
    frame = local("Europe/Paris", "2024-10-27")
    text = frame.set_axis(frame.index + pd.Timedelta("3D")).to_csv()
    with pytest.raises(InputError, match=r"line 14.*is repeated.*data\.clock_change"):
        read(text)
    assert read(text, clock_change=True).column_labels[11:13] == ("2024-10-30T02:45", "2024-10-30T02:45+15min")


@pytest.mark.parametrize("form", ["wide", "newest first", "long"])
def test_a_skipped_hour_whose_times_were_all_moved_to_its_end(read, form):
    times = pd.date_range("2025-03-09", periods=SLOTS, freq="5min", name="time")
    moved = times.tz_localize("America/New_York", nonexistent="shift_forward").tz_localize(None)
    frame = pd.DataFrame(VALUES.T, moved, NAMES)
    long = frame.reset_index().melt("time", var_name="sensor").set_index("time")
    table = read({"wide": frame, "newest first": frame[::-1], "long": long}[form].to_csv())
    assert_array_equal(table.values, VALUES)
    assert table.column_labels == tuple(times.strftime("%Y-%m-%dT%H:%M")) and "clocks skipped" in table.note


def test_a_time_given_thrice_is_not_blamed_on_the_clocks(read):
    with pytest.raises(InputError, match="is repeated") as refusal:
        read("time,a\n" + "".join(f"2025-06-01 03:{minute:02},1.5\n" for minute in (0, 5, 5, 5, 10)))
    assert "clock_change" not in str(refusal.value)


def test_a_repeated_hour_beside_a_column_of_remarks(read):
    assert_array_equal(read(local("Europe/Paris", "2024-10-27").assign(state="ok").to_csv()).values, VALUES)


def test_two_lines_swapped_on_that_night_are_only_sorted(read):
    order = np.r_[:9, 10, 9, 11:SLOTS]
    assert_array_equal(read(local("UTC", "2024-10-27").iloc[order].to_csv()).seconds, 900 * np.arange(SLOTS))


def test_a_hole_in_utc_is_no_clock_change():
    table = table_from_object(local("Europe/Paris", "2024-03-31").tz_localize("UTC"))
    assert np.diff(table.seconds).max() == 4500
    assert_array_equal(seconds_of(table.column_labels), table.seconds)


@pytest.mark.parametrize("order", [np.arange(SLOTS)[::-1], np.random.default_rng(6).permutation(SLOTS)])
@pytest.mark.parametrize("day", ["2024-05-06", "2024-10-27"])
def test_times_are_sorted(read, order, day):
    frame = local("UTC", day).iloc[order]
    for table in (read(frame.to_csv()), read(frame.T.to_csv()), table_from_object(frame)):
        assert_array_equal(table.values, VALUES)
        assert "sorted by time" in table.note or "newest first" in table.note
    assert_array_equal(read(frame.to_csv(), sort_times=False).values, VALUES[:, order])


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("time,x\n23:50,1\n00:00,2\n00:20,3\n", [0, 600, 1800]),
        ("time (ms),x\n500,1\n1000,2\n2500,3\n", [0, 0.5, 2]),
        ("minute,link,value\n7,x,3\n5,x,1\n6,x,2\n", [0, 60, 120]),
        ("time,x\n2024-10-27T02:30+02:00,1\n2024-10-27T02:00+01:00,2\n", [0, 1800]),
        ("time,x\n1,1\n2,2\n", None),
    ],
)
def test_seconds_of_other_clocks(read, text, seconds):
    assert_array_equal(read(text).seconds, seconds)


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("logger", 800_000_000 + 900 * np.arange(SLOTS)),
        ("x", 1_714_953_600_000 + 900_000 * np.arange(SLOTS) + np.arange(SLOTS) % 7),
        ("uptime", 0.25 * np.arange(SLOTS)),
        ("RECORD", 17 + np.arange(SLOTS)),
        ("hour", np.arange(SLOTS) // 4),
    ],
)
def test_a_second_clock_is_no_reading(read, heading, cells):
    frame = local("UTC", "2024-05-06").assign(**{heading: cells})
    for table in (read(frame.to_csv()), table_from_object(frame)):
        assert_array_equal(table.values, VALUES)
        assert f"skipped ({heading!r})" in table.note
    assert len(read(frame.to_csv(), skip_clocks=False).values) == SERIES + 1


def test_counters_are_no_clocks(read):
    counts = 1e9 + np.cumsum(np.random.default_rng(7).poisson(900, SLOTS))
    assert (
        len(read(local("UTC", "2024-05-06").assign(octets=counts, errors=range(SLOTS)).to_csv()).values) == SERIES + 2
    )
