"""The libraries of the `formats` extra, which are large and which few inputs need."""

import importlib
from typing import Any

from readers.errors import InputError


def extra_module(module: str, what: str, otherwise: str) -> Any:
    """`what` says which file needs it, and `otherwise` how to do without."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{what}, which needs {module.partition('.')[0]}; "
            f"install it with `pip install 'rankmesh[formats]'`, or {otherwise}"
        ) from None
