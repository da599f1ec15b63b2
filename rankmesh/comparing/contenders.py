"""The entries of `--methods`: each a method with settings of its own, as in `ours=edge+quantize+bits=8`.

A list of values, as in `proxskip+p=[0.1,0.2]`, makes an entry a grid, with a contender for each point.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from math import prod
from typing import get_args

from agents.algorithms.parameters import parameters_of
from agents.definitions import is_built_in
from agents.schedules.registry import METHODS, schedule_of
from rankmesh.report.words import shortened
from scenarios.dataset import Dataset
from scenarios.errors import InputError
from scenarios.runtime import plugins
from scenarios.runtime.plan import Plan, shape_of
from scenarios.schema import Scenario, Solver, with_overrides
from scenarios.schema.keys import all_keys
from scenarios.schema.validation import unknown_key, without_secrets
from scenarios.store.outline import Outline

Methods = str | Sequence[str] | Mapping[str, str]

MOST_POINTS = 1000
_COMPRESSIONS = get_args(Solver.model_fields["compression"].annotation)
_OWN = ("solver.", "faults.", "output.", "transport.step_ms", "transport.max_message_bytes")
_SHARED = (
    *("solver.lambda_nuclear", "solver.lambda_l1", "solver.penalty", "solver.group_share", "solver.nonnegative"),
    *("solver.select", "solver.folds", "solver.tolerance", "solver.judge", "faults.speed"),
)
"""In the sections of `_OWN`, the keys that define the problem, the graph or the goal."""


@dataclass(frozen=True)
class Contender:
    name: str
    """In tables and legends."""
    method: str
    settings: tuple[str, ...]
    """Its own, each KEY=VALUE."""
    folder: str = ""
    """Safe as a file name, and no other contender's."""
    grid: str = ""
    """The name of the entry that it is a point of, if that is a grid."""

    def scenario(self, shared: Scenario) -> Scenario:
        """Where the user has not said, it runs with no messages but its own."""
        defaults: dict[str, object] = {"solver.method": self.method}
        if schedule_of(self.method) == "sweeps":
            defaults["solver.supervision"] = "network"
            if "trace_every" not in shared.output.model_fields_set:
                defaults["output.trace_every"] = 1  # It may need fewer sweeps in all than lie between two samples.
        elif "supervision" not in shared.solver.model_fields_set:
            defaults["solver.supervision"] = "observer"
        return with_overrides(with_overrides(shared, defaults), self.settings)


def parse_contenders(methods: Methods) -> list[Contender]:
    if isinstance(methods, Mapping):
        entries = [(str(name), entry) for name, entry in methods.items()]
    else:
        entries = [("", entry) for entry in (_split(methods, ",") if isinstance(methods, str) else methods)]
    if not entries or not all(isinstance(entry, str) and entry.strip() for _, entry in entries):
        raise InputError("--methods takes one or more names with commas between, as in tree,edge,edge+quantize")
    parsed = [list(_parse(name, entry.strip())) for name, entry in entries]
    points = [one for entry in parsed for one in entry]
    # Entries of one name would be taken for one grid, and all but the best of them left out of the table.
    names = Counter([*(one.name for one in points), *(first.grid for first, *_ in parsed if first.grid)])
    for name, count in names.items():
        if count > 1:
            raise InputError(f"--methods has {name!r} twice. Remove or rename one")
    contenders: dict[str, Contender] = {}
    for one in points:
        stem = re.sub(r"[^a-z0-9.]+", "-", one.name.lower())[:60].strip("-.") or "method"
        folder = stem
        while folder in contenders:
            folder += f"-{len(contenders) + 1}"
        contenders[folder] = replace(one, folder=folder)
    return list(contenders.values())


def _split(text: str, separator: str) -> list[str]:
    """Not within a TOML string, list or table, nor at the sign of an exponent."""
    pieces, depth = [""], 0
    for token in re.findall(r""""[^"]*"|(?<![\w])'[^']*'|\d[eE]\+\d|.""", text, re.S):
        depth += (token in "[{") - (token in "]}")
        if token == separator and depth <= 0:
            pieces.append("")
        else:
            pieces[-1] += token
    return [piece.strip() for piece in pieces]


