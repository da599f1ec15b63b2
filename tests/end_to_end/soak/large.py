"""Problems that are just large enough to pass one of the solver's size thresholds."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from tests.end_to_end.soak.case import Case
from tests.end_to_end.soak.schedule import draw_faults, one_of
from tests.end_to_end.soak.small import draw_penalty
from tests.runs import small_problem


def active_set(random):
    """`step_control.ACTIVE_FROM` entries of A, under a penalty that goes entry by entry."""
    problem = one_of(random, ["anomalies", "lasso"])
    dataset = _routed(random, problem, rows=40, columns=250, flows=82, crossings=3)
    return _case(random, dataset, {"lambda_l1": 0.5, "nonnegative": random.random() < 0.3}, 3.0)


def gram_step(random):
    """A `lasso` of few coefficients whose columns are so alike that it goes on until `gram_step.pays`."""
    dataset = _base(random, "lasso", rows=40, columns=4, flows=30)
    R = np.exp(-(((np.linspace(0, 1, 40)[:, None] - np.linspace(0, 1, 30)) / 0.15) ** 2))
    dataset = _with_routing(random, dataset, R)
    return _case(random, dataset, {"lambda_l1": 0.05, **draw_penalty(random, "lasso")})


def projection(random):
    """`anomalies` with no gaps and more flows than links, so that it outlasts `descent.PROJECT_FROM` sweeps."""
    dataset = _routed(random, "anomalies", rows=16, columns=30, flows=40, crossings=3, observed=1)
    return _case(random, dataset, {"lambda_l1": 0.15, "nonnegative": random.random() < 0.3}, 1.0)


def long_routing(random):
    """Each agent's R is beyond `survey.EXACT_LIPSCHITZ_UP_TO` both ways, and empty enough to be stored as CSR."""
    problem = one_of(random, ["anomalies", "lasso"])
    dataset = _routed(random, problem, rows=900, columns=3, flows=600, crossings=4, agents=2)
    dataset = replace(dataset, R=sparse.csr_array(dataset.R))
    case = _case(random, dataset, {"lambda_l1": 0.5, **draw_penalty(random, problem)}, 3.0)
    if random.random() < 0.5:
        # These take their step from the bound.
        case.solver |= {"method": one_of(random, ["nids", "pg-extra"]), "max_rounds": 200, "tolerance": 1e-3}
    return case


def thin_rows(random):
    """Y as CSR, on either side of `rows.GATHER_UP_TO`."""
    dataset = _base(random, "completion", one_of(random, [60, 200]), 60, observed=0.2)
    seen = np.nonzero(~np.isnan(dataset.Y))
    return _case(random, replace(dataset, Y=sparse.csr_array((dataset.Y[seen], seen), dataset.Y.shape)), {}, 2.0)


def wide_rpca(random):
    """Few of a Gram matrix's eigenvectors are wanted (`linear.FEW_OF_ALL`), under any penalty."""
    dataset, penalty = _base(random, "rpca", 100, 100), draw_penalty(random, "rpca")
    weight = {"l1": 0.8, "hierarchical": 4.0, "group": 10.0}[penalty["penalty"]]
    return _case(random, dataset, {"lambda_l1": weight, **penalty}, 25.0)


def lanczos(random):
    """Too wide for the exact spectral norm (`spectrum.EXACT_ENTRIES`)."""
    case = _case(random, _base(random, "completion", 64, 63_000, agents=3), {}, 40.0)
    case.solver["method"] = "tree"
    case.faults.pop("bandwidth_kbps", None)
    return case


def _base(random, problem, rows, columns, flows=0, observed=1.0, agents=None):
    agents = agents or int(random.integers(3, 6))
    return small_problem(problem, random.integers(2**31), agents, rows, columns, flows, observed)[0]


def _routed(random, problem, rows, columns, flows, crossings, agents=None, observed=None):
    R = np.zeros((rows, flows))
    R[random.integers(rows, size=(crossings, flows)), np.arange(flows)] = 1
    return _with_routing(random, _base(random, problem, rows, columns, flows, agents=agents), R, observed)


def _with_routing(random, dataset, R, observed=None):
    (rows, columns), flows = dataset.Y.shape, R.shape[1]
    A = 4 * random.choice([-1.0, 1.0, 1.0], (flows, columns)) * (random.random((flows, columns)) < 0.03)
    A[random.integers(flows), 0] = 4
    Y = R @ A + 0.05 * random.standard_normal((rows, columns))
    if dataset.problem != "lasso":
        Y += random.standard_normal((rows, 2)) @ random.standard_normal((2, columns))
    Y[random.random(Y.shape) > (observed or one_of(random, [1, 1, 0.9]))] = np.nan
    return replace(dataset, Y=Y, R=R)


def _case(random, dataset, solver, lambda_nuclear=None):
    solver = {"method": one_of(random, ["tree"] * 4 + ["collect"]), **solver}
    if dataset.problem != "lasso":
        solver["lambda_nuclear"] = lambda_nuclear
    return Case(dataset, solver, draw_faults(random, dataset.network), large=True)
