"""(P1) by cvxpy and by plain numpy, using none of the product's code.

Y is dense with NaN for missing; R is dense, sparse or None (the identity). X is None for `lasso`, A for `completion`.
"""

import cvxpy as cp
import numpy as np


def _dense_routing(Y, R):
    if R is None:
        return np.eye(len(Y))
    return R.toarray() if hasattr(R, "toarray") else np.asarray(R, dtype=float)


def _group_weight(penalty, group_share):
    return {"l1": 0.0, "group": 1.0, "hierarchical": group_share}[penalty]


def objective(Y, R, problem, lambda_nuclear, lambda_l1, X, A, penalty="l1", group_share=0.5, nonnegative=False):
    residual, value = np.array(Y, dtype=float), 0.0
    if problem != "lasso":
        residual -= X
        value += lambda_nuclear * np.linalg.svd(X, compute_uv=False).sum()
    if problem != "completion":
        if nonnegative and A.min() < 0:
            return np.inf
        residual -= _dense_routing(Y, R) @ A
        group = _group_weight(penalty, group_share)
        value += lambda_l1 * ((1 - group) * np.abs(A).sum() + group * np.sqrt((A**2).sum(axis=1)).sum())
    return float(value + 0.5 * (residual[~np.isnan(Y)] ** 2).sum())


def cvxpy_optimum(Y, R, problem, lambda_nuclear, lambda_l1, penalty="l1", group_share=0.5, nonnegative=False):
    """(value, X, A). The value is the objective at that X and A, so it is never below the true optimum."""
    observed = ~np.isnan(Y)
    routing = _dense_routing(Y, R)
    # The solver's tolerances are absolute, so it gets Y and R with entries of about 1.
    unit = np.sqrt(np.mean(Y[observed] ** 2)) or 1.0
    gain = np.abs(routing).max() or 1.0
    residual, cost, X, A = np.where(observed, Y, 0.0) / unit, 0.0, None, None
    if problem != "lasso":
        X = cp.Variable(Y.shape)
        residual = residual - X
        cost += lambda_nuclear / unit * cp.normNuc(X)
    if problem != "completion":
        A = cp.Variable((routing.shape[1], Y.shape[1]), nonneg=nonnegative)
        residual = residual - (routing / gain) @ A
        group, weight = _group_weight(penalty, group_share), lambda_l1 / (unit * gain)
        if group < 1:
            cost += weight * (1 - group) * cp.sum(cp.abs(A))
        if group > 0:
            cost += weight * group * cp.sum(cp.norm(A, 2, axis=1))
    program = cp.Problem(cp.Minimize(cost + 0.5 * cp.sum_squares(cp.multiply(observed.astype(float), residual))))
    # An interior-point step on the nuclear norm's cone costs the sixth power of the matrix's side.
    if X is None or sum(Y.shape) <= 30:
        program.solve(solver=cp.CLARABEL)
    else:
        program.solve(solver=cp.SCS, eps=1e-9, max_iters=200_000)
    assert program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE), program.status
    X = None if X is None else unit * X.value
    A = None if A is None else unit / gain * (np.maximum(A.value, 0) if nonnegative else A.value)
    return objective(Y, R, problem, lambda_nuclear, lambda_l1, X, A, penalty, group_share, nonnegative), X, A
