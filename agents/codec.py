"""The border: from a message to plain values and arrays, and back, with every field checked against its type.

A message becomes the list of its kind's number and its fields, in order. Arrays are set aside in a second list, so that
the transport can copy their bytes without searching for them. Past `decode`, no code needs to check a type.

Each kind gets its own writer and reader, compiled on first use as `dataclasses` compiles a constructor. A loop over the
fields would cost more than the rest of a small message does.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NoReturn, TypeVar, Union, get_args, get_origin

import numpy as np
from numpy.typing import NDArray

from agents.messages import KINDS, Message, field_types
from agents.types import Array, Bits, Indices, Mask

M = TypeVar("M", bound=Message)
Arrays = list[NDArray[Any]]
_SCALARS: dict[object, Callable[[Any], object]] = {int: operator.index, float: float, bool: bool, str: str}
_DTYPE_KINDS: dict[object, str] = {Array: "f", Indices: "iu", Bits: "u", Mask: "b"}
_WRITERS: dict[type, Callable[[Any, Arrays], list[object]]] = {}
_READERS: dict[type, Callable[[Any, Iterator[NDArray[Any]]], Message]] = {}


class MalformedError(ValueError):
    """The values are not those of a message of the expected kind."""


def encode(message: Message) -> tuple[list[object], Arrays]:
    arrays: Arrays = []
    return _write(message, arrays), arrays


def decode(kind: type[M], values: object, arrays: Sequence[NDArray[Any]]) -> M:
    remaining = iter(arrays)
    try:
        message = _read(kind, values, remaining)
    except (LookupError, TypeError, ValueError, StopIteration, RecursionError) as error:
        raise MalformedError(f"not a {kind.__name__}") from error
    if next(remaining, None) is not None:
        raise MalformedError("more arrays than fields for them")
    return message


def _write(message: Message, arrays: Arrays) -> list[object]:
    kind = type(message)
    if kind not in _WRITERS:
        _compile(kind)
    return _WRITERS[kind](message, arrays)


def _read(expected: type[M], values: Any, arrays: Iterator[NDArray[Any]]) -> M:
    kind = KINDS[values[0]]
    if kind not in _READERS:
        _compile(kind)
    message = _READERS[kind](values, arrays)
    return message if isinstance(message, expected) else _refuse(message)


def _write_array(value: object, dtype_kinds: str, arrays: Arrays) -> bool:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in dtype_kinds:
        _refuse(getattr(value, "dtype", value))
    arrays.append(value)
    return True


def _read_array(marker: object, dtype_kinds: str, arrays: Iterator[NDArray[Any]]) -> NDArray[Any]:
    array = next(arrays)
    return array if marker is True and array.dtype.kind in dtype_kinds else _refuse(array)


def _refuse(value: object) -> NoReturn:
    raise TypeError(f"a {type(value).__name__} does not fit the declared type of a message's field")


def _compile(kind: type) -> None:
    if not issubclass(kind, Message):
        raise TypeError(f"a {kind.__name__} cannot be sent. Declare a subclass of Message")
    scope: dict[str, Any] = {**globals(), "kind": kind}
    writes, reads, hints = [str(kind.kind_number)], [], field_types(kind)
    for number, (name, hint) in enumerate(hints.items(), 1):
        writes.append(_expressions(hint, f"message.{name}", scope)[0])
        reads.append(f"    fields[{name!r}] = {_expressions(hint, f'values[{number}]', scope)[1]}")
    # The reader fills the fields in directly, since a frozen dataclass's own constructor is slow.
    source = [
        f"def write(message, arrays): return [{', '.join(writes)}]",
        "def read(values, arrays):",
        f"    if len(values) != {len(writes)}: _refuse(values)",
        "    message = object.__new__(kind)",
        "    fields = message.__dict__",
        *reads,
        "    return message",
    ]
    exec(compile("\n".join(source), f"<agents/codec for {kind.__name__}>", "exec"), scope)
    _WRITERS[kind], _READERS[kind] = scope["write"], scope["read"]


def _expressions(hint: Any, value: str, scope: dict[str, Any]) -> tuple[str, str]:
    """Source code that writes `value`, and source code that reads it. What they refer to is added to `scope`."""
    origin, arguments, name = get_origin(hint), get_args(hint), f"hint_{len(scope)}"
    scope[name] = hint
    if origin is Annotated:
        return _expressions(arguments[0], value, scope)
    if hint in _SCALARS:
        exact = f"{value} if type({value}) is {name} else"
        return f"({exact} _SCALARS[{name}]({value}))", f"({exact} _refuse({value}))"
    if hint in _DTYPE_KINDS or np.ndarray in (hint, origin) or origin is NDArray:
        kinds = repr(_DTYPE_KINDS.get(hint, "fiub"))
        return (
            f"_write_array({value}, {kinds}, arrays)",
            f"_read_array({value}, {kinds}, arrays)",
        )
    if isinstance(hint, type) and issubclass(hint, Message):
        return f"_write({value}, arrays)", f"_read({name}, {value}, arrays)"
    if origin is Literal:
        return value, f"({value} if {value} in {name}.__args__ else _refuse({value}))"
    if origin in (Union, UnionType) and len(arguments) == 2 and NoneType in arguments:
        write, read = _expressions(arguments[arguments[0] is NoneType], value, scope)
        return f"(None if {value} is None else {write})", f"(None if {value} is None else {read})"
    if origin is tuple and arguments[1:] == (...,):
        write, read = _expressions(arguments[0], item := f"item_{len(scope)}", scope)
        items = f"(tuple([{read} for {item} in {value}]) if {value} else ())"
        return (
            f"[{write} for {item} in {value}]",
            f"({items} if type({value}) is list else _refuse({value}))",
        )
    if hint is object:
        return value, value
    raise TypeError(f"a message cannot have a field of type {hint}. {Message.__doc__}")
