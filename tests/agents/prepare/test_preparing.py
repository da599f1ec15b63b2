import numpy as np
import pytest
from scipy import sparse

import rankmesh
from agents.model import gram_step
from agents.prepare import intercept
from tests.monitoring import (
    SPIKES,
    assert_lists,
    dated,
    leading_entries,
    named,
    ring,
    sensors,
    solve,
    spans,
)

UNITS = 10.0 ** np.array([3, -2, 0, 5, 1, 0, -3, 2, 0, 4, -1, 1])


@pytest.mark.parametrize("problem", ["rpca", "completion", "anomalies"])
def test_clean_data_is_left_alone(problem):
    data, routing = ring() if problem == "anomalies" else (dated(sensors()), None)
    data = data.mask(np.random.default_rng(0).random(data.shape) < 0.1)
    prepared, bare = (solve(problem, data, {"data.prepare": way}, routing=routing) for way in ("auto", "none"))
    assert prepared.summary["prepared"] == {} and prepared.summary["warnings"] == []
    np.testing.assert_array_equal(prepared.X, bare.X)


@pytest.mark.parametrize(("offset", "units"), [(1013, 1), (101_300, 1), (-1e9, 1), (0, UNITS), (1e5, UNITS)])
def test_offsets_and_units_hide_no_spike_and_results_are_in_the_inputs_units(offset, units):
    units = units * np.ones(12)
    result = solve("rpca", dated((sensors() + offset) * units[:, None]))
    assert leading_entries(result, 3) == set(SPIKES) and result.summary["advice"] == []
    assert_lists(result, units=units)
    assert np.abs(result.X / units[:, None] - offset - sensors(spikes={}, noise=0)).max() < 0.5
    np.testing.assert_allclose(result.L @ result.Q.T, result.X)
    assert all(0.7 < result.A[cell] / units[cell[0]] / size < 1.1 for cell, size in SPIKES.items())


def test_each_row_is_scaled_by_its_own_noise():
    Y = np.random.default_rng(1).normal(size=(5, 400)) * [[1], [1e6], [0], [0], [0]]
    Y[0, ::100], Y[2], Y[4] = 1e4 + np.arange(4), 7, np.nan
    result = solve("rpca", Y, {"data.scale_rows": True})
    np.testing.assert_allclose(result.outline.row_scale, [1, 1e6, 7, 1, 1], rtol=0.15)


@pytest.mark.parametrize("wild", [4294967295.0, 1e36, -1e60])
def test_one_wild_reading_spoils_nothing_and_leads_the_list(wild):
    Y = sensors()
    Y[5, 33] = wild
    result = solve("rpca", dated(Y))
    assert result.summary["noise"] == pytest.approx(0.1, rel=0.25) and result.A[5, 33] == pytest.approx(wild)
    assert leading_entries(result, 4) == {*SPIKES, (5, 33)}
    assert_lists(result, {**SPIKES, (5, 33): wild})
    assert result.incident_records[0]["flow"] == 5 and 33 in np.argsort(-result.scores().to_numpy())[:4]


def test_a_wild_link_load_and_a_wild_reading_among_gaps():
    loads, routing = ring()
    loads.loc[loads.index[70], "c-d"] = 2.0**64
    assert named(solve("anomalies", loads, routing=routing)) == [("a-c", 20, 20), ("c-d", 70, 70), ("e-b", 55, 55)]
    Y, gaps = sensors(spikes={}), np.random.default_rng(0).random((12, 96)) < 0.2
    Y[0, np.argmin(gaps[0])] = 1e36
    table = solve("completion", dated(np.where(gaps, np.nan, Y))).table().T.to_numpy()
    assert np.abs(table - Y).max() < 0.6


@pytest.mark.parametrize("rows", [1, 2, 3, 4, 6])
def test_the_noise_of_a_few_series(rows):
    spikes = {(0, 19): 3.0, (rows - 1, 60): -3.0}
    result = solve("rpca", dated(sensors(rows, spikes=spikes)), agents=1)
    assert 0.06 < result.summary["noise"] < 0.14 and result.summary["advice"] == []
    assert_lists(result, spikes)


