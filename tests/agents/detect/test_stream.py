"""A stream whose series come and go."""

from copy import deepcopy

import numpy as np

from agents.detect.stream import Stream
from agents.network.collectives import Tree, alone
from agents.series.places import NEW, at_places
from agents.series.timeline import Pace


def test_one_old_series_among_many_new_keeps_its_habits_and_they_take_no_room_for_its_past():
    pace, day, random = Pace.of(1800.0, None), 48, np.random.default_rng(0)
    Y = random.normal(20, 0.1, (1, 6 * day))
    Y[0, 10::day] += 3
    past, last, lonely = Y[:, : 5 * day], Y[:, 5 * day : 5 * day + 24], Stream()
    places = np.array([0, *[NEW] * 19])
    with np.errstate(all="ignore"):
        alone(lonely.learn(Tree(), past, 5 * day, pace, np.zeros(1)))
        (among := deepcopy(lonely)).keep(places)
        wide = at_places(past, places, np.nan)
        wide[1:, -day:] = random.normal(20, 0.1, (19, day))
        alone(among.learn(Tree(), wide, 5 * day, pace, np.zeros(20)))
        among.keep(np.arange(20))
        expected = lonely.cells(past, last, 5 * day, pace)
        found = among.cells(wide, at_places(last, places, np.nan), 5 * day, pace)
    np.testing.assert_array_equal(found.significance[:, :1], expected.significance)
    assert found.significance[:, 0, 10].max() < 4 and len(among.days.extremes) < 2 * day
