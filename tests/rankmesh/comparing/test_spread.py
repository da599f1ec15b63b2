"""The numbers of the table and the bands, on curves whose answers are known."""

from math import inf

import numpy as np
import pytest

from rankmesh.comparing.spread import band_of, spread_of
from rankmesh.comparing.trial import Trial


def trial(rounds, distances, status="converged"):
    curve = {"rounds": np.array(rounds, float), "distance": np.array(distances, float)}
    return Trial("a", 0, status, "", curve=curve, final_distance=distances[-1])


def test_passing_through_the_tolerance_is_not_reaching_it():
    assert trial([1, 2, 3, 4, 5], [1, 1e-5, 1e-2, 1e-5, 1e-6]).cost_to(1e-4, "rounds") == 4
    assert trial([1, 2, 3], [1, 1e-5, 1e-2], "max_rounds").cost_to(1e-4, "rounds") == inf


def test_seeds_that_never_arrive_count():
    assert spread_of([10, 30, inf]) == (30, 10, inf)
    assert spread_of([10, inf]).median == inf


def test_a_band_interpolates_on_log_scales_and_keeps_ended_seeds():
    seeds = [trial([0, 1, 100], [9, 1, 1e-4]), trial([1, 10], [1, 1e-3]), trial([1, 1000], [1, 1e-3])]
    band = band_of([*seeds, trial([1, 10], [50, 50], "interrupted")], "rounds")
    assert band.cost.tolist() == [1, 10, 100, 1000] and band.end == (100, 10, 1000)
    assert band.median == pytest.approx([1, 1e-2, 1e-3, 1e-3])
    assert band.least == pytest.approx([1, 1e-3, 1e-4, 1e-4])
    assert band.most == pytest.approx([1, 1e-1, 1e-2, 1e-3])


def test_single_points_stay_a_point():
    band = band_of([trial([5], [1e-6]), trial([9], [1e-8]), trial([6], [1e-7])], "rounds")
    assert (band.cost.tolist(), band.median.tolist(), band.end) == ([6], [1e-7], (6, 5, 9))


def test_the_line_of_two_seeds_ends_where_both_have():
    band = band_of([trial([1, 10], [1, 1e-4]), trial([1, 1000], [1, 1e-4])], "rounds")
    assert band.end.median == band.cost[-1] == 1000 and band.median[-1] == pytest.approx(1e-4)
