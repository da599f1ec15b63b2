"""Penalties and methods from other packages, found by their entry points, and checked before a run."""

import json
from collections.abc import Mapping
from difflib import get_close_matches
from importlib.metadata import entry_points
from math import isclose
from typing import Any

import numpy as np

from agents.algorithms.parameters import parameters_of
from agents.model.penalties import PENALTIES, register_penalty
from agents.schedules.registry import BASELINES, METHODS, register_method
from agents.shard import Options
from scenarios.errors import InputError

PROBE_SCALES = (1e-4, 1e4)
PROBE_ROUNDING = 1e-6


def require(penalty: str, method: str) -> None:
    """Make sure that both names are registered in this process."""
    kinds = (
        ("penalty", "rankmesh.penalties", penalty, list(PENALTIES), register_penalty),
        ("method", "rankmesh.methods", method, ["auto", *METHODS], register_method),
    )
    for key, group, name, known, register in kinds:
        is_baseline = key == "method" and name in BASELINES and METHODS.get(name) is BASELINES[name]
        if name in known and not is_baseline:
            continue
        offered = entry_points(group=group)
        if is_baseline and name not in offered.names:
            continue
        if name not in offered.names:
            raise InputError(f"solver.{key} is {name!r}, but must be one of {', '.join([*known, *offered.names])}")
        try:
            loaded = offered[name].load()
        except (ImportError, AttributeError) as error:
            raise InputError(f"the plug-in {name!r} ({offered[name].value}) cannot be loaded: {error}") from error
        register(name, loaded)


def params_for(method: str, given: Mapping[str, Any]) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The value of every parameter that the method declares, and a warning for each that only other methods do."""
    declared, warnings = parameters_of(METHODS[method]), []
    for name, value in given.items():
        if name not in declared and (others := [key for key, kind in METHODS.items() if name in parameters_of(kind)]):
            warnings.append(f"solver.params.{name} is ignored: it applies only to {' and '.join(others)}")
        elif name not in declared:
            near = get_close_matches(name, declared, 1)
            advice = f"Did you mean {near[0]}?" if near else f"It has {', '.join(declared) or 'none'}"
            raise InputError(f'solver.params.{name} is no parameter of solver.method "{method}". {advice}')
        elif not declared[name].accepts(value):
            raise InputError(f"solver.params.{name} must be {declared[name].takes}, not {json.dumps(value)}")
    return {name: type(one.default)(given.get(name, one.default)) for name, one in declared.items()}, tuple(warnings)


def require_norm(options: Options, columns: int) -> None:
    """The proof is a dual bound that is tight only for a norm, so with any other penalty no run could converge."""
    if not options.has_A:
        return
    value, sizes = PENALTIES[options.penalty](options).value, np.random.default_rng(0).random((1, columns))
    even = sizes * (np.arange(columns) % 2 == 0)
    if not all(isclose(value(scale * sizes), scale * value(sizes), rel_tol=PROBE_ROUNDING) for scale in PROBE_SCALES):
        flaw = "its value does not grow in proportion to A"
    elif value(sizes) > (value(even) + value(sizes - even)) * (1 + PROBE_ROUNDING):
        flaw = "it is not convex"
    else:
        return
    raise InputError(
        f'solver.penalty "{options.penalty}" is not a norm, since {flaw}, so no answer could be proved. For an elastic '
        'net, keep "l1" and add rows to the data: zeros in Y, and a multiple of the identity in R'
    )
