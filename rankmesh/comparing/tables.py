"""The CSV files of a comparison, each as its heading and rows. A cost that was never reached is infinite."""

from collections.abc import Callable, Iterator

from rankmesh.comparing.findings import Findings
from rankmesh.comparing.spread import Spread
from rankmesh.comparing.trial import COSTS
from rankmesh.comparing.wording import includes, statuses
from rankmesh.results.exports import Row


def summary_rows(findings: Findings) -> Iterator[Row]:
    numbers = (f"{key}_{part}" for key in (*COSTS, "final_distance") for part in Spread._fields)
    yield "method", "status", "seeds", "reached", "tolerance", *numbers, "supervision", "cost_includes"
    for one in findings.standings():
        spreads = *map(one.cost, COSTS), one.final_distance
        counts = len(one.ended), one.reached, one.tolerance
        values = (value for spread in spreads for value in spread)
        yield one.contender.name, statuses(one), *counts, *values, one.supervision, includes(one)


def run_rows(findings: Findings) -> Iterator[Row]:
    totals = (f"total_{key}" for key in COSTS)
    yield "method", "seed", "status", *COSTS, "final_distance", *totals, "optimum", "folder", "reason"
    optima = {optimum.seed: optimum.objective for optimum in findings.optima}
    for one in findings.trials:
        reached = (one.cost_to(findings.tolerance, key) for key in COSTS)
        numbers = *reached, one.final_distance, *map(one.total, COSTS), optima.get(one.seed)
        yield one.contender, one.seed, one.status, *numbers, one.folder, one.reason


def curve_rows(findings: Findings) -> Iterator[Row]:
    keys = *COSTS, "objective", "distance"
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
}
