"""What to change when a converged answer is likely to be useless."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import svds

from agents.model.gram_step import is_affordable
from agents.model.linear import column_dots
from agents.types import Matrix
from scenarios.runtime.plan import as_solved
from scenarios.runtime.solve.estimate import Assembler, Estimate
from scenarios.store.folder import Record

DENSE_SHARE = 0.3
ALIKE_FROM = 0.75
"""Of the regressors' variance. Independent ones have under two thirds of it in a quarter of their components."""
MOST_LEADING = 20


def advice_for(summary: Record, estimate: Estimate, assembler: Assembler) -> list[str]:
    advice = []
    if summary["lambda_nuclear"] is not None and summary["rank"] == 0:
        advice.append(f"X is all zero. Lower solver.lambda_nuclear (now {summary['lambda_nuclear']:.3g}) to get one.")
    if summary["lambda_l1"] is not None:
        share, now = _telling_entries(summary, estimate) / max(estimate.A.size, 1), f"(now {summary['lambda_l1']:.3g})"
        # Under a list of incidents, that would only mislead.
        if not estimate.A.any() and not summary["answer"].get("incidents"):
            advice.append(f"A is all zero. Lower solver.lambda_l1 {now} to see smaller entries.")
        elif share > DENSE_SHARE:
            advice.append(f"A is dense: {share:.0%} of it is not zero. Raise solver.lambda_l1 {now} for a sparse one.")
        elif _tuning_is_unsure(assembler, estimate):
            advice.append(
                f"The regressors are alike and the problem is large, so solver.lambda_l1 {now} may be far too high. "
                "If the fit is poor, set solver.select = cv, which takes much longer."
            )
    if advice and (steps := _taken_unasked(summary, assembler)):
        advice[-1] += f" A lambda that you give turns automatic preparing off, so then also set {', '.join(steps)}."
    return advice


def _taken_unasked(summary: Record, assembler: Assembler) -> list[str]:
    steps = assembler.options.steps
    return [key for key in summary["prepared"] if getattr(steps, key.removeprefix("data.")) == "auto"]


def _telling_entries(summary: Record, estimate: Estimate) -> int:
    """A mean over agents leaves dust in A: entries so small that all together cost less than the tolerance."""
    costs = summary["lambda_l1"] * np.cumsum(np.sort(np.abs(estimate.A[estimate.A != 0])))
    return int(np.count_nonzero(costs > summary["tolerance"] * summary["objective"]))


def _tuning_is_unsure(assembler: Assembler, estimate: Estimate) -> bool:
    """Without the Gram step, such a `lasso` leaves each level of its tuning before it has solved it."""
    options, dataset = assembler.options, assembler.dataset
    if options.has_X or options.lambda_l1 or options.select != "noise" or is_affordable(*estimate.A.shape):
        return False
    R = None if dataset is None else as_solved(dataset)[1]
    return R is not None and _are_alike(R)


def _are_alike(R: Matrix) -> bool:
    """Whether a few principal components hold most of the regressors' variance."""
    lengths = np.sqrt(column_dots(R, R))
    used = np.flatnonzero(lengths)
    if not (leading := min(min(R.shape[0], len(used)) // 4, MOST_LEADING)):
        return False
    sizes = svds(
        csr_array(R)[:, used].multiply(1 / lengths[used]), leading, return_singular_vectors=False, random_state=0
    )
    return bool(sizes @ sizes > ALIKE_FROM * len(used))