@pytest.mark.parametrize(("marker", "share"), [(-200, 0.05), (0, 0.05), (65535, 0.004), (-999.9, 0.4)])
def test_a_marker_is_a_gap(marker, share):
    Y, gaps = sensors(), np.random.default_rng(3).random((12, 96)) < share
    gaps[tuple(zip(*SPIKES, strict=True))] = False
    result = solve("rpca", dated(np.where(gaps, marker, Y)))
    np.testing.assert_array_equal(np.isnan(result.dataset.Y), gaps)
    assert f"took {marker} as a gap in {gaps.sum()} cells" in result.summary["prepared"]["data.markers"]
    assert leading_entries(result, 3) == set(SPIKES)


def test_minus_one_among_latencies_is_a_gap():
    random = np.random.default_rng(0)
    Y = np.outer(random.uniform(1, 20, 20), random.uniform(0.1, 20, 25))
    gaps = random.random(Y.shape) < 0.1
    np.testing.assert_array_equal(np.isnan(solve("completion", np.where(gaps, -1, Y)).dataset.Y), gaps)


def test_a_value_that_may_be_a_marker_stays_and_is_named():
    Y = sensors(spikes={})
    Y[[1, 4, 9], [10, 40, 70]] = 100
    result = solve("rpca", dated(Y))
    assert spans(result) == [(1, 10, 10), (4, 40, 40), (9, 70, 70)]
    assert ["--missing=100" in warning for warning in result.summary["warnings"]] == [True]
    assert not solve("rpca", dated(Y), {"data.markers": True}).incident_records


def test_an_idle_link_an_outage_and_a_stuck_sensor_are_no_markers():
    Y = sensors(spikes={})
    Y[0], Y[1, np.arange(96) % 10 > 0], Y[2, 30:50], Y[3, 30:50], Y[4, 30:50], Y[5, 60:] = 0, 0, 0, 0, 0, 85
    result = solve("rpca", dated(Y))
    assert not np.isnan(result.dataset.Y).any() and result.summary["warnings"] == []


def test_given_lambdas_mean_the_data_as_given():
    Y = sensors() * UNITS[:, None]
    given = {"lambda_nuclear": 1e5, "lambda_l1": 1e4}
    result, bare = solve("rpca", Y, **given), solve("rpca", Y, {"data.prepare": "none"}, **given)
    assert result.objective == bare.objective and result.summary["prepared"] == {} and not bare.summary["warnings"]
    assert any("data.scale_rows" in warning for warning in result.summary["warnings"])


def test_each_step_has_its_own_switch_and_format_1_takes_none():
    data = dated(sensors() * UNITS[:, None] + 1e9)
    assert list(solve("rpca", data).summary["prepared"]) == ["data.centre", "data.scale_rows"]
    assert list(solve("rpca", data, {"data.scale_rows": False}).summary["prepared"]) == ["data.centre"]
    assert list(solve("rpca", data, {"data.prepare": "none", "data.centre": True}).summary["prepared"]) == [
        "data.centre"
    ]
    assert solve("rpca", data, {"format": 1}).summary["prepared"] == {}


def test_generated_data_stays_the_papers():
    settings = {"data.rows": 6, "data.columns": 30, "network.agents": 2, "network.radius": 2}
    summary = rankmesh.run("completion", transport="virtual", settings=settings).summary
    assert summary["prepared"] == summary["answer"] == {}


@pytest.mark.parametrize("method", ["tree", "edge"])
def test_lasso_has_an_intercept_and_ignores_units(method):
    random = np.random.default_rng(0)
    units, wanted = 10.0 ** random.integers(-3, 4, 15), np.zeros(15)
    R = (random.standard_normal((60, 15)) + random.uniform(-20, 20, 15)) * units
    R[:, 0], wanted[[2, 7, 13]] = 5.0, [3, -2, 1.5]
    y = 200 + R @ (wanted / units) + random.normal(0, 0.05, 60)
    y[7] = np.nan
    result = solve("lasso", y, routing=R, method=method)
    np.testing.assert_allclose(result.A[:, 0] * units, wanted, atol=0.05)
    assert (
        np.nanstd(y - R @ result.A[:, 0]) < 0.08 and abs(np.nanmean(y - R @ result.A[:, 0] - result.intercept)) < 1e-6
    )


