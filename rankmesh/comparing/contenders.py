"""The entries of `--methods`: each a method with settings of its own, as in `ours=edge+quantize+bits=8`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import get_args

from agents.schedules.registry import METHODS, schedule_of
from rankmesh.report.words import shortened
from scenarios.dataset import Dataset
from scenarios.errors import InputError
from scenarios.run import plugins
from scenarios.run.plan import Plan, shape_of
from scenarios.schema import Scenario, Solver, with_overrides
from scenarios.schema.validation import without_secrets
from scenarios.store.outline import Outline

Methods = str | Sequence[str] | Mapping[str, str]

_COMPRESSIONS = get_args(Solver.model_fields["compression"].annotation)
_OWN = ("solver.", "faults.", "output.", "transport.step_ms", "transport.max_message_bytes")
_SHARED = (
    *("solver.lambda_nuclear", "solver.lambda_l1", "solver.penalty", "solver.group_share", "solver.nonnegative"),
    *("solver.select", "solver.folds", "solver.tolerance", "faults.speed"),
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
    contenders: dict[str, Contender] = {}
    for name, entry in entries:
        one = _parse(name, entry.strip())
        if any(one.name == other.name for other in contenders.values()):
            raise InputError(f"--methods has {one.name!r} twice. Remove or rename one")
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


def _parse(name: str, entry: str) -> Contender:
    head, *parts = _split(entry, "+")
    label, _, method = (piece.strip() for piece in head.rpartition("="))
    typed = without_secrets(entry)
    _require_method(method, typed)
    settings = [_setting(part, typed) for part in parts]
    keys = [setting.partition("=")[0] for setting in settings]
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(f"--methods {typed!r} sets {key} twice. Keep one")
    return Contender(name or label or typed, method, tuple(settings))


def _require_method(method: str, entry: str) -> None:
    if method == "auto":
        raise InputError('--methods needs the name of each method, and "auto" is none. Write tree or edge')
    try:
        plugins.require("l1", method)
    except InputError as error:
        near = get_close_matches(method, METHODS, 1)
        advice = f". Did you mean {near[0]}?" if near else ""
        raise InputError(f"--methods {entry!r}: {str(error).replace('auto, ', '', 1)}{advice}") from None


def _setting(part: str, entry: str) -> str:
    if part in _COMPRESSIONS:
        return f"solver.compression={part}"
    key, equals, value = (piece.strip() for piece in part.partition("="))
    if not key or not equals:
        raise InputError(
            f"--methods {entry!r}: after a + comes KEY=VALUE, as in dgd+step=0.5, or a compression: "
            f"{', '.join(_COMPRESSIONS)}"
        )
    key = key if "." in key or key in Scenario.model_fields else f"solver.{key}"
    if key == "solver.method":
        raise InputError(f"--methods {entry!r} names two methods. Put a comma between them")
    if key in _SHARED or not key.startswith(_OWN):
        raise InputError(
            f"--methods {entry!r} sets {key}, but all methods must solve one problem, on one graph, to one "
            "tolerance. Set it for all with --set, or vary it with `rankmesh sweep`"
        )
    return f"{key}={value}"


def check_contenders(contenders: Sequence[Contender], shared: Scenario, dataset: Dataset) -> list[Scenario]:
    """Refuse now whatever a run would refuse at its start. Returns each one's scenario."""
    scenarios: list[Scenario] = []
    shape = shape_of(Outline.of(dataset))
    for one in contenders:
        try:
            scenario = one.scenario(shared)
            Plan.of(scenario, dataset.network, shape, dataset)
            _refuse_idle_settings(one, scenario)
        except InputError as error:
            raise InputError(f"--methods {shortened(one.name, 80)!r}: {error}") from None
        for other, earlier in zip(contenders, scenarios, strict=False):
            if earlier.model_dump() == scenario.model_dump():
                raise InputError(f"--methods {other.name!r} and {one.name!r} have the same settings. Remove one")
        scenarios.append(scenario)
    return scenarios


def _refuse_idle_settings(one: Contender, scenario: Scenario) -> None:
    """The legend would claim a difference that the run does not have. A plug-in may read any setting."""
    if METHODS[one.method].__module__.startswith("agents."):
        keys = {setting.partition("=")[0] for setting in one.settings}
        for warning in scenario.unused_settings():
            if warning.split()[0] in keys:
                raise InputError(warning)
