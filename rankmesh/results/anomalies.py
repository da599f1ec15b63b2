"""The entries of A as a ranked list."""

from typing import NamedTuple

import numpy as np

from rankmesh.results.stored import Stored
from rankmesh.scoring import anomaly_scores, residual
from scenarios.dataset import Array, Matrix
from scenarios.runtime.plan import as_solved

MOST_LISTED = 100_000
MOST_CHECKED = 2_000
"""Alternatives cost a linear program each, so only the top of the list is checked."""


class Anomaly(NamedTuple):
    flow: int
    time: int
    size: float
    score: float | None
    """None without the inputs."""
    least_size: float | None
    """The size nearest to zero in any equally good A. None if that was not checked."""
    alternatives: tuple[int, ...]
    """The flows that then take up the rest."""

    @property
    def ambiguous(self) -> bool | None:
        return None if self.least_size is None else bool(self.alternatives)


def ranked_anomalies(result: Stored) -> list[Anomaly]:
    A, problem = result.A, result.summary["problem"]
    if A is None or problem not in ("anomalies", "rpca") or not np.isfinite(A).all():
        return []
    flows, times = np.nonzero(A)
    solved = as_solved_parts(result)
    with np.errstate(all="ignore"):
        scores = (np.abs(A) if solved is None else anomaly_scores(*solved))[flows, times]
    order = np.argsort(-scores, kind="stable")[:MOST_LISTED]
    entries = list(zip(flows[order].tolist(), times[order].tolist(), strict=True))
    checked, found = len(entries) if problem == "rpca" else 0, {}
    if problem == "anomalies" and solved is not None and result.status.startswith("converged"):
        from rankmesh.results.alternatives import find_alternatives

        assert result.scenario is not None and result.lambda_l1 is not None
        if result.scenario.solver.penalty == "l1":
            checked = MOST_CHECKED
            found = find_alternatives(*solved, result.lambda_l1, entries[:checked], result.scenario.solver.nonnegative)
    anomalies = []
    for place, (entry, score) in enumerate(zip(entries, scores[order].tolist(), strict=True)):
        size, other = float(A[entry]), found.get(entry)
        least, takers = (other.least, other.flows) if other else (size if place < checked else None, ())
        anomalies.append(Anomaly(*entry, size, None if solved is None else score, least, takers))
    return anomalies


def as_solved_parts(result: Stored) -> tuple[Array, Matrix | None, Array] | None:
    """E, R and A in the units of (P1). None without the inputs."""
    if result.dataset is None or result.outline is None or result.A is None:
        return None
    (Y, R), units = as_solved(result.dataset), result.outline.units
    X, A = units.as_solved(result.X, result.A, result.outline.problem)
    assert A is not None
    E = residual(Y, R, X, A)
    for cell in units.excess:
        E[cell] = 0.0
    return E, R, A
