"""Penalties and methods from other packages, found by their entry points."""

from importlib.metadata import entry_points

from agents.model.penalties import PENALTIES, register_penalty
from agents.schedules.registry import BASELINES, METHODS, register_method
from scenarios.errors import InputError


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
