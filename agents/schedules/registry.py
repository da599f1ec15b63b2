"""The values of `solver.method`, and putting one on its schedule."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from agents.algorithms.base import Algorithm
from agents.algorithms.edge import Edge
from agents.algorithms.paper import Paper
from agents.algorithms.tree import TreeAlgorithm
from agents.model.local import Local
from agents.model.problem import Iterate, Setup
from agents.schedules.asynchronous import Asynchronous
from agents.schedules.base import AlgorithmSchedule, Progress, Schedule
from agents.schedules.lockstep import Lockstep, StaleLockstep
from agents.schedules.method_adapter import Method, MethodAdapter, MethodNode

METHODS: dict[str, type[TreeAlgorithm | Algorithm[Any] | Method]] = {
    "tree": TreeAlgorithm,
    "paper": Paper,
    "edge": Edge,
}


def register_method(name: str, method: type[Algorithm[Any] | Method]) -> None:
    """Make `solver.method = name` select this class."""
    METHODS[name] = method


def schedule_of(name: str) -> str:
    """ "sweeps", "lockstep" or "asynchronous"."""
    method = METHODS[name]
    if issubclass(method, Method):
        return "lockstep" if method.lockstep else "asynchronous"
    return str(method.schedule)


def start_schedule(
    local: Local,
    setup: Setup,
    progress: Progress,
    neighbours: Sequence[int],
    so_far: Iterate | None,
    before: Schedule | None,
) -> Schedule:
    """A warm start takes its rows of A from the estimate `so_far`. `before` is the schedule of the last epoch."""
    kind, first = METHODS[local.options.method], _first_iterate(local, setup, so_far if setup.warm else None)
    if issubclass(kind, Method):
        node = MethodNode(local, progress, setup.lambdas, setup.single, neighbours)
        node.first, node.method = first, before.method if isinstance(before, MethodAdapter) else None
        return MethodAdapter(kind, node, setup)
    assert issubclass(kind, Algorithm), "the root drives sweeps itself"
    algorithm = kind(local, setup, first, neighbours)
    if isinstance(before, AlgorithmSchedule):
        algorithm.inherit(before.algorithm)
    if kind.schedule == "asynchronous":
        return Asynchronous(algorithm, progress, neighbours)
    return (StaleLockstep if local.options.reuse_stale else Lockstep)(algorithm, progress, neighbours)


def _first_iterate(local: Local, setup: Setup, so_far: Iterate | None) -> Iterate:
    flows = local.flows if local.R is None else np.arange(local.shard.total_flows)
    if setup.keepers is not None:
        flows = np.flatnonzero(np.unpackbits(setup.keepers[local.index]))
    A = np.zeros((len(flows), local.columns))
    if so_far is not None:
        ours, theirs = np.intersect1d(flows, so_far.flows, assume_unique=True, return_indices=True)[1:]
        A[ours] = so_far.A[theirs]
    L = local.rows.solve_L(local.rows.target(local.route(A, flows)), setup.Q, setup.lambdas.lambda_nuclear)
    return Iterate(L, setup.Q.copy(), flows, A)
