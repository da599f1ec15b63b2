"""The CSV files of a comparison, each as its heading and rows. A cost that was never reached is infinite."""

from collections.abc import Callable, Iterator
from functools import partial

from rankmesh.comparing.findings import Findings, Standing
from rankmesh.comparing.spread import Spread, spread_of
from rankmesh.comparing.trial import FIRST_COSTS, FURTHER_COSTS, MEASURES
from rankmesh.comparing.wording import includes, statuses
from rankmesh.results.exports import Row

GRID = "grid.csv"
"""Written only if an entry is a grid."""
_FINALS = tuple(f"final_{measure}" for measure in MEASURES)


def summary_rows(findings: Findings) -> Iterator[Row]:
    yield _summary_heading()
    yield from map(_summary_row, findings.standings())


def grid_rows(findings: Findings) -> Iterator[Row]:
    best = {one.contender.name for one in findings.standings()}
    yield *_summary_heading(), "best"
    for one in findings.every_standing():
        yield *_summary_row(one), one.contender.name in best


def _summary_heading() -> Row:
    first, further = (
        [f"{key}_{part}" for key in keys for part in Spread._fields]
        for keys in ((*FIRST_COSTS, "final_distance"), (*FURTHER_COSTS, *_FINALS))
    )
    return "method", "status", "seeds", "reached", "tolerance", *first, "supervision", "cost_includes", *further, "grid"


def _summary_row(one: Standing) -> Row:
    finals = (spread_of(trial.final(measure) for trial in one.ended) for measure in MEASURES)
    first, further = (
        [value for spread in spreads for value in spread]
        for spreads in ((*map(one.cost, FIRST_COSTS), one.final_distance), (*map(one.cost, FURTHER_COSTS), *finals))
    )
    counts = len(one.ended), one.reached, one.tolerance
    grid = one.contender.grid or None
    return one.contender.name, statuses(one), *counts, *first, one.supervision, includes(one), *further, grid


def run_rows(findings: Findings) -> Iterator[Row]:
    first, further = ([f"total_{key}" for key in keys] for keys in (FIRST_COSTS, FURTHER_COSTS))
    yield (
        *("method", "seed", "status", *FIRST_COSTS, "final_distance", *first, "optimum", "folder", "reason"),
        *(*FURTHER_COSTS, *further, *_FINALS),
    )
    optima = {optimum.seed: optimum.objective for optimum in findings.optima}
    for one in findings.trials:
        reached = partial(one.cost_to, findings.tolerance)
        yield (
            *(one.contender, one.seed, one.status, *map(reached, FIRST_COSTS), one.final_distance),
            *(*map(one.total, FIRST_COSTS), optima.get(one.seed), one.folder, one.reason),
            *(*map(reached, FURTHER_COSTS), *map(one.total, FURTHER_COSTS), *map(one.final, MEASURES)),
        )


def curve_rows(findings: Findings) -> Iterator[Row]:
    keys = *FIRST_COSTS, "objective", "distance", *FURTHER_COSTS, *MEASURES
    yield "method", "seed", *keys
    for one in findings.trials:
        for point in zip(*(one.curve[key].tolist() for key in keys if one.points), strict=True):
            yield one.contender, one.seed, *point


def band_rows(findings: Findings) -> Iterator[Row]:
    yield "method", "axis", "cost", *(f"distance_{part}" for part in Spread._fields)
    for one in findings.standings():
        for axis, band in one.bands.items():
            for point in zip(*(part.tolist() for part in (band.cost, band.median, band.least, band.most)), strict=True):
                yield one.contender.name, axis, *point


TABLES: dict[str, Callable[[Findings], Iterator[Row]]] = {
    "compare.csv": summary_rows,
    "runs.csv": run_rows,
    "curves.csv": curve_rows,
    "bands.csv": band_rows,
    GRID: grid_rows,
}
