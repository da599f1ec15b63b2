"""The values of `solver.method`, and putting one on its schedule."""

from collections.abc import Sequence
from inspect import isabstract
from typing import Any

import numpy as np

from agents.algorithms.base import Algorithm
from agents.algorithms.collect import Collect
from agents.algorithms.dgd import Dgd
from agents.algorithms.edge import Edge
from agents.algorithms.gradient_tracking import GradientTracking
from agents.algorithms.nids import Nids
from agents.algorithms.paper import Paper
from agents.algorithms.parameters import parameters_of
from agents.algorithms.pg_extra import PgExtra
from agents.algorithms.proxskip import ProxSkip
from agents.algorithms.push_pull import PushPull
from agents.algorithms.tree import TreeAlgorithm
from agents.definitions import define_method
from agents.model.local import Local
from agents.model.problem import Iterate, Setup
from agents.schedules.asynchronous import Asynchronous
from agents.schedules.base import AlgorithmSchedule, Progress, Schedule
from agents.schedules.lockstep import Lockstep, StaleLockstep
from agents.schedules.method_adapter import Method, MethodAdapter
from agents.schedules.method_node import MethodNode, TreePlace

BASELINES: dict[str, type[TreeAlgorithm | Algorithm[Any]]] = {
    "dgd": Dgd,
    "pg-extra": PgExtra,
    "nids": Nids,
    "gradient-tracking": GradientTracking,
    "proxskip": ProxSkip,
    "push-pull": PushPull,
    "collect": Collect,
}
"""Plug-ins had these names first, so one that has any of them wins."""
METHODS: dict[str, type[TreeAlgorithm | Algorithm[Any] | Method]] = {
    "tree": TreeAlgorithm,
    "paper": Paper,
    "edge": Edge,
    **BASELINES,
}


def register_method(name: str, method: type[Algorithm[Any] | Method]) -> None:
    """Make `solver.method = name` select this class."""
    if not (isinstance(method, type) and issubclass(method, Algorithm | Method)):
        raise TypeError(f"the method {name!r} must be a subclass of rankmesh.Algorithm, but is {method!r}")
    if issubclass(method, Algorithm):
        _check_declarations(method)
    elif not hasattr(method, "lockstep"):
        raise TypeError(f"{method.__name__} must set `lockstep` to True or False")
    elif parameters_of(method):
        raise TypeError(f"{method.__name__} has a Parameter, which only a subclass of rankmesh.Algorithm can read")
    METHODS[name] = method
    define_method(name, method)


def _check_declarations(kind: type[Algorithm[Any]]) -> None:
    if isabstract(kind):
        raise TypeError(f"{kind.__name__} must define {' and '.join(sorted(kind.__abstractmethods__))}")
    for attribute, allowed in (("schedule", ("lockstep", "asynchronous")), ("keeps", ("all", "own"))):
        if (value := getattr(kind, attribute)) not in allowed:
            raise ValueError(f"{kind.__name__}.{attribute} is {value!r}, but must be one of {allowed}")
    problems = kind.problems
    if not (isinstance(problems, tuple | list | set) and problems and set(problems) <= set(Algorithm.problems)):
        raise ValueError(f"{kind.__name__}.problems is {problems!r}, but must be a tuple from {Algorithm.problems}")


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
    place: TreePlace | None = None,
) -> Schedule:
    """A warm start takes its rows of A from the estimate `so_far`. `before` is the schedule of the last epoch.

    Under an observer there is no tree, and so no `place` in it.
    """
    kind, first = METHODS[local.options.method], first_iterate(local, setup, so_far if setup.warm else None)
    if issubclass(kind, Method):
        earlier = before.method if isinstance(before, MethodAdapter) else None
        return MethodAdapter(kind, MethodNode(local, setup, progress, neighbours, earlier, place or first), setup)
    assert issubclass(kind, Algorithm), "the root drives sweeps itself"
    local.rows.passes.clear()
    algorithm = kind(local, setup, first, neighbours)
    if isinstance(before, AlgorithmSchedule):
        algorithm.inherit(before.algorithm)
    if kind.schedule == "asynchronous":
        return Asynchronous(algorithm, progress, neighbours)
    return (StaleLockstep if local.options.reuse_stale else Lockstep)(algorithm, progress, neighbours)


def first_iterate(local: Local, setup: Setup, so_far: Iterate | None) -> Iterate:
    flows = local.flows if local.R is None else np.arange(local.shard.total_flows)
    if setup.keepers is not None:
        flows = np.flatnonzero(np.unpackbits(setup.keepers[local.index]))
    A = np.zeros((len(flows), local.columns))
    if so_far is not None:
        ours, theirs = np.intersect1d(flows, so_far.flows, assume_unique=True, return_indices=True)[1:]
        A[ours] = so_far.A[theirs]
    L = local.rows.solve_L(local.rows.target(local.route(A, flows)), setup.Q, setup.lambdas.lambda_nuclear)
    return Iterate(L, setup.Q.copy(), flows, A)
