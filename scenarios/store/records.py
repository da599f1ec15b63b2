"""Dataclasses as plain records and back, by their fields' names. That is how they cross a pipe and rest in a file."""

import struct
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import IO, Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from agents.types import Array
from broker import wire
from broker.port import Body

T = TypeVar("T")
_LENGTH = struct.Struct("<Q")


def framed(record: Body) -> bytes:
    content = wire.pack(record)
    return _LENGTH.pack(len(content)) + content


def frames(stream: IO[bytes]) -> Iterator[Body]:
    """Up to its end, or to a record that a kill has torn."""
    while len(heading := stream.read(_LENGTH.size)) == _LENGTH.size:
        (size,) = _LENGTH.unpack(heading)
        if size > wire.FILE_LIMIT or len(content := stream.read(size)) < size:
            return
        yield wire.unpack(content)


def plain(value: object) -> Any:
    if is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in fields(value)}
    return [plain(item) for item in value] if isinstance(value, tuple | list) else value


def rebuilt(kind: type[T], record: Any) -> T:
    """A field that the record lacks takes its default. Raises TypeError if it has none."""
    value: T = _value(kind, record)
    return value


def _value(hint: Any, record: Any) -> Any:
    if record is None:
        return None
    if get_origin(hint) in (Union, UnionType):
        hint = next(option for option in get_args(hint) if option is not NoneType)
    if isinstance(hint, type) and is_dataclass(hint):
        return hint(**{name: _value(inner, record[name]) for name, inner in _hints(hint).items() if name in record})
    if get_origin(hint) is tuple:
        return tuple(_value(get_args(hint)[0], item) for item in record)
    if hint == Array and isinstance(record, list):  # From JSON.
        return np.array(record, float)
    return record.copy() if isinstance(record, np.ndarray) else record


@cache
def _hints(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {field.name: hints[field.name] for field in fields(kind)}
