"""Turns an agent's state into plain containers and arrays, and back, exactly.

Loading runs no code from the file: it rebuilds only the types named here, named tuples, and classes marked `@saved`.
A dataclass is saved as its `init` fields, and any other object as its attributes. A `cached_property` is left out, to
be computed again.
"""

import dataclasses
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from enum import Enum
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np

from agents.definitions import define, find, full_name, is_defined, locate, method_of

T = TypeVar("T")
_SCALARS = frozenset({type(None), bool, int, float, str, bytes})
_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_MAPPINGS = {kind.__name__: kind for kind in (dict, OrderedDict, Counter)}
_FACTORIES: dict[str, Any] = {kind.__name__: kind for kind in (bool, int, float, str, list, tuple, set, dict)}
"""What a `defaultdict` may make its missing values with."""
_BIT_GENERATORS = {name: getattr(np.random, name) for name in ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")}
_FILE_DTYPES = frozenset(map(np.dtype, ("f8", "f4", "i8", "i4", "i2", "i1", "u1", "?")))
"""The arrays that a file holds as they are. Others go as their bytes."""


class UnsavableError(TypeError):
    """`path` leads from the state's outermost object to the part that cannot be saved."""

    def __init__(self, what: str) -> None:
        super().__init__(what)
        self.what, self.path = what, ""

    def __str__(self) -> str:
        return (
            f"{self.path} is {self.what}, which a checkpoint cannot hold. Compute it in a functools.cached_property, "
            "keep it as plain values and arrays, or mark its class @rankmesh.saved"
        )


def saved(cls: type[T]) -> type[T]:
    define(cls)
    return cls


def save(state: object, given: object = None) -> object:
    """`given` is the agent's `Local`. The state refers to it, but it is not saved: `load` is handed it again."""
    method = method_of(given)
    try:
        return [method and full_name(method), _Saver(given, method).plain(state)]
    except UnsavableError as error:
        error.path = type(state).__name__ + error.path
        raise error.with_traceback(None) from None


def load(content: Any, given: object = None) -> Any:
    (name, state), method = content, method_of(given)
    if name != (registered := method and full_name(method)):
        raise ValueError(f"the checkpoint is of {name}, but its method is now {registered}. Register the same class")
    return _Loader(given, method).rebuilt(state)


class _Saver:
    def __init__(self, given: object, method: type | None) -> None:
        self.method, self.open = method, set[int]()
        self.numbers = {id(given): (0, given)}
        """Each object is kept beside its number, or a short-lived one would hand its id on to another."""

    def plain(self, value: object, step: str = "") -> object:
        """`step` leads to the value from its container."""
        if type(value) in _SCALARS:
            return value
        # Two references to one object must still be that after loading, or a change through one would miss the other.
        if id(value) in self.numbers:
            return ["same", self.numbers[id(value)][0]]
        try:
            if id(value) in self.open:
                raise UnsavableError("a reference back to an object that holds it")
            self.open.add(id(value))
            content = self._content(value, type(value))
        except UnsavableError as error:
            error.path = step + error.path
            raise
        self.numbers[id(value)] = len(self.numbers), value
        return content

    def _content(self, value: Any, kind: type) -> list[object]:
        if _is_object(kind):
            attributes = {
                name: item if type(item) in _SCALARS else self.plain(item, f".{name}")
                for name, item in _attributes(value).items()
            }
            return ["object", full_name(kind), locate(kind, self.method), attributes]
        if kind is np.ndarray or isinstance(value, np.generic):
            return self._numbers(value)
        if kind in _COLLECTIONS.values():
            return [kind.__name__, self._items(value)]
        if kind in _MAPPINGS.values():
            return [kind.__name__, self._pairs(value)]
        if kind is defaultdict and value.default_factory in _FACTORIES.values():
            return ["defaultdict", value.default_factory.__name__, self._pairs(value)]
        if kind is deque:
            return ["deque", value.maxlen, self._items(value)]
        if kind is complex:
            return ["complex", value.real, value.imag]
        if kind is np.random.Generator and type(bits := value.bit_generator) in _BIT_GENERATORS.values():
            return ["generator", self.plain(getattr(bits.seed_seq, "state", {})), self.plain(bits.state)]
        if _is_record(kind) and (is_defined(kind) or _imported(kind.__module__, kind.__qualname__) is kind):
            fields = value.name if isinstance(value, Enum) else self._items(value)
            if is_defined(kind):
                return ["record", None, full_name(kind), locate(kind, self.method), fields]
            return ["record", kind.__module__, kind.__qualname__, None, fields]
        if getattr(self.method, "saves_base_types", False):
            for base in _FACTORIES.values():
                if issubclass(kind, base):
                    return ["base", self.plain(base(value))]
        if kind is defaultdict:
            raise UnsavableError(f"a defaultdict whose factory is none of {', '.join(_FACTORIES)}")
        raise UnsavableError(f"of type {full_name(kind)}")

    def _numbers(self, value: Any) -> list[object]:
        if value.dtype.hasobject or value.dtype.names:
            raise UnsavableError(f"an array of {value.dtype}")
        # BLAS rounds differently for the two memory orders, so the order is part of the state.
        form = "scalar" if isinstance(value, np.generic) else "fortran" if np.isfortran(value) else "array"
        array = value.T if form == "fortran" else np.asarray(value)
        return [form, array if array.dtype in _FILE_DTYPES else [array.dtype.str, list(array.shape), array.tobytes()]]

    def _items(self, values: Any) -> list[object]:
        return [item if type(item) in _SCALARS else self.plain(item, f"[{place}]") for place, item in enumerate(values)]

    def _pairs(self, mapping: Any) -> list[object]:
        return [[self.plain(key, " (a key)"), self.plain(item, f"[{key!r}]")] for key, item in mapping.items()]


class _Loader:
    def __init__(self, given: object, method: type | None) -> None:
        self.method, self.loaded = method, [given]

    def rebuilt(self, item: object) -> Any:
        if not isinstance(item, list):
            return item
        if item[0] == "same":
            return self.loaded[item[1]]
        value = self._value(item)
        self.loaded.append(value)
        return value

    def _value(self, content: list[Any]) -> object:
        match content:
            case ["array" | "fortran" | "scalar" as form, stored]:
                array = np.frombuffer(stored[2], stored[0]).reshape(stored[1]) if isinstance(stored, list) else stored
                return array[()] if form == "scalar" else array.copy().T if form == "fortran" else array.copy()
            case [name, items] if name in _COLLECTIONS:
                return _COLLECTIONS[name](map(self.rebuilt, items))
            case [name, pairs] if name in _MAPPINGS:
                return _MAPPINGS[name](self._mapping(pairs))
            case ["defaultdict", factory, pairs]:
                return defaultdict(_FACTORIES[factory], self._mapping(pairs))
            case ["deque", most, items]:
                return deque(map(self.rebuilt, items), most)
            case ["complex", real, imaginary]:
                return complex(real, imaginary)
            case ["generator", seed, state]:
                seed, state = self.rebuilt(seed), self.rebuilt(state)
                bits = _BIT_GENERATORS[state["bit_generator"]](np.random.SeedSequence(**seed))
                bits.state = state
                return np.random.Generator(bits)
            case ["record", module, name, place, fields]:
                kind = _imported(module, name) if module else find(name, place, self.method)
                if not _is_record(kind):
                    raise ValueError(f"the checkpoint holds a {module}.{name}. Define that class before resuming")
                return kind[fields] if issubclass(kind, Enum) else tuple.__new__(kind, map(self.rebuilt, fields))
            case ["object", name, place, attributes]:
                attributes = {key: self.rebuilt(value) for key, value in attributes.items()}
                return _instance(find(name, place, self.method), attributes)
            case ["base", value]:
                return self.rebuilt(value)
        raise ValueError(f"the checkpoint holds an unknown kind of value, {content[0]!r}")

    def _mapping(self, pairs: list[Any]) -> dict[object, object]:
        return {self.rebuilt(key): self.rebuilt(value) for key, value in pairs}


def _is_object(kind: type) -> bool:
    return is_defined(kind) and not issubclass(kind, (dict, list, tuple, set, Enum, np.generic))


def _is_record(kind: object) -> bool:
    """A named tuple or an enumeration. Neither runs code of its own when it is rebuilt, so neither needs a mark."""
    return isinstance(kind, type) and (issubclass(kind, Enum) or (issubclass(kind, tuple) and hasattr(kind, "_fields")))


def _imported(module: str, name: str) -> Any:
    found: object = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    return found


def _attributes(value: Any) -> dict[str, object]:
    cls = type(value)
    if dataclasses.is_dataclass(cls):
        return {name: getattr(value, name) for name in _init_fields(cls)}
    return {name: item for name, item in vars(value).items() if type(getattr(cls, name, None)) is not cached_property}


@cache
def _init_fields(cls: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(cls) if field.init]


def _instance(cls: type, attributes: dict[str, object]) -> object:
    if dataclasses.is_dataclass(cls):
        return cls(**attributes)
    instance: object = object.__new__(cls)
    vars(instance).update(attributes)
    return instance
