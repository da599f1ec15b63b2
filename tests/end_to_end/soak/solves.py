"""Running a case, and judging what it claims."""

from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
from scipy import sparse

from agents.algorithms import tree_root
from agents.model import fixed_point, gram_step, step_control
from agents.supervision import spectrum, survey
from scenarios.central import solve_central
from scenarios.runtime.plan import as_solved
from tests import oracle
from tests.end_to_end.soak.statuses import allowed_statuses, status_of
from tests.runs import run

LOWERED = (
    (step_control, "ACTIVE_FROM", 0),
    (step_control, "ACTIVE_SHARE", 1.0),
    (spectrum, "EXACT_ENTRIES", 0),
    (survey, "EXACT_LIPSCHITZ_UP_TO", 0),
    (gram_step, "LATEST", 5),
    (fixed_point, "ROUND_FROM", 0),
    (tree_root, "REWEIGHT_FROM", 0),
)
JUDGES_ERROR = 1e-5
"""How far above the optimum a judge's own objective may be."""


def play_solve(case, played):
    sections = {"seed": played.seed, "faults": case.faults, "network": case.network}
    if not case.answered and case.dataset.problem != "lasso":
        sections["answer"] = {"fills" if case.dataset.problem == "completion" else "incidents": False}
    with ExitStack() as stack:
        for module, name, value in LOWERED if case.lowered else ():
            stack.enter_context(patch.object(module, name, value))
        outcome = run(case.dataset, case.solver, **sections)
    summary = outcome.summary
    played.status = status_of(summary)
    assert played.status in allowed_statuses(outcome), f"{played.status}: {summary['reason']}"
    if played.status in ("partitioned", "stalled"):
        return
    value, optimum = _value_and_optimum(outcome, case.large)
    assert summary["agents_left_out"] or not summary["rows_left_out"], "rows are left out, but no agent is named"
    if played.status != "max_rounds":
        assert (played.status == "converged") == (not summary["agents_left_out"]), "the status hides who was left out"
        played.excess = (value / optimum - 1) / outcome.scenario.solver.tolerance
        assert played.excess <= 1, f"{played.status} at {value}, but the optimum is {optimum}"
    assert value >= optimum * (1 - JUDGES_ERROR), f"the judge stopped at {optimum}, above the run's {value}"
    bound = summary["lower_bound"] or 0.0
    assert bound <= min(value, optimum) * (1 + 1e-9), f"the bound is above the optimum, {optimum}"
    assert abs(summary["objective"] / value - 1) < 1e-6, f"the objective is {value}, not {summary['objective']}"


def _value_and_optimum(outcome, large):
    """On the rows that the run kept."""
    dataset, summary, solver = outcome.dataset, outcome.summary, outcome.scenario.solver
    kept = ~np.isin(dataset.row_labels, summary["rows_left_out"])
    Y, R = as_solved(dataset)
    X, A = outcome.outline.units.as_solved(outcome.arrays.get("X"), outcome.arrays.get("A"), dataset.problem)
    X, A = None if X is None else X[kept], A[kept] if dataset.problem == "rpca" else A
    model = (_with_gaps(Y)[kept], None if R is None else R[kept], dataset.problem)
    model += (summary["lambda_nuclear"], summary["lambda_l1"])
    penalty = {"penalty": solver.penalty, "group_share": solver.group_share, "nonnegative": solver.nonnegative}
    value = oracle.objective(*model, X, A, **penalty)
    if not large:
        return value, oracle.cvxpy_optimum(*model, **penalty)[0]
    # Its own duality gap vouches for it, so starting from the run's estimate only saves time.
    central = solve_central(*model, **penalty, tolerance=JUDGES_ERROR / 10, max_iterations=200_000, start=(X, A))
    assert central.converged, f"the central solver stopped at a gap of {central.gap}"
    return value, central.objective


def _with_gaps(Y):
    if not sparse.issparse(Y):
        return Y
    stored, dense = Y.tocoo(), np.full(Y.shape, np.nan)
    dense[stored.row, stored.col] = stored.data
    return dense
