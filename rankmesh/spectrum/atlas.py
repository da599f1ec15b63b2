"""From the Lasso's coefficients back to powers and places."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from scenarios.dataset import Array, Dataset
from scenarios.errors import InputError
from scenarios.spectrum.model import PathLoss
from scenarios.spectrum.receivers import to_degrees

REACH = 2.3
"""In grid steps. Coefficients this near to a stronger one in their band belong to the same transmitter."""
FAINTEST = 0.2
"""Shadowing shows as weak sources beside receivers, so a group below this share of the strongest is not listed."""


@dataclass(frozen=True)
class Transmitter:
    x: float
    y: float
    band: int
    """From 0."""
    power: float
    """What a receiver of unit gain would read at the transmitter, in linear units."""
    latitude: float | None = None
    longitude: float | None = None


def _by_place(dataset: Dataset, A: Array) -> Array:
    """(S, V, T)."""
    if "grid" not in dataset.extras:
        raise InputError('this is no spectrum map. Set spectrum.receivers, or data.generator = "spectrum"')
    return np.maximum(A, 0).reshape(len(dataset.extras["grid"]), -1, A.shape[1])


def _amplitudes(dataset: Dataset, A: Array, column: int) -> Array:
    """(S, V): theta, raised to `spectrum.compress`."""
    shares = _by_place(dataset, A)[:, :, column]
    lengths = dataset.extras["column_lengths"].reshape(shares.shape)
    amplitudes: Array = shares / lengths * dataset.extras["reading_sizes"][column]
    return amplitudes


def power_map(dataset: Dataset, A: Array, places: Array, column: int = 0) -> Array:
    """(len(places), V): the power in each band at each place, without noise floors."""
    amplitudes = _amplitudes(dataset, A, column)
    exponent, near, compress = dataset.extras["radio"]
    active = amplitudes.any(axis=1)
    gains = PathLoss(exponent, near).gains(places, dataset.extras["grid"][active]) ** compress
    power: Array = (gains @ amplitudes[active]) ** (1 / compress)
    return power


def find_transmitters(dataset: Dataset, A: Array, column: int = 0, faintest: float = FAINTEST) -> list[Transmitter]:
    """Strongest first. A transmitter between grid points shows as a group of them, so each is a group's centre."""
    left, amplitudes = _by_place(dataset, A)[:, :, column].copy(), _amplitudes(dataset, A, column)
    grid, compress = dataset.extras["grid"], dataset.extras["radio"][2]
    reach, groups = REACH * float(np.linalg.norm(grid[1] - grid[0])), []
    while left.max() > 0:
        peak, band = np.unravel_index(left.argmax(), left.shape)
        members = (np.linalg.norm(grid - grid[peak], axis=1) <= reach) & (left[:, band] > 0)
        centre = np.average(grid[members], axis=0, weights=left[members, band])
        power = float(amplitudes[members, band].sum() ** (1 / compress))
        degrees = to_degrees(centre[None], dataset.extras["origin"])[0].tolist() if "origin" in dataset.extras else []
        found = Transmitter(float(centre[0]), float(centre[1]), int(band), power, *degrees)
        groups.append((float(left[members, band].sum()), found))
        left[members, band] = 0
    # A far corner can take a great power and explain next to nothing, so those go before powers are compared.
    heard = [found for share, found in groups if share >= faintest * max(share for share, _ in groups)]
    heard.sort(key=lambda found: -found.power)
    return [found for found in heard if found.power >= faintest * heard[0].power]


def centres(dataset: Dataset, A: Array) -> Array:
    """(T, 2): the transmitter's place at each time, if there is only one. NaN where nothing was found."""
    weights = _by_place(dataset, A).sum(axis=1)
    totals = weights.sum(axis=0)[:, None]
    places: Array = weights.T @ dataset.extras["grid"] / np.where(totals > 0, totals, np.nan)
    return places


def localisation_errors(dataset: Dataset, found: list[Transmitter]) -> Array:
    """From each generated transmitter to the nearest one found in its band; infinite if there is none."""
    truth, bands = dataset.extras["transmitters"], dataset.extras["transmitter_bands"]
    distances = cdist(truth, np.array([[one.x, one.y] for one in found]).reshape(-1, 2))
    errors: Array = np.where(bands[:, None] == [one.band for one in found], distances, np.inf).min(1, initial=np.inf)
    return errors
