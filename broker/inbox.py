"""What has arrived for one agent and has not been read."""

from collections import deque

from broker import wire
from broker.port import Content, Incoming
from broker.traffic import Traffic

MESSAGES_PER_NEIGHBOUR = 256
BYTES_PER_NEIGHBOUR = 64 * 2**20


class Parcel:
    """One payload, shared by all its receivers, so that it is decoded once."""

    __slots__ = ("body", "payload", "sender", "size")

    def __init__(self, sender: int, payload: bytes, size: int, body: Content | None = None) -> None:
        self.sender = sender
        self.payload = payload
        self.size = size
        self.body = body


class Inbox:
    """Bounded, so that a long sleep cannot exhaust memory: the oldest messages give way, and are counted."""

    __slots__ = ("_bytes", "_most_bytes", "_most_messages", "parcels")

    def __init__(self, neighbours: int) -> None:
        self.parcels: deque[Parcel] = deque()
        self._bytes = 0
        self._most_messages = MESSAGES_PER_NEIGHBOUR * neighbours
        self._most_bytes = BYTES_PER_NEIGHBOUR * neighbours

    def put(self, parcel: Parcel, traffic: Traffic) -> None:
        parcels = self.parcels
        parcels.append(parcel)
        self._bytes += parcel.size
        while len(parcels) > self._most_messages or (self._bytes > self._most_bytes and len(parcels) > 1):
            self._bytes -= parcels.popleft().size
            traffic.count_dropped("overflow")

    def take(self) -> list[Incoming]:
        messages, parcels, self._bytes = [], self.parcels, 0
        while parcels:
            parcel = parcels.popleft()
            if parcel.body is None:
                parcel.body = wire.decode(parcel.payload).body
            messages.append((parcel.sender, parcel.body))
        return messages

    def clear(self) -> None:
        self.parcels.clear()
        self._bytes = 0
