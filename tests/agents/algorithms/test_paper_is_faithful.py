"""`paper` against Algorithms 1 to 5 written out plainly, with dense inverses and Kronecker products."""

import numpy as np
import pytest

from agents.algorithms.paper import Paper
from tests.runs import PROBLEMS, run, small_problem

C, MU, RANK, ROUNDS = 0.7, 0.4, 3, 25


def soft(M, threshold):
    return np.sign(M) * np.maximum(np.abs(M) - threshold, 0)


def least_squares(design, mask, target, weight, linear):
    """argmin over v of 1/2 |mask (target - design v)|^2 + weight / 2 |v|^2 - <linear, v>."""
    seen = design * mask.ravel()[:, None]
    return np.linalg.solve(seen.T @ seen + weight * np.eye(design.shape[1]), seen.T @ target.ravel() + linear.ravel())


def transcription(dataset, lam_star, lam_1, starts):
    problem, J, N, T = dataset.problem, dataset.network.neighbours, len(starts), dataset.Y.shape[1]
    own = [dataset.owners == n for n in range(N)]
    Y, Omega = [np.nan_to_num(dataset.Y[rows]) for rows in own], [~np.isnan(dataset.Y[rows]) for rows in own]
    R = [
        dataset.R[rows] if dataset.R is not None else np.eye(rows.sum(), rows.sum() * (problem == "rpca"))
        for rows in own
    ]
    L, Q = [starts[n][0] for n in range(N)], [starts[n][1] for n in range(N)]
    A, B, M, P = ([np.zeros((R[n].shape[1], T)) for n in range(N)] for _ in range(4))
    O = [np.zeros_like(Q[n]) for n in range(N)]  # noqa: E741
    while True:
        Q_k, A_k = list(Q), list(A)
        for n in range(N):
            d, (L_n, rho) = len(J[n]), L[n].shape
            if problem != "lasso":
                O[n] = O[n] + MU * sum(Q_k[n] - Q_k[m] for m in J[n])
                pull, Z = C * sum(Q_k[n] + Q_k[m] for m in J[n]) - O[n], Y[n] - R[n] @ B[n]
                q = least_squares(np.kron(L[n], np.eye(T)), Omega[n], Z, lam_star / N + 2 * C * d, pull.T)
                Q[n] = q.reshape(rho, T).T
                L[n] = least_squares(np.kron(np.eye(L_n), Q[n]), Omega[n], Z, lam_star, 0 * L[n]).reshape(L_n, rho)
            rest = Y[n] - L[n] @ Q[n].T
            if problem == "rpca":
                A[n] = B[n] = soft(Omega[n] * rest, lam_1)
            elif problem != "completion":
                M[n] = M[n] + MU * (B[n] - A_k[n])
                P[n] = P[n] + MU * sum(A_k[n] - A_k[m] for m in J[n])
                pooled = M[n] + C * B[n] - P[n] + C * sum(A_k[n] + A_k[m] for m in J[n])
                A[n] = soft(pooled, lam_1 / N) / (C * (1 + 2 * d))
                B[n] = least_squares(np.kron(R[n], np.eye(T)), Omega[n], rest, C, C * A[n] - M[n]).reshape(-1, T)
        yield [(L[n], Q[n], A[n]) for n in range(N)]


@pytest.mark.parametrize("faults", [{}, {"loss": 0.3, "jitter_ms": 20, "duplicate": 0.2}], ids=["clean", "lossy"])
@pytest.mark.parametrize("observed", [1.0, 0.75])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_every_iterate_matches(monkeypatch, problem, observed, faults):
    starts, iterates, update = {}, {}, Paper.update

    def recording(self, received):
        n = self.local.index
        starts.setdefault(n, (self.L, self.Q))
        update(self, received)
        iterates[sum(m == n for _, m in iterates), n] = self.L, self.Q, self.A.copy()

    monkeypatch.setattr(Paper, "update", recording)
    dataset, lambdas = small_problem(problem, observed=observed, columns=6)
    solver = {"method": "paper", "c": C, "mu": MU, "max_rounds": ROUNDS, "precision": "float64", **lambdas}
    run(dataset, solver | ({} if problem == "lasso" else {"rank": RANK}), faults=faults)
    expected = transcription(dataset, lambdas.get("lambda_nuclear"), lambdas.get("lambda_l1"), starts)
    for k in range(ROUNDS):
        for n, state in enumerate(next(expected)):
            for ours, theirs in zip(iterates[k, n], state, strict=True):
                np.testing.assert_allclose(ours, theirs, atol=1e-9)
    assert problem == "completion" or any(iterates[ROUNDS - 1, n][2].any() for n in starts)
