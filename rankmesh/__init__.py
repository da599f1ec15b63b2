"""In-network recovery of low-rank and sparse matrices.

The names are imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from agents.algorithms.base import SKIP, Algorithm
    from agents.algorithms.parameters import Parameter
    from agents.messages import Message
    from agents.model.penalties import Penalty, register_penalty
    from agents.model.problem import Iterate
    from agents.saving import saved
    from agents.schedules.method_adapter import Letter, Method
    from agents.schedules.registry import register_method
    from agents.types import Array
    from rankmesh.api import resume, run, run_async, solve, solve_async, write_report
    from rankmesh.comparing.api import Comparison, compare
    from rankmesh.loading import load_run
    from rankmesh.result import Result
    from rankmesh.watching.api import Incident, resume_watch, watch
    from scenarios.errors import InputError, StorageError

_HOMES = {
    "agents.model.penalties": ("Penalty", "register_penalty"),
    "agents.algorithms.base": ("SKIP", "Algorithm"),
    "agents.algorithms.parameters": ("Parameter",),
    "agents.messages": ("Message",),
    "agents.model.problem": ("Iterate",),
    "agents.saving": ("saved",),
    "agents.schedules.method_adapter": ("Letter", "Method"),
    "agents.schedules.registry": ("register_method",),
    "agents.types": ("Array",),
    "rankmesh.api": ("resume", "run", "run_async", "solve", "solve_async", "write_report"),
    "rankmesh.comparing.api": ("Comparison", "compare"),
    "rankmesh.loading": ("load_run",),
    "rankmesh.result": ("Result",),
    "rankmesh.watching.api": ("Incident", "resume_watch", "watch"),
    "scenarios.errors": ("InputError", "StorageError"),
}

__all__ = [
    "SKIP",
    "Algorithm",
    "Array",
    "Comparison",
    "Incident",
    "InputError",
    "Iterate",
    "Letter",
    "Message",
    "Method",
    "Parameter",
    "Penalty",
    "Result",
    "StorageError",
    "compare",
    "load_run",
    "register_method",
    "register_penalty",
    "resume",
    "resume_watch",
    "run",
    "run_async",
    "saved",
    "solve",
    "solve_async",
    "watch",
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
