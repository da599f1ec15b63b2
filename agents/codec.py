"""The border: from a message to plain values and arrays, and back, with every field checked against its type.

A message becomes the list of its kind's number and its fields, in order. Arrays are set aside in a second list, so that
the transport can copy their bytes without searching for them. Past `decode`, no code needs to check a type.

Each kind gets its own writer and reader, compiled on first use as `dataclasses` compiles a constructor. A loop over the
fields would cost more than the rest of a small message does.
"""

from collections.abc import Callable, Iterator, Sequence
from numbers import Real
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NoReturn, TypeVar, Union, get_args, get_origin

import numpy as np
from numpy.typing import NDArray

from agents.messages import KINDS, Message, Packet, field_types
from agents.types import Array, Bits, Indices, Mask

M = TypeVar("M", bound=Message)
Arrays = list[NDArray[Any]]
_CONVERTIBLE: dict[object, tuple[type, ...]] = {
    int: (int, np.integer),
    float: (Real,),
    bool: (int, np.integer, np.bool_),
    str: (str,),
}
_DTYPE_KINDS: dict[object, str] = {Array: "f", Indices: "iu", Bits: "u", Mask: "b"}
_MISREADINGS = (LookupError, TypeError, ValueError, StopIteration, RecursionError)
_DTYPE_WORDS = {"f": "floats", "iu": "integers", "u": "bytes", "b": "booleans", "fiub": "real numbers"}


class MalformedError(ValueError):
    """The values are not those of a message of the expected kind."""


class _Writers(dict[type, Callable[[Any, Arrays], list[object]]]):
    def __missing__(self, kind: type) -> Any:
        if not issubclass(kind, Message):
            raise TypeError(f"a {kind.__name__} cannot be sent. Declare a subclass of Message")
        _compile(kind)
        return self[kind]


class _Readers(dict[type, Callable[[Any, Iterator[NDArray[Any]]], Any]]):
    def __missing__(self, kind: type[Message]) -> Any:
        _compile(kind)
        return self[kind]


_WRITERS, _READERS = _Writers(), _Readers()


def encode(message: Message) -> tuple[list[object], Arrays]:
    arrays: Arrays = []
    return _WRITERS[type(message)](message, arrays), arrays


def decode(kind: type[M], values: object, arrays: Sequence[NDArray[Any]]) -> M:
    remaining = iter(arrays)
    try:
        message: M = _READERS[kind](values, remaining)
    except _MISREADINGS as error:
        raise MalformedError(f"not a {kind.__name__}") from error
    if next(remaining, None) is not None:
        raise MalformedError("more arrays than fields for them")
    return message


def encode_packet(packet: Packet) -> tuple[list[object], Arrays]:
    arrays: Arrays = []
    items, datagram = [], packet.datagram
    for item in packet.items:
        items.append(_WRITERS[type(item)](item, arrays))
    sent_once = None if datagram is None else _WRITERS[type(datagram)](datagram, arrays)
    headers = [*packet.headers.items()]
    return [packet.epoch, packet.incarnation, float(packet.stamp), packet.flags, headers, items, sent_once], arrays


def decode_packet(values: Any, arrays: Sequence[NDArray[Any]]) -> Packet:
    remaining, headers, messages = iter(arrays), {}, []
    try:
        (count, origin), incarnation, stamp, flags, listed, items, datagram = values
        fits = type(count) is type(origin) is type(incarnation) is type(flags) is int and type(stamp) is float
        for to, (acknowledged, echo, held, first) in listed:
            fits = fits and type(to) is type(acknowledged) is type(held) is type(first) is int and type(echo) is float
            headers[to] = acknowledged, echo, held, first
        for item in items:
            messages.append(_READERS[KINDS[item[0]]](item, remaining))
        if datagram is not None:
            datagram = _READERS[KINDS[datagram[0]]](datagram, remaining)
    except _MISREADINGS as error:
        raise MalformedError("not a packet") from error
    if not (fits and type(listed) is type(items) is list and next(remaining, None) is None):
        raise MalformedError("a packet has a field of the wrong type, or more arrays than fields for them")
    return Packet((count, origin), incarnation, stamp, flags, headers, messages, datagram)


def _refuse(value: object, field: str) -> NoReturn:
    found = f"an array of {value.dtype}" if isinstance(value, np.ndarray) else f"a value of type {type(value).__name__}"
    raise TypeError(f"{field}, so {found} does not fit")


