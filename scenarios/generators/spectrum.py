"""Transmitters and receivers at random in a square kilometre.

Each transmitter stands anywhere, not on the grid, and fills one band. Each path has log-normal shadowing, and each
receiver its own noise floor. `data.noise` is the relative error of a reading, as of an averaged periodogram.
"""

from dataclasses import replace

import numpy as np

from scenarios.data.common import numbered, stream
from scenarios.data.graphs import geometric_graph, to_network
from scenarios.dataset import Dataset
from scenarios.errors import InputError
from scenarios.schema import Scenario
from scenarios.spectrum.dictionary import Readings, lasso_of, require_fits
from scenarios.spectrum.model import BANDS, Model

SIDE = 1000.0
RECEIVERS = 30
_POWERS = (0.5, 1.0)
_FLOORS = (0.005, 0.02)


def generate_spectrum(scenario: Scenario) -> Dataset:
    settings, seed = scenario.spectrum, scenario.seed
    if settings.bands == 1:
        raise InputError("spectrum.bands is 1, but in a single band a noise floor explains every reading. Raise it")
    frequencies = settings.frequencies or 4 * (settings.bands or BANDS)
    model = Model.over(np.zeros(2), np.full(2, SIDE), frequencies, settings)
    names = numbered(scenario.network.agents or RECEIVERS)
    require_fits(len(names) * frequencies, model)
    network = to_network(geometric_graph(names, scenario))
    assert network.positions is not None
    positions, count = SIDE * network.positions, settings.transmitters or 3

    places = SIDE * stream(seed, "transmitters").uniform(0.1, 0.9, (count, 2))
    powers = stream(seed, "powers").uniform(*_POWERS, count)
    bands = stream(seed, "bands").integers(model.bands.shape[1], size=count)
    spread = 2.0 if settings.shadowing_db is None else settings.shadowing_db
    shadowing = 10 ** (stream(seed, "shadowing").normal(0, spread, (len(names), count)) / 10)
    power = (model.loss.gains(positions, places) * shadowing * powers) @ model.bands[:, bands].T
    power += stream(seed, "floors").uniform(*_FLOORS, (len(names), 1))
    if noise := 0.01 if scenario.data.noise is None else scenario.data.noise:
        power *= stream(seed, "noise").gamma(noise**-2, noise**2, power.shape)

    readings = Readings(names, positions, power[:, :, None], numbered(frequencies), ("0",))
    dataset = lasso_of(readings, model, network)
    truth = {"transmitters": places, "transmitter_bands": bands, "transmitter_powers": powers}
    note = f"generated with seed {seed}: {count} transmitters, {len(names)} receivers, {frequencies} frequencies"
    return replace(dataset, extras=dataset.extras | truth, notes=(note,))
