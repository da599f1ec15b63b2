"""Turns an agent's state into plain containers and arrays, and back, exactly.

Only classes marked `@saved` can be rebuilt, so loading runs no code from the file. A dataclass is saved as its `init`
fields, and any other object as its attributes. A `cached_property` is left out, to be computed again.
"""

import dataclasses
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
_CLASSES: dict[str, type] = {}


def full_name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def saved(cls: type[T]) -> type[T]:
    _CLASSES[full_name(cls)] = cls
    return cls


def _attributes(value: Any) -> dict[str, object]:
    cls = type(value)
    if full_name(cls) not in _CLASSES:
        raise TypeError(f"{full_name(cls)} is part of an agent's state, so it must be marked @saved")
    if dataclasses.is_dataclass(cls):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(cls) if field.init}
    return {name: item for name, item in vars(value).items() if type(getattr(cls, name, None)) is not cached_property}


def save(state: object, given: object = None) -> object:
    """`given` is an object that the state refers to, but that is not saved: `load` is handed it again."""
    numbers = {id(given): 0}

    def plain(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, int | float | str | bytes):
            return value
        # Two references to one object must still be that after loading, or a change through one would miss the other.
        if id(value) in numbers:
            return ["same", numbers[id(value)]]
        content: list[object]
        if isinstance(value, np.ndarray):
            # BLAS rounds differently for the two memory orders, so the order is part of the state.
            content = ["fortran", value.T] if np.isfortran(value) else ["array", value]
        elif isinstance(value, dict):
            content = ["dict", [[plain(key), plain(item)] for key, item in value.items()]]
        elif isinstance(value, list | tuple | set):
            kind = next(kind for kind in (list, tuple, set) if isinstance(value, kind))
            content = [kind.__name__, [plain(item) for item in value]]
        else:
            content = ["object", full_name(type(value)), {name: plain(v) for name, v in _attributes(value).items()}]
        numbers[id(value)] = len(numbers)
        return content

    return plain(state)


def load(content: object, given: object = None) -> Any:
    loaded = [given]

    def rebuilt(item: object) -> Any:
        match item:
            case ["same", int(number)]:
                return loaded[number]
            case ["array" | "fortran" as order, np.ndarray() as array]:
                loaded.append(array.copy() if order == "array" else array.copy().T)
            case ["dict", list(pairs)]:
                loaded.append({rebuilt(key): rebuilt(value) for key, value in pairs})
            case ["list" | "tuple" | "set" as kind, list(values)]:
                loaded.append({"list": list, "tuple": tuple, "set": set}[kind](map(rebuilt, values)))
            case ["object", str(name), dict(attributes)]:
                loaded.append(_instance(_CLASSES[name], {key: rebuilt(value) for key, value in attributes.items()}))
            case _:
                return item
        return loaded[-1]

    return rebuilt(content)


def _instance(cls: type, attributes: dict[str, object]) -> object:
    if dataclasses.is_dataclass(cls):
        return cls(**attributes)
    instance: object = object.__new__(cls)
    vars(instance).update(attributes)
    return instance
