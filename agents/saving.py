"""Turns an agent's state into plain containers and arrays, and back, exactly.

Only dataclasses marked `@saved` can be rebuilt, and only their `init` fields are kept, so loading runs no code from the
file and a cache may live in any other attribute.
"""

import dataclasses
import hashlib
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
_CLASSES: dict[str, type] = {}


def _name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def saved(cls: type[T]) -> type[T]:
    _CLASSES[_name(cls)] = cls
    return cls


def layout_digest() -> str:
    """Changes whenever a saved class gains or loses a field: exact state is only loaded under the same digest."""
    ours = sorted(name for name in _CLASSES if name.startswith("agents."))
    layout = [(name, [field.name for field in dataclasses.fields(_CLASSES[name])]) for name in ours]
    return hashlib.sha256(repr(layout).encode()).hexdigest()[:16]


def save(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        # BLAS rounds differently for the two memory orders, so the order is part of the state.
        return ["fortran", value.T] if value.flags.f_contiguous and not value.flags.c_contiguous else value
    if dataclasses.is_dataclass(value):
        if _name(type(value)) not in _CLASSES:
            raise TypeError(f"{_name(type(value))} is part of an agent's state, so it must be marked @saved")
        fields = {field.name: save(getattr(value, field.name)) for field in dataclasses.fields(value) if field.init}
        return ["object", _name(type(value)), fields]
    if isinstance(value, dict):
        return ["dict", [[save(key), save(item)] for key, item in value.items()]]
    if isinstance(value, list | tuple):
        return ["list" if isinstance(value, list) else "tuple", [save(item) for item in value]]
    if isinstance(value, set):
        return ["set", sorted(value)]
    return value.item() if isinstance(value, np.generic) else value


def load(value: Any) -> Any:
    match value:
        case np.ndarray():
            return value.copy()
        case ["fortran", array]:
            return array.copy().T
        case ["object", name, fields]:
            return _CLASSES[name](**{key: load(item) for key, item in fields.items()})
        case ["dict", pairs]:
            return {load(key): load(item) for key, item in pairs}
        case ["list", items]:
            return [load(item) for item in items]
        case ["tuple", items]:
            return tuple(load(item) for item in items)
        case ["set", items]:
            return set(items)
    return value
