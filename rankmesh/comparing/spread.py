"""The median and the range over seeds, of one number or of a whole curve."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import nan
from statistics import median, median_high
from typing import NamedTuple

import numpy as np

from rankmesh.comparing.trial import Trial
from scenarios.dataset import Array

GRID_POINTS = 200


class Spread(NamedTuple):
    median: float
    least: float
    most: float


def spread_of(values: Iterable[float]) -> Spread:
    """A seed that never gets there counts as infinite. Leaving it out would flatter the method."""
    given = list(values)
    return Spread(median(given), min(given), max(given)) if given else Spread(nan, nan, nan)


@dataclass(frozen=True)
class Band:
    """The spread of the distance, at each of some values of one cost."""

    cost: Array
    median: Array
    least: Array
    most: Array
    end: Spread
    """Of the cost at which the runs ended. Its median is the higher of two, so that most runs have ended there."""


def band_of(trials: Sequence[Trial], cost: str, measure: str = "distance") -> Band | None:
    """Seeds are sampled at different costs, so each is interpolated, on log scales. One that has ended stays put."""
    curves = [curve for trial in trials if trial.ended and len((curve := _rising(trial, cost, measure))[0])]
    if not curves:
        return None
    end = spread_of(float(x[-1]) for x, _ in curves)
    if all(len(x) == 1 for x, _ in curves):
        middle, least, most = (np.array([value]) for value in spread_of(float(y[0]) for _, y in curves))
        return Band(np.array([end.median]), middle, least, most, end)
    end = end._replace(median=median_high(float(x[-1]) for x, _ in curves))
    grid = np.unique(np.concatenate([x for x, _ in curves]))
    start = max(x[0] for x, _ in curves)
    if len(curves) > 1 and len(grid) > GRID_POINTS:
        grid = np.geomspace(start, end.most, GRID_POINTS)
    grid = np.union1d(grid, [end.median, *(x[-1] for x, _ in curves)])
    grid = grid[grid >= start]
    table = np.exp([np.interp(np.log(grid), np.log(x), np.log(y)) for x, y in curves])
    return Band(grid, np.median(table, axis=0), table.min(axis=0), table.max(axis=0), end)


def _rising(trial: Trial, cost: str, measure: str) -> tuple[Array, Array]:
    """The points that a log scale can show, with the last one alone where several have the same cost."""
    if not trial.points:
        return np.zeros(0), np.zeros(0)
    x, y = np.maximum.accumulate(trial.curve[cost]), trial.curve[measure]
    x, y = x[y > 0], y[y > 0]
    kept = (x > 0) & (np.diff(x, append=np.inf) > 0)
    return x[kept], y[kept]
