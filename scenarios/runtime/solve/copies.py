"""How good the agents' own copies of the estimate are, each measured on the whole problem."""

from collections.abc import Iterable
from math import inf

import numpy as np

from agents.model.linear import nuclear_norm, squared
from broker.port import Body
from scenarios.dataset import Array
from scenarios.runtime.solve.estimate import Assembler, Estimate


def worst_objective(
    assembler: Assembler, mean: Estimate, copies: Iterable[Body], lambda_nuclear: float, lambda_l1: float
) -> float | None:
    """The highest objective at any agent's own Q and A. It is None without the data.

    Rows of A that an agent does not keep are those of the `mean`. L is no agent's to copy, so it is fitted to them.
    """
    if assembler.dataset is None:
        return None
    blocks, worst = list(assembler.blocks(mean)), 0.0
    for copy in copies:
        Q, A = copy["Q"], mean.A.copy()
        A[copy["flows"]] = np.maximum(copy["A"], 0.0) if assembler.options.nonnegative else copy["A"]
        if not np.isfinite(squared(Q) + squared(A)):
            return inf
        fit, LL = 0.0, np.zeros((Q.shape[1],) * 2)
        for block in blocks:
            Z = block.target(A)
            L: Array = block.rows.solve_L(Z, Q, lambda_nuclear)
            fit, LL = fit + squared(block.rows.residual(Z, L, Q)), LL + L.T @ L
        objective = fit / 2 + lambda_nuclear * nuclear_norm(LL, Q) + lambda_l1 * assembler.penalty.value(A)
        worst = max(worst, objective) if np.isfinite(objective) else inf
    return worst
