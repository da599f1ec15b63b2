"""A process's connection to the broker, which outlives any one socket."""

import asyncio
import contextlib
import secrets
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple, Self

from paho.mqtt.matcher import MQTTMatcher

from broker import fragments
from broker.errors import BrokerError, UnreachableError
from broker.loop import require_selector_loop
from broker.mqtt.endpoint import Endpoint
from broker.mqtt.session import Session
from broker.wire import MESSAGE_LIMIT

SMALLEST_LIMIT = 256
_LARGEST_PACKET = 2**28 - 1
_PACKET_OVERHEAD = 9
_FIRST_RETRY = 0.05
_SLOWEST_RETRY = 1.0
_PARTING_SECONDS = 2.0


class _Subscriber(NamedTuple):
    callback: Callable[[str, bytes], None]
    refused: Callable[[str], None] | None


class Connection:
    """Entering raises BrokerError if the broker cannot be used. From then on it reconnects by itself, until it is left.

    Only its user can tell whether that gets anywhere, so it is for the user to give up.

    `max_message_bytes` bounds a whole MQTT packet in both directions, so all processes of a run must agree on it.
    An unreachable broker is tried for `patience` seconds at first.
    """

    def __init__(self, endpoint: Endpoint, max_message_bytes: int, patience: float = 0) -> None:
        if max_message_bytes < SMALLEST_LIMIT:
            raise BrokerError(f"max_message_bytes is {max_message_bytes}; it must be at least {SMALLEST_LIMIT}")
        self.endpoint = endpoint
        self.reconnects = 0
        self._limit = self._packet_bytes = min(max_message_bytes, _LARGEST_PACKET)
        self._patience = patience
        self._session: Session | None = None
        self._supervisor: asyncio.Task[None] | None = None
        self._filters: dict[str, list[_Subscriber]] = {}
        self._matcher = MQTTMatcher()  # type: ignore[no-untyped-call]
        self._subscribers = lru_cache(maxsize=2**16)(self._match)
        self._reassembler = fragments.Reassembler(self._refuse)
        self._payload_id = secrets.randbits(63)

    @property
    def connected(self) -> bool:
        return self._session is not None and not self._session.lost.done()

    @property
    def acknowledged(self) -> int:
        """Packets that the broker has confirmed since the last reconnection."""
        return 0 if self._session is None else self._session.acknowledged

    async def __aenter__(self) -> Self:
        require_selector_loop()
        self._session = await self._connect(self._patience, UnreachableError)
        self._supervisor = asyncio.create_task(self._stay_connected())
        return self

    async def __aexit__(self, *exception: object) -> None:
        assert self._supervisor is not None and self._session is not None
        self._supervisor.cancel()
        try:
            await asyncio.wait([self._supervisor])
            await self.flush(_PARTING_SECONDS)
        finally:
            self._session.close()

    async def subscribe(
        self,
        topics: Iterable[str],
        callback: Callable[[str, bytes], None],
        refused: Callable[[str], None] | None = None,
    ) -> None:
        """Call `callback(topic, payload)` for each whole payload, and `refused(reason)` for each one dropped.

        Returns once the broker has confirmed, or at once if it is down; reconnecting subscribes again.
        """
        filters = [topics] if isinstance(topics, str) else list(dict.fromkeys(topics))
        for each in filters:
            self._matcher[each] = self._filters.setdefault(each, [])
            self._filters[each].append(_Subscriber(callback, refused))
        self._subscribers.cache_clear()
        if self._session is not None and self.connected:
            await self._session.subscribe(filters, self._packet_bytes)

    def publish(self, topic: str, payload: bytes) -> bool:
        """Queue a payload, in pieces if it is large. False means that it was dropped, because the broker is down."""
        if not topic or "+" in topic or "#" in topic or len(payload) > MESSAGE_LIMIT:
            raise ValueError(f"cannot publish {len(payload)} bytes on {topic!r}")
        self._payload_id += 1
        pieces = fragments.split(payload, self.room(topic, self._packet_bytes), self._payload_id)
        return self._session is not None and self._session.publish(topic, pieces)

    def publish_whole(self, topic: str, payload: bytes) -> bool:
        """As `publish`, but in one packet whatever its size, to see whether the broker passes it."""
        return self._session is not None and self._session.publish(topic, [payload])

    def limit_packets(self, size: int) -> None:
        """Send no packet above `size`, nor above `max_message_bytes`. What may be received stays as it was."""
        self._packet_bytes = min(size, self._limit)

    @staticmethod
    def room(topic: str, packet_bytes: int) -> int:
        """The payload that fits in a packet of this size."""
        return packet_bytes - _PACKET_OVERHEAD - len(topic)

    def acknowledgement(self) -> asyncio.Future[bool]:
        """True once the broker has all that was accepted so far; False if the connection is lost first."""
        assert self._session is not None
        return self._session.acknowledgement()

    async def flush(self, timeout: float) -> bool:
        """Wait for `acknowledgement`, and say whether it came in time on a connection that is still up."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                return await self.acknowledgement() and self.connected
        return False

    async def _connect(self, patience: float, retried: type[BrokerError]) -> Session:
        clock = asyncio.get_running_loop().time
        give_up, pause = clock() + patience, _FIRST_RETRY
        while True:
            try:
                return await self._new_session()
            except retried:
                if clock() >= give_up:
                    raise
            await asyncio.sleep(min(pause, give_up - clock()))
            pause = min(2 * pause, _SLOWEST_RETRY)

    async def _new_session(self) -> Session:
        session = Session(self.endpoint, self._receive)
        await session.open()
        try:
            while not session.lost.done() and not session.filters.issuperset(self._filters):
                await session.subscribe(self._filters, self._packet_bytes)
        except BaseException:
            session.close()
            raise
        return session

    async def _stay_connected(self) -> None:
        pause = _FIRST_RETRY
        while self._session is not None:
            await asyncio.wait([self._session.lost])
            self._session.close()
            # A broker that admits a client and then takes nothing from it is not hammered.
            pause = _FIRST_RETRY if self._session.acknowledged else min(2 * pause, _SLOWEST_RETRY)
            await asyncio.sleep(pause)
            self._session = await self._connect(float("inf"), BrokerError)
            self.reconnects += 1

    def _match(self, topic: str) -> list[_Subscriber]:
        matches = self._matcher.iter_match(topic)  # type: ignore[no-untyped-call]
        return [subscriber for subscribers in matches for subscriber in subscribers]

    def _receive(self, topic: str, piece: bytes) -> None:
        if len(piece) > self._limit:
            self._refuse(topic, "oversized")
        elif (payload := self._reassembler.feed(topic, piece)) is not None:
            for subscriber in self._subscribers(topic):
                try:
                    subscriber.callback(topic, payload)
                except Exception as error:  # one subscriber's fault must not take the connection from the others
                    asyncio.get_running_loop().call_exception_handler(
                        {"message": f"the subscriber to {topic!r} failed", "exception": error}
                    )

    def _refuse(self, topic: str, reason: str) -> None:
        for subscriber in self._subscribers(topic):
            if subscriber.refused is not None:
                subscriber.refused(reason)
