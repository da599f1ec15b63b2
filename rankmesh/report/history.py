"""A run's trace as columns, cut to the stretch in which it was solving the problem that it ended on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rankmesh.results.run import Run
from scenarios.dataset import Array
from scenarios.store.folder import Record

_LAMBDAS = ("lambda_nuclear", "lambda_l1")


def floats(values: Sequence[Any]) -> Array:
    """NaN for what is absent, or so large that an axis which spanned it would overflow."""
    array = np.array(values, dtype=float)
    array[~(np.abs(array) < 1e250)] = np.nan
    return array


def left_out(run: Run) -> list[str]:
    """The agents whose rows are not part of the problem that the run ended on."""
    return [] if run.status == "partitioned" else list(run.summary["agents_left_out"])


@dataclass(frozen=True)
class History:
    samples: list[Record]
    """The `round` records. Those of another problem, with more rows or other lambdas, have no objective here."""
    end: Record | None

    @classmethod
    def of(cls, run: Run) -> Self:
        final = [run.summary[key] or 0.0 for key in _LAMBDAS]
        members = (run.summary["agents"] or 0) - len(left_out(run))
        samples, current, end = [], None, None
        for record in run.trace:
            if record["event"] == "phase" and "lambda_nuclear" in record:
                current = [record[key] if run.summary[key] else 0.0 for key in _LAMBDAS]
            elif record["event"] == "round":
                same = current == final and len(record["residuals"]) == members
                samples.append(record if same else {**record, "objective": None})
                end = None
            elif record["event"] == "end":
                end = {**record, "objective": None} if run.status == "partitioned" else record
        return cls(samples, end)

    def column(self, key: str) -> Array:
        """One value per sample, and then the end's, which is NaN if the run has none."""
        return floats([record.get(key) for record in (*self.samples, self.end or {})])

    def by_agent(self, key: str, names: Sequence[str]) -> Array:
        """(agents, samples)."""
        table = [[record[key].get(name) for record in self.samples] for name in names]
        return floats(table).reshape(len(names), len(self.samples))
