import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from tests.monitoring import dated, sensors, solve


def rmse(fills, truth, gaps):
    return np.sqrt(np.mean((fills - truth)[gaps] ** 2))


def filled(truth, gaps, settings=None, with_dates=True):
    Y = np.where(gaps, np.nan, truth)
    result = solve("completion", dated(Y, every="h") if with_dates else Y, settings)
    return result, result.table().to_numpy().T if with_dates else result.table().to_numpy()


def commuters(seed=0):
    """Ten days of hourly counts. Each place has its own jagged day, so the plain table has full rank."""
    random = np.random.default_rng(seed)
    days = np.tile(random.gamma(2, 100, (12, 24)), 10) * np.repeat(random.uniform(0.8, 1.2, 10), 24)
    return random.poisson(days).astype(float)


@pytest.mark.parametrize("with_dates", [True, False])
@pytest.mark.parametrize("whole_days", [False, True])
def test_a_period_is_found_and_the_expected_error_is_about_right(with_dates, whole_days):
    truth, random = commuters(), np.random.default_rng(1)
    gaps = np.repeat(random.random((12, 10)) < 0.2, 24, axis=1) if whole_days else random.random(truth.shape) < 0.3
    result, table = filled(truth, gaps, with_dates=with_dates)
    errors = result.summary["answer"]["errors"]
    assert rmse(table, truth, gaps) < 0.4 * min(rmse(result.X, truth, gaps), errors["interpolation"])
    assert 0.6 < errors["fills"] / rmse(table, truth, gaps) < 1.6
    np.testing.assert_array_equal(table[~gaps], truth[~gaps])


@pytest.mark.parametrize("units", [1.0, 10.0 ** np.arange(-5, 7)[:, None]], ids=["one unit", "mixed"])
@pytest.mark.parametrize("offset", [0, 101_300])
def test_offsets_and_units_cost_nothing(offset, units):
    truth, gaps = sensors(spikes={}), np.random.default_rng(0).random((12, 96)) < 0.3
    assert rmse(filled((truth + offset) * units, gaps)[1] / units - offset, truth, gaps) < 0.14


@pytest.mark.parametrize("blend", [True, False])
def test_nothing_is_invented(blend):
    truth, gaps = np.maximum(sensors(spikes={}) - 20, 0), np.random.default_rng(0).random((12, 96)) < 0.2
    gaps[4], gaps[:, 20:23] = True, True
    table = filled(truth, gaps, {"answer.fills": blend})[1]
    assert np.isnan(table).any(axis=1).tolist() == np.isnan(table).all(axis=1).tolist() == list(np.arange(12) == 4)
    assert np.nanmin(table) >= 0 and np.nanmax(np.abs(table - truth)[:, 20:23]) < 0.6


def test_without_preparing_the_fills_are_X():
    truth, gaps = sensors(spikes={}), np.random.default_rng(0).random((12, 96)) < 0.2
    gaps[4] = True
    result, table = filled(truth, gaps, {"data.prepare": "none"})
    assert result.summary["answer"] == {} and (table[gaps] == result.X[gaps]).all()


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_a_table_with_no_time_axis_gains_from_being_unshrunk(noise):
    random = np.random.default_rng(0)
    truth, gaps = random.normal(size=(40, 3)) @ random.normal(size=(3, 50)), random.random((40, 50)) < 0.5
    observed = sparse.coo_array(((truth + random.normal(0, noise, truth.shape))[~gaps], np.nonzero(~gaps)), truth.shape)
    result = solve("completion", observed)
    assert rmse(result.table().to_numpy(), truth, gaps) < max(0.85 * rmse(result.X, truth, gaps), 1e-3)


@pytest.mark.parametrize("symmetric", [True, False])
def test_the_reverse_path_is_used_only_where_the_table_is_symmetric(symmetric):
    random, hosts = np.random.default_rng(0), [f"h{n}" for n in range(30)]
    places, detours = random.random((2, 30, 2)), np.triu(random.uniform(0, 20, (30, 30)))
    truth = 100 * np.linalg.norm(places[0][:, None] - places[1 - symmetric], axis=2) + detours + detours.T
    gaps = random.random(truth.shape) < 0.4
    frame = pd.DataFrame(np.where(gaps, np.nan, truth), hosts, hosts)[hosts[::-1]]
    result = solve("completion", frame, agents=5, seed=1)
    assert ("reverse path" in result.summary["answer"]["shares"]) == symmetric
    assert (rmse(result.table()[hosts].to_numpy(), truth, gaps & ~gaps.T) < 1.5) == symmetric


@pytest.mark.parametrize("hours", [range(1, 24, 2), range(6)], ids=["every other slot", "nights"])
def test_times_that_are_never_read_get_an_honest_error(hours):
    truth = sensors(columns=96 * 4, spikes={})
    gaps = np.broadcast_to(np.isin(np.arange(96 * 4) % 24, hours), truth.shape)
    result, table = filled(truth, gaps)
    between = pd.DataFrame(np.where(gaps, np.nan, truth)).interpolate(axis=1, limit_direction="both").to_numpy()
    assert rmse(table, truth, gaps) < 1.1 * rmse(between, truth, gaps)
    assert 0.6 < result.summary["answer"]["errors"]["fills"] / rmse(table, truth, gaps) < 1.6


def test_sparse_counts_keep_their_mean():
    random = np.random.default_rng(0)
    truth, gaps = 1.0 * random.poisson(0.3, (12, 200)), random.random((12, 200)) < 0.3
    assert filled(truth, gaps)[1][gaps].mean() == pytest.approx(0.3, rel=0.15)


def test_a_tiny_table_is_not_filled_with_zeros():
    truth, gaps = sensors(3, 10, spikes={}), np.arange(30).reshape(3, 10) % 13 == 4
    assert rmse(filled(truth, gaps)[1], truth, gaps) < 0.4


def test_a_table_without_gaps_needs_no_fills():
    assert solve("completion", sensors()).summary["answer"] == {}
