"""The border: from a message to plain values and arrays, and back, with every field checked against its type.

A message becomes the list of its kind's number and its fields, in order. Arrays are set aside in a second list, so that
the transport can copy their bytes without searching for them. Past `decode`, no code needs to check a type.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from numbers import Real
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, NoReturn, TypeVar, Union, get_args, get_origin

import numpy as np
from numpy.typing import NDArray

from agents.messages import KINDS, Message, Packet, field_types
from agents.types import Array, Bits, Indices, Mask

M = TypeVar("M", bound=Message)
Arrays = list[NDArray[Any]]
Unread = Iterator[NDArray[Any]]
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


class _Codec(NamedTuple):
    """For one type. `write` adds to the message's arrays, and `read` takes from them."""

    write: Callable[[Any, Arrays], Any]
    read: Callable[[Any, Unread], Any]


def encode(message: Message) -> tuple[list[object], Arrays]:
    arrays: Arrays = []
    return _of_kind(type(message)).write(message, arrays), arrays


def decode(kind: type[M], values: object, arrays: Sequence[NDArray[Any]]) -> M:
    remaining = iter(arrays)
    try:
        message: M = _of_kind(kind).read(values, remaining)
    except _MISREADINGS as error:
        raise MalformedError(f"not a {kind.__name__}") from error
    if next(remaining, None) is not None:
        raise MalformedError("more arrays than fields for them")
    return message


def encode_packet(packet: Packet) -> tuple[list[object], Arrays]:
    arrays: Arrays = []
    items, datagram = [], packet.datagram
    for item in packet.items:
        items.append(_of_kind(type(item)).write(item, arrays))
    sent_once = None if datagram is None else _of_kind(type(datagram)).write(datagram, arrays)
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
            messages.append(_of_kind(KINDS[item[0]]).read(item, remaining))
        if datagram is not None:
            datagram = _of_kind(KINDS[datagram[0]]).read(datagram, remaining)
    except _MISREADINGS as error:
        raise MalformedError("not a packet") from error
    if not (fits and type(listed) is type(items) is list and next(remaining, None) is None):
        raise MalformedError("a packet has a field of the wrong type, or more arrays than fields for them")
    return Packet((count, origin), incarnation, stamp, flags, headers, messages, datagram)


def _refuse(value: object, rule: str) -> NoReturn:
    found = f"an array of {value.dtype}" if isinstance(value, np.ndarray) else f"a value of type {type(value).__name__}"
    raise TypeError(f"{rule}, so {found} does not fit")


def _whole_message(kind: Any) -> _Codec:
    if not issubclass(kind, Message):
        raise TypeError(f"a {kind.__name__} cannot be sent. Declare a subclass of Message")
    fields = [(name, *_of_field(hint, f"{kind.__name__}.{name}")) for name, hint in field_types(kind).items()]
    has_post_init = hasattr(kind, "__post_init__")

    def write(message: Message, arrays: Arrays) -> list[object]:
        return [kind.kind_number, *[write_field(getattr(message, name), arrays) for name, write_field, _ in fields]]

    def read(values: Any, arrays: Unread) -> Any:
        if len(values) != 1 + len(fields) or values[0] != kind.kind_number:
            _refuse(values, kind.__name__)
        # The constructor does not take every field by position, and a frozen dataclass's is slow.
        message = object.__new__(kind)
        attributes = message.__dict__
        for place, (name, _, read_field) in enumerate(fields, 1):
            attributes[name] = read_field(values[place], arrays)
        if has_post_init:
            message.__post_init__()
        return message

    return _Codec(write, read)


_of_kind: Callable[[Any], _Codec] = cache(_whole_message)


def _of_field(hint: Any, field: str) -> _Codec:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return _of_field(arguments[0], field)
    if hint in _CONVERTIBLE:
        return _scalar(hint, f"{field} takes {hint.__name__}")
    if hint in _DTYPE_KINDS or np.ndarray in (hint, origin) or origin is NDArray:
        kinds = _DTYPE_KINDS.get(hint, "fiub")
        return _array(kinds, f"{field} takes an array of {_DTYPE_WORDS[kinds]}")
    if isinstance(hint, type) and issubclass(hint, Message):
        return _message(hint, f"{field} takes a {hint.__name__}")
    if origin is Literal:
        return _literal(arguments, f"{field} takes only one of {arguments}")
    if origin in (Union, UnionType) and len(arguments) == 2 and NoneType in arguments:
        return _optional(_of_field(arguments[arguments[0] is NoneType], field))
    if origin is tuple and arguments[1:] == (...,):
        return _tuple(_of_field(arguments[0], f"each item of {field}"), f"{field} takes a tuple")
    if hint is object:
        return _Codec(lambda value, _: value, lambda value, _: value)
    raise TypeError(f"{field}: a message cannot have a field of type {hint}. {Message.__doc__}")


def _scalar(scalar: type, rule: str) -> _Codec:
    def write(value: object, _: Arrays) -> object:
        if type(value) is scalar:
            return value
        # Such as a numpy number, or an int where a float is declared.
        number = value[()] if isinstance(value, np.ndarray) else value
        return scalar(number) if isinstance(number, _CONVERTIBLE[scalar]) else _refuse(value, rule)

    return _Codec(write, lambda value, _: value if type(value) is scalar else _refuse(value, rule))


def _array(kinds: str, rule: str) -> _Codec:
    def write(value: object, arrays: Arrays) -> bool:
        arrays.append(value if isinstance(value, np.ndarray) and value.dtype.kind in kinds else _refuse(value, rule))
        return True

    def read(value: object, arrays: Unread) -> NDArray[Any]:
        return array if value is True and (array := next(arrays)).dtype.kind in kinds else _refuse(value, rule)

    return _Codec(write, read)


def _message(base: type[Message], rule: str) -> _Codec:
    def write(value: Any, arrays: Arrays) -> Any:
        return _of_kind(type(value)).write(value, arrays) if isinstance(value, base) else _refuse(value, rule)

    def read(values: Any, arrays: Unread) -> Any:
        kind = KINDS[values[0]]
        return _of_kind(kind).read(values, arrays) if issubclass(kind, base) else _refuse(values, rule)

    return _Codec(write, read)


def _literal(allowed: tuple[object, ...], rule: str) -> _Codec:
    def checked(value: object, _: object) -> object:
        return value if value in allowed else _refuse(value, rule)

    return _Codec(checked, checked)


def _optional(present: _Codec) -> _Codec:
    return _Codec(
        lambda value, arrays: None if value is None else present.write(value, arrays),
        lambda value, arrays: None if value is None else present.read(value, arrays),
    )


def _tuple(item: _Codec, rule: str) -> _Codec:
    def write(items: object, arrays: Arrays) -> list[object]:
        return [item.write(one, arrays) for one in items] if isinstance(items, tuple | list) else _refuse(items, rule)

    def read(items: object, arrays: Unread) -> tuple[object, ...]:
        return tuple([item.read(one, arrays) for one in items]) if type(items) is list else _refuse(items, rule)

    return _Codec(write, read)
