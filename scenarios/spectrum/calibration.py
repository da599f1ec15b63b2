"""Receivers' gains and noise floors, from readings of one transmitter at known places."""

import numpy as np
from scipy.optimize import minimize_scalar

from scenarios.dataset import Array
from scenarios.spectrum.model import PathLoss

FLOOR_QUANTILE = 0.05
FEWEST_READINGS = 20
LEAST_EXPLAINED = 0.1


def calibrate(readings_db: Array, receivers: Array, transmitters: Array, loss: PathLoss) -> tuple[Array, Array]:
    """`gain_db` and `floor_db`, each (N,), from readings (N, T) of a transmitter that stood at (T, 2).

    Both are NaN for a receiver with too few readings, or whose readings do not follow the distance.
    """
    paths = loss.gains(receivers, transmitters)
    fits = np.array(
        [_fit(row[~np.isnan(row)], path[~np.isnan(row)]) for row, path in zip(readings_db, paths, strict=True)]
    )
    return fits[:, 0], fits[:, 1]


def _fit(readings: Array, paths: Array) -> tuple[float, float]:
    if len(readings) < FEWEST_READINGS:
        return np.nan, np.nan
    # A floor that is fitted freely sinks without limit for a receiver that always hears the transmitter.
    floor = float(np.quantile(readings, FLOOR_QUANTILE))

    def misfit(above_floor: float) -> float:
        return float(np.mean((floor + 10 * np.log10(1 + 10 ** (above_floor / 10) * paths) - readings) ** 2))

    best = minimize_scalar(misfit, bounds=(0, 150))
    return (floor + best.x, floor) if best.fun < (1 - LEAST_EXPLAINED) * readings.var() else (np.nan, np.nan)
