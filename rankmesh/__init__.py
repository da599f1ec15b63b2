"""In-network recovery of low-rank and sparse matrices.

The names are imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from agents.maths.penalties import Penalty, register_penalty
    from agents.methods import register_method
    from agents.methods.base import Method
    from agents.net.mesh import Letter
    from agents.node import Iterate
    from agents.saving import saved
    from rankmesh.api import resume, run, run_async, solve, solve_async, write_report
    from rankmesh.results.loading import load_run
    from rankmesh.results.result import Result
    from scenarios.errors import InputError, StorageError

_HOMES = {
    "agents.maths.penalties": ("Penalty", "register_penalty"),
    "agents.methods": ("Method", "register_method"),
    "agents.net.mesh": ("Letter",),
    "agents.node": ("Iterate",),
    "agents.saving": ("saved",),
    "rankmesh.api": ("resume", "run", "run_async", "solve", "solve_async", "write_report"),
    "rankmesh.results.loading": ("load_run",),
    "rankmesh.results.result": ("Result",),
    "scenarios.errors": ("InputError", "StorageError"),
}

__all__ = [
    "InputError",
    "Iterate",
    "Letter",
    "Method",
    "Penalty",
    "Result",
    "StorageError",
    "load_run",
    "register_method",
    "register_penalty",
    "resume",
    "run",
    "run_async",
    "saved",
    "solve",
    "solve_async",
    "write_report",
]

if not TYPE_CHECKING:  # A type checker would take every misspelt name for one of these.

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return import_module("importlib.metadata").version("rankmesh")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(home), name)
        raise AttributeError(f"module 'rankmesh' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
