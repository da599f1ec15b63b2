"""Counts of what a network carried, kept alike by both transports."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from broker.port import Body

_TOTALS = ("messages", "bytes_published", "bytes_delivered", "lost", "duplicated")


@dataclass(slots=True)
class Traffic:
    messages: int = 0
    """Messages sent, one per receiver."""
    bytes_published: int = 0
    """Each payload once, however many it was for."""
    bytes_delivered: int = 0
    """Each payload once per receiver that got it."""
    lost: int = 0
    """Messages lost to a fault model, an outage or a crash."""
    duplicated: int = 0
    """Messages that a fault model doubled."""
    dropped: dict[str, int] = field(default_factory=dict)
    """Messages refused, by reason: malformed, oversized, foreign, stale or overflow."""
    links: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    """Messages and bytes sent, by (sender, receiver)."""

    @property
    def busiest_link(self) -> int:
        """The most bytes that were sent one way over any link."""
        return max((size for _, size in self.links.values()), default=0)

    def count_sent(self, sender: int, receivers: Sequence[int], size: int) -> None:
        self.messages += len(receivers)
        self.bytes_published += size
        for receiver in receivers:
            link = self.links.get((sender, receiver))
            if link is None:
                self.links[sender, receiver] = [1, size]
            else:
                link[0] += 1
                link[1] += size

    def count_dropped(self, reason: str, count: int = 1) -> None:
        self.dropped[reason] = self.dropped.get(reason, 0) + count

    def state(self) -> Body:
        links = np.array([(*ends, *counts) for ends, counts in self.links.items()], np.int64).reshape(-1, 4)
        return {name: getattr(self, name) for name in _TOTALS} | {"dropped": dict(self.dropped), "links": links}

    @classmethod
    def from_state(cls, body: Body) -> Self:
        links = {(sender, receiver): counts for sender, receiver, *counts in body["links"].tolist()}
        return cls(**{name: body[name] for name in _TOTALS}, dropped=dict(body["dropped"]), links=links)

    @classmethod
    def total(cls, parts: Iterable["Traffic"]) -> Self:
        """The sum over several processes, or over the stretches of a resumed run."""
        total = cls()
        for part in parts:
            for name in _TOTALS:
                setattr(total, name, getattr(total, name) + getattr(part, name))
            for reason, count in part.dropped.items():
                total.count_dropped(reason, count)
            for ends, (messages, size) in part.links.items():
                link = total.links.setdefault(ends, [0, 0])
                link[0] += messages
                link[1] += size
        return total