def _converted(value: object, scalar: type, field: str) -> object:
    """Such as a numpy number, or an int where a float is declared."""
    number = value[()] if isinstance(value, np.ndarray) else value
    return scalar(number) if isinstance(number, _CONVERTIBLE[scalar]) else _refuse(value, field)


def _subclass(base: type[Message], number: int) -> type[Message]:
    return KINDS[number] if issubclass(KINDS[number], base) else _refuse(number, base.__name__)


def _compile(kind: type[Message]) -> None:
    scope: dict[str, Any] = {**globals(), "KINDS": KINDS, "kind": kind, "new": object.__new__, "ndarray": np.ndarray}
    hints = field_types(kind)
    code = [_expressions(hint, f"field_{name}", f"{kind.__name__}.{name}", scope) for name, hint in hints.items()]
    # The reader fills the fields in directly, since that is quicker than a call of the constructor.
    source = [
        "def write(message, arrays):",
        *(f"    field_{name} = message.{name}" for name in hints),
        f"    return [{kind.kind_number}, {', '.join(write for write, _ in code)}]",
        "def read(values, arrays):",
        f"    number, {''.join(f'field_{name}, ' for name in hints)} = values",
        f"    message = new(kind) if number == {kind.kind_number} else _refuse(values, '')",
        "    fields = message.__dict__",
        *(f"    fields[{name!r}] = {read}" for name, (_, read) in zip(hints, code, strict=True)),
        "    message.__post_init__()" * hasattr(kind, "__post_init__"),
        "    return message",
    ]
    exec(compile("\n".join(source), f"<agents/codec for {kind.__name__}>", "exec"), scope)
    _WRITERS[kind], _READERS[kind] = scope["write"], scope["read"]


def _expressions(hint: Any, value: str, field: str, scope: dict[str, Any]) -> tuple[str, str]:
    """Source code that writes `value`, and source code that reads it. What they refer to is added to `scope`."""
    origin, arguments, name = get_origin(hint), get_args(hint), f"hint_{len(scope)}"
    scope[name] = hint

    def otherwise(declared: str) -> str:
        return f"else _refuse({value}, {f'{field} takes {declared}'!r})"

    if origin is Annotated:
        return _expressions(arguments[0], value, field, scope)
    if hint in _CONVERTIBLE:
        exact, takes = f"{value} if type({value}) is {name}", f"{field} takes {hint.__name__}"
        return f"({exact} else _converted({value}, {name}, {takes!r}))", f"({exact} {otherwise(hint.__name__)})"
    if hint in _DTYPE_KINDS or np.ndarray in (hint, origin) or origin is NDArray:
        kinds = _DTYPE_KINDS.get(hint, "fiub")
        fits = f".dtype.kind in {kinds!r} {otherwise(f'an array of {_DTYPE_WORDS[kinds]}')}"
        write = f"((arrays.append({value}) or True) if isinstance({value}, ndarray) and {value}{fits})"
        return write, f"(array if {value} is True and (array := next(arrays)){fits})"
    if isinstance(hint, type) and issubclass(hint, Message):
        kind = f"KINDS[{value}[0]]"
        if hint is not Message:
            kind = f"{name} if {value}[0] == {hint.kind_number} else _subclass({name}, {value}[0])"
        write = f"_WRITERS[type({value})]({value}, arrays) if isinstance({value}, {name})"
        return f"({write} {otherwise(f'a {hint.__name__}')})", f"_READERS[{kind}]({value}, arrays)"
    if origin is Literal:
        checked = f"({value} if {value} in {name}.__args__ {otherwise(f'only one of {arguments}')})"
        return checked, checked
    if origin in (Union, UnionType) and len(arguments) == 2 and NoneType in arguments:
        write, read = _expressions(arguments[arguments[0] is NoneType], value, field, scope)
        return f"(None if {value} is None else {write})", f"(None if {value} is None else {read})"
    if origin is tuple and arguments[1:] == (...,):
        write, read = _expressions(arguments[0], item := f"item_{len(scope)}", f"each item of {field}", scope)
        write = f"([{write} for {item} in {value}] if {value} else [])"
        read = f"(tuple([{read} for {item} in {value}]) if {value} else ())"
        return (
            f"({write} if isinstance({value}, (tuple, list)) {otherwise('a tuple')})",
            f"({read} if type({value}) is list {otherwise('a tuple')})",
        )
    if hint is object:
        return value, value
    raise TypeError(f"{field}: a message cannot have a field of type {hint}. {Message.__doc__}")