@pytest.mark.parametrize(("marker", "cells"), [(-9999, 1), (1e36, 1), (-200, 9)])
def test_a_marker_among_the_targets_of_a_lasso_is_a_gap(marker, cells):
    random = np.random.default_rng(0)
    R = random.standard_normal((80, 6))
    y = 50 + 3 * R[:, 1] + random.normal(0, 0.1, 80)
    y[: 7 * cells : 7] = marker
    np.testing.assert_allclose(solve("lasso", y, routing=R).A[:, 0], [0, 3, 0, 0, 0, 0], atol=0.1)


def test_a_large_sparse_design_is_scaled_but_stays_sparse():
    R = sparse.random_array((2400, 400), density=0.005, rng=0, format="csr") @ sparse.diags_array(
        np.geomspace(1, 1e4, 400)
    )
    result = solve("lasso", R[:, [3]].toarray() * 2, routing=R)
    assert result.intercept is None and result.A[3, 0] == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("correctable", [True, False])
@pytest.mark.parametrize(("of_Y", "of_R"), [(0, 0), (50, 0), (0, 2)])
def test_gaps_that_cannot_be_corrected_for_are_centred_only_for_a_cause(monkeypatch, correctable, of_Y, of_R):
    monkeypatch.setattr(gram_step, "GRAM_UP_TO", 10**6 * correctable)
    random = np.random.default_rng(0)
    R, A = random.standard_normal((40, 12)), np.eye(12, 3)
    Y = np.where(random.random((40, 3)) < 0.7, of_Y + R @ A + random.normal(0, 0.02, (40, 3)), np.nan)
    result = solve("lasso", Y, routing=R + of_R)
    rough = not correctable and bool(of_Y or of_R)
    assert (result.intercept is not None) == (correctable or rough)
    assert any("less accurate" in warning for warning in result.summary["warnings"]) == rough
    assert np.abs(result.A - A).max() < (0.2 if rough else 0.03)


def test_the_rough_solve_of_a_wide_lasso_ends_before_it_fits_the_noise(monkeypatch):
    levels, random = [], np.random.default_rng(0)
    monkeypatch.setattr(intercept, "many_steps", lambda *given: levels.append(given) or gram_step.many_steps(*given))
    R = random.random((30, 150))
    Y = np.where(random.random((30, 3)) < 0.8, 30 + 2 * R[:, :3] + random.normal(0, 0.01, (30, 3)), np.nan)
    result = solve("lasso", Y, routing=R)
    assert 0 < len(levels) < intercept.MOST_LEVELS / 2 and np.abs(result.A - 2 * np.eye(150, 3)).max() < 0.1


def test_a_lasso_with_scaled_rows_warns_that_it_has_no_intercept():
    R = np.random.default_rng(0).random((30, 4))
    result = solve("lasso", 30 + R @ np.eye(4, 5), {"data.scale_rows": True}, routing=R, time_axis="columns")
    assert result.intercept is None
    assert "the targets are not centred, but data.scale_rows turns that step off" in result.summary["warnings"][-1]


@pytest.mark.parametrize("offset", [0, 30])
@pytest.mark.parametrize(("rows", "flows"), [(100, 20), (60, 150)])
def test_gaps_in_different_rows_do_not_spoil_a_lasso_through_its_intercept(rows, flows, offset):
    random = np.random.default_rng(0)
    R, A = random.random((rows, flows)), np.eye(flows, 3) @ random.uniform(1, 3, (3, 6))
    Y = np.where(random.random((rows, 6)) < 0.8, offset + R @ A + random.normal(0, 0.01, (rows, 6)), np.nan)
    result = solve("lasso", Y, routing=R, time_axis="columns")
    assert result.summary["noise"] < 0.015 and np.linalg.norm(result.A - A) < 0.01 * np.linalg.norm(A)
    np.testing.assert_allclose(result.intercept, offset, atol=0.1)


@pytest.mark.parametrize("settings", [{"data.standardise": False}, {"solver.method": "collect"}, {"faults.loss": 0.3}])
def test_a_constant_regressor_and_an_empty_column_do_not_upset_the_intercepts(settings):
    random = np.random.default_rng(0)
    R, A = np.column_stack([random.random((50, 5)), np.full(50, 0.1)]), 2 * np.eye(6, 4)
    Y = np.where(random.random((50, 4)) < [0.7, 0.7, 0.7, 0], 9 + R @ A + random.normal(0, 0.01, (50, 4)), np.nan)
    result = solve("lasso", Y, settings, routing=R, time_axis="columns")
    np.testing.assert_allclose(result.intercept[:3], 9, atol=0.05)
