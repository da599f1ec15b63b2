"""The readers' keys in a scenario, and the indexes that a frame gets back."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from rankmesh.results.axes import Axes
from scenarios.building import dataset_from_objects
from scenarios.schema import scenario_from_dict

TIMES = pd.date_range("2024-05-06", periods=12, freq="5min", name="at")
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 3)), TIMES, ["a", "b", "c"])
STAGGERED = pd.concat([FRAME[name].shift(i, "s") for i, name in enumerate(FRAME)], axis=1, sort=True)


@pytest.fixture
def build(tmp_path):
    def build(observations, problem="rpca", routing=None, format=2, **data):
        scenario = scenario_from_dict({"format": format, "problem": problem, "data": data}, tmp_path)
        return dataset_from_objects(scenario, observations, routing, None, None)

    return build


def test_format_1_reads_as_it_always_did(build, write):
    assert_array_equal(build(FRAME[::-1], format=1).Y, FRAME[::-1].T)
    assert build(STAGGERED, format=1).Y.shape == (3, 36)
    assert build(FRAME.assign(uptime=range(12)), format=1).Y.shape == (4, 12)
    path = write("userId,itemId,rating\n" + "".join(f"{i % 5},{i // 5},3\n" for i in range(20)))
    assert (build(path, format=1).Y.shape, build(path).Y.shape) == ((20, 3), (5, 4))


def test_a_step_can_be_on_while_the_others_are_off(build):
    assert build(STAGGERED, prepare="none").Y.shape == (3, 36)
    assert build(STAGGERED, prepare="none", grid=True).Y.shape == (3, 12)


def test_warnings_reach_the_dataset(build):
    assert "'a' and 'A'" in build(FRAME.rename(columns={"b": "A"})).warnings[0]


def test_routing_lines_are_matched_by_label(build, write):
    routing = write("link,flow,fraction\nc,f,1\nb,f,1\nb,g,0.5\na,g,1\n")
    assert_array_equal(build(FRAME, "anomalies", routing).R, [[0, 1], [1, 0.5], [1, 0]])


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME[::-1],
        STAGGERED,
        FRAME.set_axis(TIMES + pd.to_timedelta(np.arange(12) % 3, "s").rename("at")),
        FRAME.assign(uptime=range(12)),
    ],
    ids=range(5),
)
def test_a_frame_gets_back_the_indexes_of_what_was_solved(build, frame, zone):
    frame = frame.tz_localize(zone)
    dataset = build(frame, grid=True)
    axes = Axes.of(dataset, frame, None, as_flows=False)
    assert_array_equal(dataset.Y, FRAME.T)
    assert (list(axes.row), list(axes.time), axes.time.name) == (["a", "b", "c"], list(TIMES.tz_localize(zone)), "at")
