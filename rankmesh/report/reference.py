"""What a run is measured against: the agents' lower bound, or the central optimum where no proof gives one."""

from dataclasses import dataclass

import numpy as np
import xxhash
from numpy.typing import NDArray
from scipy import sparse

from agents.model.penalties import make_penalty
from agents.shard import Options
from rankmesh.report.history import left_out
from rankmesh.report.words import number
from rankmesh.results.run import Run
from rankmesh.text import counted
from scenarios.central import CentralSolution, Penalty, solve_central
from scenarios.dataset import Array, Dataset, Matrix
from scenarios.errors import InputError
from scenarios.runtime import plugins
from scenarios.runtime.plan import as_solved
from scenarios.schema import Solver

MOST_ENTRIES = 4_000_000
"""Of Y or A, which the central solver holds dense."""
WORK = 1.5e11
"""Operations, roughly, for all the central solves of one report. A count, so that no clock changes a report."""
ITERATIONS = 30, 5000


@dataclass(frozen=True)
class Reference:
    value: float | None
    central: bool
    accuracy: float
    """Relative. A smaller distance from `value` cannot be told from zero."""
    explanation: str

    @property
    def name(self) -> str:
        return "central optimum" if self.central else "lower bound"


class References:
    """Runs of one problem on the same data with the same lambdas share one central solve."""

    def __init__(self, runs: int, tight: bool = True) -> None:
        """Unless `tight`, a run that converged is measured against its own bound, which is within the tolerance."""
        self._work, self._runs, self._tight = WORK, runs, tight
        self._solved: dict[tuple[object, ...], CentralSolution] = {}

    def of(self, run: Run) -> Reference:
        solved = self._solve(run)
        self._runs -= 1
        rows = " on the rows that remain" if left_out(run) else ""
        if isinstance(solved, CentralSolution):
            return Reference(
                solved.objective,
                True,
                max(solved.gap, 1e-12),
                f"The central optimum, {number(solved.objective, 8)}, is the same problem{rows} solved in one place "
                f"by an independent solver, to a relative gap of {number(solved.gap, 2)}.",
            )
        bound = None if run.status == "partitioned" else run.summary["lower_bound"]
        if not bound or bound < 0:
            return Reference(None, False, 0.0, f"No optimum is shown: {solved}, and the agents proved no lower bound.")
        explanation = (
            f"The central optimum is not shown, since {solved}. In its place stands the lower bound that the agents "
            f"proved{rows}, {number(bound, 8)}, so the true distance is at most the one drawn."
        )
        return Reference(bound, False, 1e-12, explanation)

    def _solve(self, run: Run) -> CentralSolution | str:
        """The solution, or why there is none."""
        outline, lambdas = run.outline, (run.lambda_nuclear, run.lambda_l1)
        if outline is None or run.scenario is None:
            return "the run did not save its scenario"
        if not (lambdas[0] or outline.problem == "lasso") or not (lambdas[1] or outline.problem == "completion"):
            return "the run has no positive lambdas"
        L, T, F = len(outline.row_labels), len(outline.column_labels), len(outline.flow_labels)
        if max(L, F) * T > MOST_ENTRIES:
            return "the problem is too large to solve again for a report"
        if run.dataset is None:
            return "the inputs are not available here"
        if not self._tight and run.status.startswith("converged") and (run.summary["lower_bound"] or 0) > 0:
            return "the run's own proof places it to within the tolerance"
        gone, solver = set(left_out(run)), run.scenario.solver
        rows = np.array([name not in gone for name in outline.network.names])[outline.owners]
        if not rows.any():
            return "no rows remain"
        Y, R = _remaining(run.dataset, rows)
        tolerance = min(1e-6, solver.tolerance / 10)
        key = outline.problem, lambdas, solver.penalty, solver.group_share, solver.nonnegative, tolerance, _digest(Y, R)
        if key not in self._solved:
            cost = _cost(Y, R, F, outline.problem != "lasso")
            # The early runs may take more than their share, since the later ones often reuse their solve.
            iterations = min(int(self._work / min(self._runs, 4) / cost), ITERATIONS[1])
            if iterations < ITERATIONS[0]:
                return "solving it again would take too long for a report"
            try:
                penalty = _penalty(solver, run.dataset)
            except InputError:
                return f"the penalty {solver.penalty!r} is not installed here"
            with np.errstate(all="ignore"):
                found = solve_central(
                    Y,
                    R,
                    outline.problem,
                    *lambdas,
                    penalty=penalty,
                    group_share=solver.group_share,
                    nonnegative=solver.nonnegative,
                    tolerance=tolerance,
                    max_iterations=iterations,
                    start=_start(run, rows),
                )
            self._work -= found.iterations * cost
            self._solved[key] = CentralSolution(
                None, None, found.objective, found.lower_bound, found.gap, found.iterations, found.converged
            )
        found = self._solved[key]
        if not found.gap <= solver.tolerance / 2:
            return f"the central solver had not reached it after {counted(found.iterations, 'iteration')}"
        return found if found.objective > 0 else "it is zero"


def _remaining(dataset: Dataset, rows: NDArray[np.bool_]) -> tuple[Array, Matrix | None]:
    Y, R = as_solved(dataset)
    if sparse.issparse(Y):
        stored, Y = Y.tocoo(), np.full(Y.shape, np.nan)
        Y[stored.row, stored.col] = stored.data
    return Y[rows], None if R is None else R[np.flatnonzero(rows)]


def _digest(Y: Array, R: Matrix | None) -> tuple[object, ...]:
    parts = [Y] if R is None else [Y, R.data, R.indices, R.indptr] if sparse.issparse(R) else [Y, R]
    return tuple((part.shape, xxhash.xxh3_128_digest(part.tobytes())) for part in parts)


def _cost(Y: Array, R: Matrix | None, flows: int, has_X: bool) -> float:
    """Of one iteration. A pass over an array is weighted up, as it is far slower per operation than a product."""
    (L, T), side = Y.shape, min(Y.shape) * has_X
    routing = 0 if R is None else min(R.size, 10 * (R.nnz if sparse.issparse(R) else np.count_nonzero(R)))
    return float(3e6 + 6 * L * T * side + 20 * side**3 + 4 * max(T, 8) * routing + 300 * (L + flows) * T)


def _penalty(solver: Solver, dataset: Dataset) -> str | Penalty:
    if solver.penalty in ("l1", "group", "hierarchical"):
        return solver.penalty
    plugins.require(solver.penalty, "auto")
    return make_penalty(Options(dataset.problem, penalty=solver.penalty, group_share=solver.group_share))


def _start(run: Run, rows: NDArray[np.bool_]) -> tuple[Array | None, Array | None] | None:
    """A good estimate saves iterations. It cannot bias the answer, which the solver's own duality gap vouches for."""
    if not run.status.startswith("converged") or run.outline is None or run.outline.units.excess:
        return None
    X, A = run.outline.units.as_solved(run.X, run.A, run.outline.problem)
    X, A = None if X is None else X[rows], A[rows] if A is not None and run.outline.problem == "rpca" else A
    return (X, A) if all(part is None or np.isfinite(part).all() for part in (X, A)) else None
