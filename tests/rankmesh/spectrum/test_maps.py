import numpy as np
import pytest

import rankmesh
from rankmesh.cli.findings import finding_lines
from rankmesh.report.pictures.spectrum import spectrum_figure
from rankmesh.spectrum import centres, find_transmitters, localisation_errors, power_map
from scenarios.building import build_dataset
from scenarios.central import solve_central
from scenarios.runtime.solve.runner import run_scenario
from scenarios.schema import load_scenario
from scenarios.spectrum.calibration import calibrate
from scenarios.spectrum.model import PathLoss
from scenarios.spectrum.receivers import to_degrees, to_metres


def solved(data, weight=1e-3):
    return solve_central(data.Y, data.R, "lasso", None, weight, nonnegative=True, tolerance=1e-4).A


async def test_the_agents_find_a_generated_transmitter_by_cross_validation():
    small = ["network.agents=10", "spectrum.grid=5", "spectrum.transmitters=1", "spectrum.bands=2", "solver.folds=2"]
    outcome = await run_scenario(load_scenario("spectrum", [*small, "transport.kind=virtual"]))
    data, A = outcome.dataset, outcome.arrays["A"]
    assert outcome.summary["status"] == "converged"
    assert outcome.summary["tuning_sweeps"] > 0
    assert A.min() == 0
    assert localisation_errors(data, find_transmitters(data, A)).max() < 250
    legend = spectrum_figure(data, A).legends[0]
    assert [text.get_text() for text in legend.get_texts()] == ["receiver", "true", "estimated"]


def test_the_dictionary_has_unit_columns_and_no_trace_of_a_floor():
    data = build_dataset(load_scenario("spectrum"))
    np.testing.assert_allclose(np.linalg.norm(data.R, axis=0), 1)
    for agent in range(len(data.network.names)):
        np.testing.assert_allclose(np.hstack([data.Y, data.R])[data.owners == agent].sum(axis=0), 0, atol=1e-12)
    np.testing.assert_array_equal(data.Y, build_dataset(load_scenario("spectrum")).Y)


@pytest.mark.parametrize("in_db", [False, True])
def test_place_band_and_power_are_recovered_under_unknown_floors(campus, in_db):
    power = campus.spectrum()
    power[3, 5] = np.nan
    campus.write_spectrum(10 * np.log10(power) if in_db else power)
    data = build_dataset(campus.scenario())
    A = solved(data)
    (found,) = find_transmitters(data, A)
    assert (found.x, found.y, found.band) == pytest.approx((200, 800, 1), abs=5)
    assert found.power == pytest.approx(1e-6, rel=0.03)
    np.testing.assert_allclose(power_map(data, A, campus.places)[:, 1], campus.heard(200, 800), rtol=0.05)


def test_a_run_ends_by_naming_its_transmitters(campus):
    campus.write_spectrum(campus.spectrum())
    heading, columns, found = finding_lines(rankmesh.run(campus.scenario("spectrum.bands=4")), read_inputs=True)
    band, east, north, power = map(float, found.split())
    assert (heading, columns.split()[:3]) == ("1 transmitter found:", ["band", "east", "north"])
    assert band == 2 and np.hypot(east - 200, north - 800) < 125 and power == pytest.approx(-60, abs=3)


def test_a_moving_transmitter_is_followed_through_calibrated_receivers(campus):
    route, gains = np.array([(200, 200), (500, 800), (800, 200)]), np.linspace(-10, 10, 9)
    readings = [10 * np.log10(campus.heard(*place) + campus.floors) + gains for place in route]
    campus.write("readings.csv", ["time", *campus.names], [f"2024-05-01 10:0{t}:00" for t in range(3)], readings)
    campus.write_receivers(gain_db=gains, floor_db=10 * np.log10(campus.floors) + gains)
    data = build_dataset(campus.scenario("spectrum.compress=0.5"))
    A = solved(data)
    np.testing.assert_allclose(centres(data, A), route, atol=10)
    assert find_transmitters(data, A, column=2)[0].power == pytest.approx(1e-6, rel=0.05)


def test_an_empty_estimate_has_no_transmitters_and_still_a_picture():
    data = build_dataset(load_scenario("spectrum"))
    A = np.zeros((data.R.shape[1], 1))
    assert find_transmitters(data, A) == []
    assert np.isinf(localisation_errors(data, [])).all()
    assert np.isnan(centres(data, A)).all()
    assert not spectrum_figure(data, A).axes[0].images


def test_calibration_finds_gains_and_floors_and_drops_a_deaf_receiver():
    random, loss = np.random.default_rng(0), PathLoss(3, 50)
    receivers, route = random.uniform(0, 1000, (3, 2)), random.uniform(-3000, 4000, (400, 2))
    readings = 10 * np.log10(loss.gains(receivers, route) * [[1e-5], [1e-6], [0]] + 1e-9)
    gains, floors = calibrate(readings + random.normal(0, 0.1, readings.shape), receivers, route, loss)
    np.testing.assert_allclose(gains, [-50, -60, np.nan], atol=0.5)
    np.testing.assert_allclose(floors, [-90, -90, np.nan], atol=0.5)


def test_degrees_become_metres_across_the_date_line():
    origin, place = np.array([60.0, 179.99]), np.array([[60.01, -179.99]])
    np.testing.assert_allclose(to_metres(place, origin), [[1112, 1112]], atol=1)
    np.testing.assert_allclose(to_degrees(to_metres(place, origin), origin), place)
