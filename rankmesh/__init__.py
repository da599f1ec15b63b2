"""In-network recovery of low-rank and sparse matrices.

The names are imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rankmesh.api import resume, run, run_async, solve, solve_async, write_report
    from rankmesh.comparing.api import Comparison, compare
    from rankmesh.errors import InputError, StorageError
    from rankmesh.extending import (
        SKIP,
        Algorithm,
        Array,
        Iterate,
        Letter,
        Message,
        Method,
        Parameter,
        Penalty,
        register_method,
        register_penalty,
        saved,
    )
    from rankmesh.loading import load_run
    from rankmesh.result import Result
    from rankmesh.watching.api import Incident, resume_watch, watch

_HOMES = {
    "rankmesh.api": ("resume", "run", "run_async", "solve", "solve_async", "write_report"),
    "rankmesh.comparing.api": ("Comparison", "compare"),
    "rankmesh.errors": ("InputError", "StorageError"),
    "rankmesh.extending": (
        "SKIP",
        "Algorithm",
        "Array",
        "Iterate",
        "Letter",
        "Message",
        "Method",
        "Parameter",
        "Penalty",
        "register_method",
        "register_penalty",
        "saved",
    ),
    "rankmesh.loading": ("load_run",),
    "rankmesh.result": ("Result",),
    "rankmesh.watching.api": ("Incident", "resume_watch", "watch"),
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
