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
    match body.get("p"):
        case [int(count), int(origin), int(life), float(stamp), int(flags), list(heads), list(items), datagram] if (
            datagram is None or isinstance(datagram, dict)
        ) and all(isinstance(item, dict) for item in items):
            for head in heads:
                match head:
                    case [int(to), int(acknowledged), float(echo), int(first)]:
                        if to == receiver:
                            return Packet(
                                (count, origin), life, stamp, flags, acknowledged, echo, first, items, datagram
                            )
                    case _:
                        raise ValueError("not a packet's head")
            return None
    raise ValueError("not a packet")
