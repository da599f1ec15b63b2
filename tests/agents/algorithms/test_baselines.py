"""The first-order baselines against their papers' matrix forms, and `collect`."""

from functools import partial
from itertools import islice

import networkx as nx
import numpy as np
import pytest

from agents.algorithms.mixing import Mixing
from agents.supervision.tuning import SAME_LEVEL
from tests import oracle
from tests.runs import PROBLEMS, assert_optimal, excess, run, small_problem

RANK, ROUNDS = 3, 15
STEPS = {"dgd": 0.9, "pg-extra": 0.9, "nids": 1.9, "gradient-tracking": 0.9, "proxskip": 1.9, "push-pull": 0.5}
UNBALANCED = nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (1, 0)])


def soft(M, threshold):
    return np.sign(M) * np.maximum(np.abs(M) - threshold, 0)


def dgd(x, W, step, prox):
    while True:
        x = prox(W @ x - step(x))
        yield x


def pg_extra(x, W, step, prox):
    old, old_step = x, step(x)
    z = W @ x - old_step
    while True:
        yield (x := prox(z))
        new_step = step(x)
        z, old, old_step = W @ x + z - (np.eye(len(W)) + W) / 2 @ old - (new_step - old_step), x, new_step


def nids(x, W, step, prox):
    old, old_step = x, step(x)
    z = W @ (x - old_step)
    while True:
        yield (x := prox(z))
        new_step = step(x)
        z, old, old_step = z - x + W @ (2 * x - old - (new_step - old_step)), x, new_step


def gradient_tracking(x, W, step, prox):
    y = old_step = step(x)
    x = prox(x - y)
    while True:
        new_step = step(v := W @ x)
        y, old_step = W @ y + new_step - old_step, new_step
        yield (x := prox(v - y))


def proxskip(x, W, step, prox):
    h, coin = np.zeros(x.shape), np.random.default_rng([0, 3])
    while True:
        z = x - step(x) + h
        if coin.random() < 0.2:
            h, z = h + 0.2 * (W @ z - z), W @ z
        yield (x := prox(z))


def push_pull(x, _, step, prox, receivers):
    N = len(receivers)
    heard = np.array([[n in receivers[m] for m in range(N)] for n in range(N)])
    P = 0.98 * np.eye(N) + 0.02 * heard / heard.sum(axis=1, keepdims=True)
    C = (np.eye(N) + heard / heard.sum(axis=0)) / 2
    y = old_step = step(x)
    x, w = prox(x - y), np.ones((N, 1))
    while True:
        new_step = step(v := P @ x)
        y, old_step, w = C @ y + new_step - old_step, new_step, C @ w
        yield (x := prox(v - y / np.maximum(w, 1), np.minimum(w, 1)))


def transcription(method, dataset, lambdas, first_Q):
    """Each row of x is an agent's Q' and shared A, flattened."""
    nuclear, l1, (T, rank) = lambdas.get("lambda_nuclear", 0), lambdas.get("lambda_l1", 0), first_Q.shape
    J, Y, seen, R = dataset.network.neighbours, np.nan_to_num(dataset.Y), ~np.isnan(dataset.Y), dataset.R
    N, F, own_A = len(J), 0 if R is None else R.shape[1], np.zeros(Y.shape)
    own = [np.flatnonzero(dataset.owners == n) for n in range(N)]
    W = np.array([[(m in J[n]) / (1 + max(len(J[n]), len(J[m]))) for m in range(N)] for n in range(N)])
    W = (np.eye(N) + W + np.diag(1 - W.sum(axis=1))) / 2
    share = max((Y[rows] ** 2).sum() for rows in own) / (Y**2).sum()
    in_Q = share * (np.linalg.norm(Y) * np.sqrt(rank / seen.mean()) + nuclear)
    in_A = max(np.linalg.norm(R[rows], 2) ** 2 for rows in own) if F else 1
    alpha = STEPS[method] / np.repeat([in_Q, in_A], [rank * T, F * T])

    def gradient(n, x):
        rows, Q, A = own[n], x[: rank * T].reshape(rank, T).T, x[rank * T :].reshape(F, T)
        Z = Y[rows] - (R[rows] @ A if F else own_A[rows])
        fits = [
            (Q[mask].T @ Q[mask] + nuclear * np.eye(rank), z[mask] @ Q[mask])
            for z, mask in zip(Z, seen[rows], strict=True)
        ]
        L = np.array([np.linalg.solve(*fit) for fit in fits])
        if dataset.problem == "rpca":
            own_A[rows] = soft(seen[rows] * (Y[rows] - L @ Q.T), l1)
            Z = Y[rows] - own_A[rows]
        E = seen[rows] * (Z - L @ Q.T)
        return np.concatenate([(nuclear / N * Q.T - L.T @ E).ravel(), (-R[rows].T @ E).ravel() if F else []])

    forms = {"dgd": dgd, "pg-extra": pg_extra, "nids": nids, "gradient-tracking": gradient_tracking}
    forms |= {"proxskip": proxskip, "push-pull": partial(push_pull, receivers=dataset.network.receivers)}
    return forms[method](
        np.tile(np.concatenate([first_Q.T.ravel(), np.zeros(F * T)]), (N, 1)),
        W,
        lambda x: alpha * np.array([gradient(n, x[n]) for n in range(N)]),
        lambda z, times=1: soft(z, times * alpha * np.repeat([0, l1 / N], [rank * T, F * T])),
    )


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("method", STEPS)
def test_every_iterate_matches(monkeypatch, method, problem):
    iterates, starts, update = {}, [], Mixing.update

    def recording(self, received):
        update(self, received)
        iterates.setdefault(self.local.index, []).append(self.x.ravel().copy())
        starts.append(self.setup.Q)

    monkeypatch.setattr(Mixing, "update", recording)
    dataset, lambdas = small_problem(
        problem, observed=0.8, columns=6, graph=UNBALANCED if method == "push-pull" else None
    )
    solver = {"method": method, "supervision": "observer", "max_rounds": ROUNDS, "precision": "float64", **lambdas}
    faults = {"duplicate" if method == "push-pull" else "loss": 0.2, "jitter_ms": 20}
    outcome = run(dataset, solver | ({} if problem == "lasso" else {"rank": RANK}), faults=faults)
    assert 1 < outcome.summary["exchanges"] < ROUNDS if method == "proxskip" else outcome.summary["exchanges"] == ROUNDS
    expected = list(islice(transcription(method, dataset, lambdas, starts[0]), ROUNDS))
    np.testing.assert_allclose(np.stack([iterates[n] for n in sorted(iterates)], axis=1), expected, atol=1e-9)
    assert np.abs(expected[-1] - expected[-2]).max() > 1e-4


