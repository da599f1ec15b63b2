"""Against other packages, each at the best of the settings tried. Tuning is not timed.

A peer is timed twice: `told` runs exactly the iterations that it is known to need, which no user can, and `stopping`
tests a duality gap every few iterations, as rankmesh must.
"""

import contextlib
from functools import partial

import numpy as np

from benchmarks.measure import certified, row, run, side_by_side, table, timed
from scenarios import central

TOLERANCE = 1e-4
HEADER = ("Case", "Peer", "Against the peer", "Against it, told", "Against our central solver")


class Enough(Exception):
    pass


class Problem:
    def __init__(self, source):
        outcome = run(source, "solver.method=tree", "solver.tolerance=1e-6")
        self.source, self.dataset, self.optimum = source, outcome.dataset, outcome.summary["lower_bound"]
        self.nuclear, self.l1 = outcome.summary["lambda_nuclear"], outcome.summary["lambda_l1"]
        self._model = self.dataset.Y, self.dataset.R, self.dataset.problem, self.nuclear, self.l1

    def solve_centrally(self):
        if not central.solve_central(*self._model, tolerance=TOLERANCE).converged:
            raise RuntimeError(f"the central solver did not finish {self.source}")

    def close(self, X, A):
        return central.objective(*self._model, X, A) <= self.optimum * (1 + TOLERANCE)

    def proved(self, X, A):
        return central.duality_gap(*self._model, X, A) <= TOLERANCE


def iterations_until(solver, test, most, every=1):
    """`solver(iterations, watch)` calls `watch` with a function that gives each iterate. None if `most` is too few."""
    count = 0

    def watch(iterate):
        nonlocal count
        count += 1
        if count % every == 0 and test(*iterate()):
            raise Enough

    with contextlib.suppress(Enough), np.errstate(all="ignore"):
        solver(most, watch)
        return None
    return count


def fewest(solvers, test, most, every=1):
    best = None
    for name, solver in solvers.items():
        with contextlib.suppress(np.linalg.LinAlgError):
            if count := iterations_until(solver, test, most, every):
                best, most = name, count
    return best, most


def compare(setup, name, peer, problem, solvers, most, every):
    told, needed = fewest(solvers, problem.close, most)
    stopping, _ = fewest(solvers, problem.proved, 10 * needed, every)
    ours, *others = side_by_side(
        setup.repeats,
        lambda: certified(problem.source, "solver.method=tree")["wall_seconds"],
        lambda: timed(lambda: iterations_until(solvers[stopping or told], problem.proved, 10 * needed, every)),
        lambda: timed(lambda: solvers[told](needed, None)),
        lambda: timed(problem.solve_centrally),
    )
    return row(name, f"{peer} {(stopping or told).split(',')[0]}", *(f"{each / ours:.2g}x" for each in others))


def pyproximal_solvers(problem):
    """For rpca, A is eliminated, which leaves a Huber loss: far quicker than stepping on X and A."""
    import pyproximal
    from pyproximal.optimization.primal import ADMM, ProximalGradient

    # Transposed, since the SVD of a tall matrix is quicker than that of a wide one.
    Y = problem.dataset.Y.T
    shape, y, mask, limit = Y.shape, np.nan_to_num(Y).ravel(), ~np.isnan(Y).ravel(), problem.l1 or np.inf

    class Fit(pyproximal.ProxOperator):
        def __call__(self, x):
            size = np.abs(mask * (x - y))
            inner = np.minimum(size, limit)
            return float(inner @ (size - inner / 2))

        def grad(self, x):
            return np.clip(mask * (x - y), -limit, limit)

        def prox(self, x, tau):
            return x - tau * np.clip(mask * (x - y) / (1 + tau), -limit, limit)

    def iterate(x):
        return x.reshape(shape).T, problem.l1 and (y - x + fit.grad(x)).reshape(shape).T

    def fista(tau, iterations, watch):
        callback = watch and (lambda x: watch(partial(iterate, x)))
        ProximalGradient(fit, nuclear, y, tau=tau, niter=iterations, acceleration="fista", callback=callback)

    def admm(tau, iterations, watch):
        callback = watch and (lambda _x, z: watch(partial(iterate, z)))
        ADMM(fit, nuclear, y, tau=tau, niter=iterations, callback=callback, callbackz=True)

    fit, nuclear = Fit(None, True), pyproximal.Nuclear(shape, problem.nuclear)
    return {**{f"ADMM, tau {tau}": partial(admm, tau) for tau in (8, 6, 12, 4, 16)}, "FISTA": partial(fista, 1.0)}


def tvopt_solvers(problem):
    from tvopt import costs, distributed_solvers, networks, sets

    dataset, agents = problem.dataset, len(problem.dataset.network.names)
    flows, adjacency = dataset.R.shape[1], np.zeros((agents, agents))
    for n, near in enumerate(dataset.network.neighbours):
        adjacency[n, list(near)] = 1

    class LocalFit(costs.Cost):
        """tvopt's own LinearRegression forms an F x F matrix, which is several times slower here."""

        def __init__(self, R, y):
            super().__init__(sets.R(flows, 1))
            self.R, self.y, self.smooth = R, y, 2

        def gradient(self, x):
            return self.R.T @ (self.R @ x - self.y)

    blocks = [(dataset.R[dataset.owners == n], dataset.Y[dataset.owners == n]) for n in range(agents)]
    fit = costs.SeparableCost([LocalFit(*block) for block in blocks])
    unit = 1 / max(np.linalg.norm(R, 2) ** 2 for R, _ in blocks)

    def solve(method, step, iterations, watch):
        penalty = costs.SeparableCost([costs.Norm_1(flows, problem.l1 / agents) for _ in range(agents)])
        proximal = penalty.proximal

        def watched(*arguments, **keywords):
            x = proximal(*arguments, **keywords)
            watch(lambda: (None, x.mean(axis=-1)))
            return x

        if watch:
            penalty.proximal = watched
        method({"f": fit, "g": penalty, "network": networks.Network(adjacency)}, step * unit, num_iter=iterations)

    methods = {"NIDS": distributed_solvers.nids, "PG-EXTRA": distributed_solvers.pg_extra}
    steps = (2.3, 2.6, 3.0, 3.5, 1.9, 1.4, 1.0)
    return {
        f"{name}, step {step} / L": partial(solve, method, step) for name, method in methods.items() for step in steps
    }


def measure(setup):
    yield table(*HEADER)
    for name in filter(setup.case, ("abilene-flows", "planetlab")):
        problem = Problem(setup.case(name))
        yield compare(setup, name, "pyproximal", problem, pyproximal_solvers(problem), most=100, every=5)
    problem = Problem(setup.case("regression"))
    yield compare(setup, "regression", "tvopt", problem, tvopt_solvers(problem), most=5000, every=20)
