"""Messages, and the kinds that carry all the others.

Each kind is a frozen dataclass. The kinds of an algorithm or of a part of supervision stand in the file that uses them.
"""

import operator
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform, get_type_hints

import numpy as np
from numpy.typing import NDArray

from agents.definitions import unique_name
from agents.saving import saved

T = TypeVar("T")

KINDS: dict[int, type["Message"]] = {}


@dataclass_transform(frozen_default=True, eq_default=False)
class Message:
    """A subclass is a frozen dataclass of its annotated fields, which `codec` can encode and check.

    A field is an int, float, bool, str, array or message, or an `X | None` or a `tuple[X, ...]` of one of those.
    """

    kind_number: ClassVar[int]
    """Stands for the class on the wire. It follows from the class's name, so all processes agree on it."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        saved(dataclass(frozen=True, eq=False)(cls))
        cls.kind_number = zlib.crc32(unique_name(cls).encode())
        KINDS[cls.kind_number] = cls


def with_own_arrays(value: Any) -> Any:
    """A copy of a message, to any depth, that nothing written to the original's arrays can change."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, Message):
        copy = object.__new__(type(value))
        vars(copy).update({name: with_own_arrays(field) for name, field in vars(value).items()})
        return copy
    return tuple(map(with_own_arrays, value)) if isinstance(value, tuple | list) else value


def field_types(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind, include_extras=True)
    return {field.name: hints[field.name] for field in fields(kind)}


class PrivacyError(TypeError):
    """A private run was about to send what it may not."""


class Sum(Message):
    """A message that `Tree.reduce` adds up, field by field.

    `Annotated[float, max]` names another way to combine a field. None adds nothing.
    """

    is_common: ClassVar[bool] = False
    """Whether it says nothing of any agent's rows, so that a private run need not mask it."""

    def __add__(self, other: Self) -> Self:
        kind: type = type(self)
        combined = []
        for name, combine in _combiners(kind):
            ours, theirs = getattr(self, name), getattr(other, name)
            combined.append(theirs if ours is None else ours if theirs is None else combine(ours, theirs))
        return type(self)(*combined)

    def summands(self) -> list[NDArray[Any]]:
        """Arrays that add up as the messages do, for a private run. Their shapes must be the same at every agent."""
        kind: type = type(self)
        if type(self).__add__ is not Sum.__add__:
            raise PrivacyError(f"{type(self).__name__} is not added field by field, so it cannot be masked")
        terms: list[NDArray[Any]] = []
        for name, combine in _combiners(kind):
            if isinstance(value := getattr(self, name), Sum) and combine is operator.add:
                terms += value.summands()
            elif value is not None:
                terms.append(np.asarray(value))
                # Whether any is true follows from how many are.
                adds = combine is operator.add or (terms[-1].dtype == bool and combine in (max, operator.or_))
                if not adds or isinstance(value, tuple | str | Message):
                    raise PrivacyError(f"{type(self).__name__}.{name} is not a sum, so it cannot be masked")
        return terms

    def with_summands(self, totals: Iterator[NDArray[Any]]) -> Self:
        """The reverse of `summands`: this message with other numbers."""

        def filled(value: Any) -> Any:
            if value is None or isinstance(value, Sum):
                return value and value.with_summands(totals)
            return next(totals).reshape(value.shape) if isinstance(value, np.ndarray) else next(totals).item()

        kind: type = type(self)
        return type(self)(*(filled(getattr(self, name)) for name, _ in _combiners(kind)))


class UnlikeSum(Sum):
    """Each entry of its vectors may be in a unit of its own, so in a private run each gets a scale of its own."""

    def summands(self) -> list[NDArray[Any]]:
        return [np.atleast_2d(term) for term in super().summands()]


def joined(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """For a field of a `Sum` that lists the agents' arrays one after another."""
    return np.concatenate([first, second])


def either(first: T, _: T) -> T:
    """For a field of a `Sum` where any one agent's value will do."""
    return first


@cache
def _combiners(kind: type) -> list[tuple[str, Callable[[Any, Any], Any]]]:
    return [(name, getattr(hint, "__metadata__", [operator.add])[0]) for name, hint in field_types(kind).items()]


Header = tuple[int, float, int, int]
"""What a packet says to one of its receivers about the link between them: how many of the receiver's items have
arrived, the receiver's latest time stamp, the microseconds since that came, and the number of the first item."""

PING = 1
GOODBYE = 2
GOODBYE_SEEN = 4


@dataclass(slots=True)
class Packet:
    """All that crosses a link is inside one of these. It never leaves the links' layer, so it is a plain record."""

    epoch: tuple[int, int]
    incarnation: int
    """Higher for each restart of the sender."""
    stamp: float
    flags: int
    headers: dict[int, Header]
    """By receiver."""
    items: Sequence[Message]
    """Sent again until they are acknowledged, and delivered once and in order."""
    datagram: Message | None
    """Sent once."""


class Envelope(Message):
    """An algorithm's message, with what its schedule needs to know about it."""

    number: int
    """The round in lockstep, and otherwise a count of the sender's messages."""
    rank: int
    """Of the sender's Q. After the rank has grown, a message from before no longer fits."""
    content: Message