def _parse(name: str, entry: str) -> Iterator[Contender]:
    head, *parts = _split(entry, "+")
    label, _, method = (piece.strip() for piece in head.rpartition("="))
    typed = without_secrets(entry)
    _require_method(method, typed)
    settings = [_setting(part, method, typed) for part in parts]
    keys = [setting.partition("=")[0] for setting in settings]
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(f"--methods {typed!r} sets {key} twice. Keep one")
    axes = [_points(part, key, typed) for part, key in zip(parts, keys, strict=True)]
    if not any(axes):
        yield Contender(name or label or typed, method, tuple(settings))
        return
    if (size := prod(map(len, filter(None, axes)))) > MOST_POINTS:
        raise InputError(f"--methods {shortened(typed, 80)!r} has {size:,} points, and the limit is {MOST_POINTS:,}")
    for point in itertools.product(*(axis or [part] for axis, part in zip(axes, parts, strict=True))):
        shown = [part for part, axis in zip(point, axes, strict=True) if axis or not (name or label)]
        own = tuple(_setting(part, method, typed) for part in point)
        yield Contender(
            without_secrets("+".join([name or label or method, *shown])), method, own, grid=name or label or typed
        )


def _points(part: str, key: str, entry: str) -> list[str]:
    """The part once for each value of its list. There are none if it has no list, or if the key itself takes one."""
    typed, _, value = (piece.strip() for piece in part.partition("="))
    known = all_keys().get(key)
    if not (value.startswith("[") and value.endswith("]")) or (known and "array" in known.types):
        return []
    if not all(values := _split(value[1:-1], ",")):
        raise InputError(f"--methods {entry!r}: a grid takes values with commas between, as in {typed}=[0.1,0.5]")
    return [f"{typed}={one}" for one in values]


def _require_method(method: str, entry: str) -> None:
    if method == "auto":
        raise InputError('--methods needs the name of each method, and "auto" is none. Write tree or edge')
    try:
        plugins.require("l1", method)
    except InputError as error:
        near = get_close_matches(method, METHODS, 1)
        advice = f". Did you mean {near[0]}?" if near else ""
        raise InputError(f"--methods {entry!r}: {str(error).replace('auto, ', '', 1)}{advice}") from None


def _setting(part: str, method: str, entry: str) -> str:
    if part in _COMPRESSIONS:
        return f"solver.compression={part}"
    key, equals, value = (piece.strip() for piece in part.partition("="))
    if not key or not equals:
        raise InputError(
            f"--methods {entry!r}: after a + comes KEY=VALUE, as in dgd+step=0.5, or a compression: "
            f"{', '.join(_COMPRESSIONS)}"
        )
    if key in (own := parameters_of(METHODS[method])):
        key = f"params.{key}"
    if key.startswith("params.") or not ("." in key or key in Scenario.model_fields):
        key = f"solver.{key}"
    if own and all_keys().get(key) is None:
        raise InputError(f"--methods {entry!r}: {method} has the parameters {', '.join(own)}, and {unknown_key(key)}")
    if key == "solver.method":
        raise InputError(f"--methods {entry!r} names two methods. Put a comma between them")
    if key in _SHARED or not key.startswith(_OWN):
        raise InputError(
            f"--methods {entry!r} sets {key}, but all methods must solve one problem, on one graph, to one "
            "tolerance. Set it for all with --set, or vary it with `rankmesh sweep`"
        )
    return f"{key}={value}"


def check_contenders(contenders: Sequence[Contender], shared: Scenario, dataset: Dataset) -> list[Plan]:
    """Refuse now whatever a run would refuse at its start."""
    plans: list[Plan] = []
    shape = shape_of(Outline.of(dataset))
    for one in contenders:
        try:
            plan = Plan.of(one.scenario(shared), dataset.network, shape, dataset)
            _refuse_idle_settings(one, plan)
        except InputError as error:
            raise InputError(f"--methods {shortened(one.name, 80)!r}: {error}") from None
        for other, earlier in zip(contenders, plans, strict=False):
            if earlier.scenario.model_dump() == plan.scenario.model_dump():
                raise InputError(f"--methods {other.name!r} and {one.name!r} have the same settings. Remove one")
        plans.append(plan)
    return plans


def _refuse_idle_settings(one: Contender, plan: Plan) -> None:
    """The legend would claim a difference that the run does not have. A plug-in may read any setting."""
    keys = {setting.partition("=")[0] for setting in one.settings}
    is_ours = is_built_in(METHODS[one.method])
    for warning in (*plan.warnings, *plan.scenario.unused_settings() * is_ours):
        if warning.split()[0] in keys:
            raise InputError(warning)
