"""The basis expansion of a spectrum map (Bazerque and Giannakis, IEEE Trans. Signal Processing 58(3), 2010).

    reading(r, f) = sum over grid points s and bands v of  g(|r - s|) theta(s, v) b_v(f)  +  floor(r)

theta >= 0 is the power that a transmitter at s sends in band v, and b_v is 1 inside that band.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from scenarios.dataset import Array
from scenarios.errors import InputError
from scenarios.schema import Spectrum

GRID = 12
BANDS = 4
EXPONENT = 3.0


@dataclass(frozen=True)
class PathLoss:
    """g(d) = (1 + (d / near)^2) ^ (-exponent / 2): a power law that stays finite at the transmitter."""

    exponent: float
    near: float

    def gains(self, places: Array, sources: Array) -> Array:
        """(len(places), len(sources))."""
        gains: Array = (1 + cdist(places, sources, "sqeuclidean") / self.near**2) ** (-self.exponent / 2)
        return gains


@dataclass(frozen=True)
class Model:
    grid: Array
    """(S, 2), the candidate positions, row by row from the south-west."""
    bands: Array
    """(K, V), 1 where a frequency lies in a band."""
    loss: PathLoss

    @classmethod
    def over(cls, low: Array, high: Array, frequencies: int, settings: Spectrum) -> Self:
        """For the rectangle with these corners."""
        count = settings.bands or min(BANDS, frequencies)
        if count > frequencies:
            raise InputError(f"spectrum.bands is {count}, but a receiver reads only {frequencies}. Lower it")
        side = float((high - low).max())
        step = side / ((settings.grid or GRID) - 1)
        points = np.maximum(np.ceil((high - low) / step - 1e-9).astype(int) + 1, 2)
        x, y = (mid + step * (np.arange(n) - (n - 1) / 2) for mid, n in zip((low + high) / 2, points, strict=True))
        grid = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        bands = np.eye(count)[np.arange(frequencies) * count // frequencies]
        return cls(grid, bands, PathLoss(settings.exponent or EXPONENT, settings.near or side / 10))