@pytest.mark.parametrize(
    ("method", "problem"),
    [
        (method, problem) if problem == quick else pytest.param(method, problem, marks=pytest.mark.slow)
        for method, quick in (("nids", "anomalies"), ("pg-extra", "rpca"), ("gradient-tracking", "completion"))
        for problem in PROBLEMS
    ],
)
def test_the_exact_methods_reach_the_optimum(method, problem):
    dataset, lambdas = small_problem(problem, columns=6, observed=0.9)
    assert_optimal(run(dataset, {"method": method, **lambdas}))


@pytest.mark.parametrize(
    "problem", [pytest.param(one, marks=[pytest.mark.slow] * (one != "lasso")) for one in PROBLEMS]
)
@pytest.mark.parametrize("method", ["proxskip", "push-pull"])
def test_local_steps_and_one_way_links_reach_the_optimum(method, problem):
    graph = UNBALANCED if method == "push-pull" else None
    dataset, lambdas = small_problem(problem, rows=16, columns=6, flows=6, observed=0.9, graph=graph)
    assert_optimal(run(dataset, {"method": method, "supervision": "observer", "judge": "worst", **lambdas}))


def test_dgd_stalls_short_of_the_optimum_and_nearer_with_a_shorter_step():
    dataset, lambdas = small_problem("lasso", rows=24, columns=2, flows=5, signed=True, graph=nx.cycle_graph(4))
    long, short = (run(dataset, {"method": "dgd", "max_rounds": 400, "step": step, **lambdas}) for step in (1, 0.3))
    assert long.summary["status"] == "max_rounds"
    objectives = [record["objective"] for record in long.trace if record["event"] == "round"]
    assert objectives[-1] == pytest.approx(objectives[-10], rel=1e-5)
    assert excess(long) > 1e-4 and excess(short) < excess(long) / 2


def test_too_long_a_step_is_not_called_converged():
    dataset, lambdas = small_problem("lasso")
    summary = run(dataset, {"method": "nids", "step": 30, **lambdas}).summary
    assert summary["status"] == "diverged" and "Lower solver.step" in summary["reason"]


@pytest.mark.parametrize("given", [True, False], ids=["given lambdas", "default lambdas"])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_collect_solves_the_problem_that_tree_does_on_fewer_bytes(problem, given):
    dataset, lambdas = small_problem(problem, observed=0.9, graph=nx.path_graph(5))
    collected, swept = (run(dataset, {"method": m, **(lambdas if given else {})}) for m in ("collect", "tree"))
    assert_optimal(collected)
    # Tuning ends once the noise level falls by less than SAME_LEVEL, so rounding can move the lambdas as far.
    for key in ("objective",) if given else lambdas:
        assert collected.summary[key] == pytest.approx(swept.summary[key], rel=2e-4 if given else 1 - SAME_LEVEL)
    assert collected.summary["bytes_delivered"] < swept.summary["bytes_delivered"]


def test_collect_reports_the_objective_of_the_estimate_that_it_hands_out():
    dataset, lambdas = small_problem("rpca", observed=0.8)
    outcome = run(dataset, {"method": "collect", "tolerance": 0.01, **lambdas})
    value = oracle.objective(dataset.Y, None, "rpca", *lambdas.values(), outcome.arrays["X"], outcome.arrays["A"])
    assert outcome.summary["objective"] == pytest.approx(value, rel=1e-8)


def test_collect_under_loss_and_after_an_agent_has_left():
    dataset, lambdas = small_problem("anomalies", graph=nx.cycle_graph(5))
    faults = {"loss": 0.3, "events": [{"kind": "leave", "agents": ["3"], "at": 0.1}]}
    assert_optimal(run(dataset, {"method": "collect", **lambdas}, faults=faults), "converged_partial")
