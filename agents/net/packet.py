"""The body of every message between agents."""

from typing import Any, NamedTuple

from agents.types import Body

Epoch = tuple[int, int]
"""A counter and the agent that raised it. The highest wins."""

PING, BYE, BYE_SEEN = 1, 2, 4


class Packet(NamedTuple):
    """One receiver's view of a message."""

    epoch: Epoch
    incarnation: int
    stamp: float
    flags: int
    acknowledged: int
    echo: float
    first: int
    items: list[Body]
    datagram: Body | None


def build(
    epoch: Epoch, incarnation: int, now: float, flags: int, heads: list[Any], items: list[Body], datagram: Body | None
) -> Body:
    """`heads` holds [receiver, items acknowledged, echoed stamp, number of the first item] for each receiver."""
    return {"p": [epoch[0], epoch[1], incarnation, now, flags, heads, items, datagram]}


def parse(body: Body, receiver: int) -> Packet | None:
    """None for a broadcast that is meant for others. Raises ValueError for anything that `build` cannot have made."""
    # Plain type tests, since pattern matching would be the costliest part of a small message.
    try:
        count, origin, life, stamp, flags, heads, items, datagram = body["p"]
        for to, acknowledged, echo, first in heads:  # noqa: B007 (they are used after the loop)
            if to == receiver:
                break
        else:
            return None
    except (KeyError, TypeError) as error:
        raise ValueError("not a packet") from error
    if (
        type(count) is type(origin) is type(life) is type(flags) is type(acknowledged) is type(first) is int
        and type(stamp) is type(echo) is float
        and (datagram is None or type(datagram) is dict)
        and type(items) is list
        and (not items or all(type(item) is dict for item in items))
    ):
        return Packet((count, origin), life, stamp, flags, acknowledged, echo, first, items, datagram)
    raise ValueError("not a packet")
