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


class MalformedError(ValueError):
    """The values are not those of a message of the expected kind."""


class _Writers(dict[type, Callable[[Any, Arrays], list[object]]]):
    def __missing__(self, kind: type) -> Any:
        if not issubclass(kind, Message):
            raise TypeError(f"a {kind.__name__} cannot be sent. Declare a subclass of Message")
        return self.setdefault(kind, _compile(kind)["write"])


class _Readers(dict[type, Callable[[Any, Iterator[NDArray[Any]]], Any]]):
    def __missing__(self, kind: type[Message]) -> Any:
        return self.setdefault(kind, _compile(kind)["read"])


_WRITERS, _READERS = _Writers(), _Readers()


def encode(message: Message) -> tuple[list[object], Arrays]:
    arrays: Arrays = []
    return _WRITERS[type(message)](message, arrays), arrays


def decode(kind: type[M], values: object, arrays: Sequence[NDArray[Any]]) -> M:
    remaining = iter(arrays)
    try:
        message: M = _READERS[kind](values, remaining)
    except (LookupError, TypeError, ValueError, StopIteration, RecursionError) as error:
        raise MalformedError(f"not a {kind.__name__}") from error
    if next(remaining, None) is not None:
        raise MalformedError("more arrays than fields for them")
    return message


def _refuse(value: object) -> NoReturn:
    raise TypeError(f"a {type(value).__name__} does not fit the declared type of a message's field")


def _compile(kind: type[Message]) -> dict[str, Any]:
    scope: dict[str, Any] = {**globals(), "KINDS": KINDS, "kind": kind, "new": object.__new__, "ndarray": np.ndarray}
    hints = field_types(kind)
    code = [_expressions(hint, f"field_{name}", scope) for name, hint in hints.items()]
    # The reader fills the fields in directly, since that is quicker than a call of the constructor.
    source = [
        "def write(message, arrays):",
        *(f"    field_{name} = message.{name}" for name in hints),
        f"    return [{kind.kind_number}, {', '.join(write for write, _ in code)}]",
        "def read(values, arrays):",
        f"    number, {''.join(f'field_{name}, ' for name in hints)} = values",
        f"    message = new(kind) if number == {kind.kind_number} else _refuse(values)",
        "    fields = message.__dict__",
        *(f"    fields[{name!r}] = {read}" for name, (_, read) in zip(hints, code, strict=True)),
        "    return message",
    ]
    exec(compile("\n".join(source), f"<agents/codec for {kind.__name__}>", "exec"), scope)
    return scope


def _expressions(hint: Any, value: str, scope: dict[str, Any]) -> tuple[str, str]:
    """Source code that writes `value`, and source code that reads it. What they refer to is added to `scope`."""
    origin, arguments, name = get_origin(hint), get_args(hint), f"hint_{len(scope)}"
    scope[name], otherwise = hint, f"else _refuse({value})"
    if origin is Annotated:
        return _expressions(arguments[0], value, scope)
    if hint in _SCALARS:
        exact = f"{value} if type({value}) is {name}"
        return f"({exact} else _SCALARS[{name}]({value}))", f"({exact} {otherwise})"
    if hint in _DTYPE_KINDS or np.ndarray in (hint, origin) or origin is NDArray:
        fits = f".dtype.kind in {_DTYPE_KINDS.get(hint, 'fiub')!r}"
        write = f"((arrays.append({value}) or True) if isinstance({value}, ndarray) and {value}{fits} {otherwise})"
        return write, f"(array if {value} is True and (array := next(arrays)){fits} {otherwise})"
    if isinstance(hint, type) and issubclass(hint, Message):
        kind = f"KINDS[{value}[0]]" if hint is Message else name
        return f"_WRITERS[type({value})]({value}, arrays)", f"_READERS[{kind}]({value}, arrays)"
    if origin is Literal:
        return value, f"({value} if {value} in {name}.__args__ {otherwise})"
    if origin in (Union, UnionType) and len(arguments) == 2 and NoneType in arguments:
        write, read = _expressions(arguments[arguments[0] is NoneType], value, scope)
        return f"(None if {value} is None else {write})", f"(None if {value} is None else {read})"
    if origin is tuple and arguments[1:] == (...,):
        write, read = _expressions(arguments[0], item := f"item_{len(scope)}", scope)
        items = f"(tuple([{read} for {item} in {value}]) if {value} else ())"
        return (
            f"([{write} for {item} in {value}] if {value} else [])",
            f"({items} if type({value}) is list {otherwise})",
        )
    if hint is object:
        return value, value
    raise TypeError(f"a message cannot have a field of type {hint}. {Message.__doc__}")
