"""One TCP connection to a broker, from login until it is lost. Every message of the agents goes through one.

aiomqtt connects, subscribes and keeps the connection alive. Messages go straight to and from its socket, by a `Line`,
since a task, an event and a time-out for each would cost several times more than the message itself.

Messages travel at QoS 0, except the last of each batch. TCP keeps their order, so its acknowledgement covers them all.
"""

import asyncio
import contextlib
import io
import logging
import secrets
import socket
import ssl
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import cycle
from typing import Any

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from broker.errors import BrokerError, UnreachableError
from broker.mqtt.endpoint import PASSWORD, USERNAME, Endpoint
from broker.mqtt.line import Line, publish_header
from broker.mqtt.tls import explain_refusal, tls_context

BATCH_MESSAGES = 200
BATCH_BYTES = 2**21
BATCHES_IN_FLIGHT = 4
"""At most 800 messages are unacknowledged, which is under the 1000 that Mosquitto queues by default."""
_MOST_QUEUED_BYTES = 2**30
_BATCH_IDS = range(2**15, 2**16)
"""paho numbers its subscriptions from 1, and no two packets in flight may have one id."""
SAFE_PACKET_BYTES = 1024
"""Taken to pass any broker. Subscriptions keep under it, since they are made before its limit can be known."""
_SUBSCRIBE_OVERHEAD = 5
"""A SUBSCRIBE's type, length and id."""
_FILTER_OVERHEAD = 3
"""A filter's length and QoS."""
_LOGIN_SECONDS = 5
_SUBSCRIBE_SECONDS = 60
_DEAD_LINK_SECONDS = 15
_BAD_CREDENTIALS = (134, 135)
_SERVER_UNAVAILABLE = 136

_LOG = logging.getLogger(__name__)
_LOG.addHandler(logging.NullHandler())


class Session:
    def __init__(self, endpoint: Endpoint, on_message: Callable[[str, bytes], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self.lost: asyncio.Future[None] = self._loop.create_future()
        self.filters: set[str] = set()
        self._endpoint = endpoint
        self.published = on_message
        self._client = aiomqtt.Client(
            endpoint.host,
            endpoint.port,
            username=endpoint.username,
            password=endpoint.password,
            identifier=f"rankmesh{secrets.token_hex(7)}",
            tls_context=tls_context(endpoint),
            socket_options=socket_options(),
            timeout=_LOGIN_SECONDS,
            logger=_LOG,
        )
        self._paho = self._client._client
        self._queue: deque[tuple[str, bytes]] = deque()
        self._queued_bytes = 0
        self._line: Line | None = None
        self._ids = cycle(_BATCH_IDS)
        self._batches: dict[int, int] = {}  # by id, the count published up to its end
        self._waiters: deque[tuple[int, asyncio.Future[bool]]] = deque()
        self._accepted = self.acknowledged = 0
        self._pump_due = False

    async def open(self) -> None:
        try:
            await self._client.__aenter__()
        except BaseException as error:
            self._abandon()
            if isinstance(error, aiomqtt.MqttError):
                raise explain(error, self._endpoint) from None
            raise
        paho = self._paho
        if not isinstance(sock := paho.socket(), socket.socket):
            self._abandon()
            raise UnreachableError(f"the broker at {self._endpoint.url} closed the connection; see its log")
        self._line = Line(sock, self)
        paho.disable_logger()
        paho.on_message = lambda _client, _data, message: self.published(message.topic, bytes(message.payload))
        paho.on_disconnect = lambda *_: self.lose()
        # paho's own packets take their place among the messages, and so never fall in the middle of one.
        paho._sock_send = self._send_for_paho  # type: ignore[method-assign]
        paho.on_socket_register_write = self._write_for_paho_soon
        paho.on_socket_unregister_write = None

    def close(self) -> None:
        if not self.lost.done():
            self._paho.disconnect()
            self._paho.loop_write()
        self._abandon()

    async def subscribe(self, filters: Iterable[str], packet_bytes: int) -> None:
        """Returns early if the connection is lost; raises BrokerError if the broker refuses."""
        wanted = [each for each in filters if each not in self.filters]
        for batch in _requests(wanted, min(packet_bytes, SAFE_PACKET_BYTES)):
            reply = asyncio.create_task(self._request(batch))
            try:
                await asyncio.wait((reply, self.lost), return_when=asyncio.FIRST_COMPLETED)
            finally:
                reply.cancel()
            if self.lost.done():
                return
            if refused := reply.result():
                raise BrokerError(f"the broker at {self._endpoint.url} refuses to serve {refused[0]}; check its ACL")
            self.filters.update(batch)

    def publish(self, topic: str, pieces: list[bytes]) -> bool:
        """Queue a payload's pieces, to be written when a batch is full or this turn of the event loop ends."""
        if self.lost.done() or self._queued_bytes > _MOST_QUEUED_BYTES:
            return False
        for piece in pieces:
            self._queue.append((topic, piece))
            self._queued_bytes += len(piece)
        self._accepted += len(pieces)
        # A full batch goes at once, so the broker works while other agents step.
        if self._queued_bytes >= BATCH_BYTES or len(self._queue) >= BATCH_MESSAGES:
            self._pump()
        if self._queue and not self._pump_due:
            self._pump_due = True
            self._loop.call_soon(self._pump)
        return True

    def acknowledgement(self) -> asyncio.Future[bool]:
        """True once the broker has all that was published so far; False if the connection is lost first."""
        future: asyncio.Future[bool] = self._loop.create_future()
        if self.acknowledged == self._accepted or self.lost.done():
            future.set_result(self.acknowledged == self._accepted)
        else:
            self._waiters.append((self._accepted, future))
        return future

    async def _request(self, filters: list[str]) -> list[str]:
        try:
            codes = await self._client.subscribe([(each, 0) for each in filters], timeout=_SUBSCRIBE_SECONDS)
        except aiomqtt.MqttError:
            self.lose()
            return []
        return [each for each, code in zip(filters, codes, strict=False) if getattr(code, "is_failure", False)]

    def _pump(self) -> None:
        self._pump_due = False
        queue, line = self._queue, self._line
        while queue and len(self._batches) < BATCHES_IN_FLIGHT and line is not None:
            count = size = 0
            batch = None
            while batch is None:
                topic, piece = queue.popleft()
                count, size = count + 1, size + len(piece)
                if not queue or count == BATCH_MESSAGES or size >= BATCH_BYTES:
                    batch = next(self._ids)
                line.add(publish_header(topic, len(piece), batch))
                line.add(piece)
            self._queued_bytes -= size
            self._batches[batch] = self._accepted - len(queue)
            line.flush()

    def _write_for_paho_soon(self, *_: object) -> None:
        self._loop.call_soon(self._paho.loop_write)

    def _send_for_paho(self, buf: bytes | bytearray) -> int:
        assert self._line is not None
        self._line.add(bytes(buf))
        self._line.flush()
        return len(buf)

    def confirmed(self, packet_id: int) -> None:
        """For the line: the broker has this batch."""
        self.acknowledged = max(self.acknowledged, self._batches.pop(packet_id, 0))
        while self._waiters and self._waiters[0][0] <= self.acknowledged:
            _settle(self._waiters.popleft()[1], True)
        if self._queue:
            self._pump()

    def other(self, packet: bytes) -> None:
        """For the line: a packet that is paho's to read."""
        self._paho._sock_recv = io.BytesIO(packet).read  # type: ignore[method-assign,assignment]
        try:
            self._paho.loop_read()
        except Exception:  # paho lets assorted errors out when a peer sends nonsense
            self.lose()

    def lose(self) -> None:
        if self._line is not None:
            self._line.close()
        if not self.lost.done():
            self.lost.set_result(None)
        self._queue.clear()
        while self._waiters:
            _settle(self._waiters.popleft()[1], False)

    def _abandon(self) -> None:
        """Release the socket, which aiomqtt leaves open after a failed login or an error."""
        self.lose()
        paho = self._paho
        sock, unregister = paho.socket(), paho.on_socket_close
        paho.on_socket_open = paho.on_socket_close = None
        paho.on_socket_register_write = paho.on_socket_unregister_write = None
        if sock is not None and unregister is not None and sock.fileno() >= 0:
            unregister(paho, None, sock)
            self._loop.remove_writer(sock.fileno())
            with contextlib.suppress(OSError):
                sock.close()


def _requests(filters: list[str], packet_bytes: int) -> Iterator[list[str]]:
    """As many filters at a time as fit in one SUBSCRIBE packet."""
    batch: list[str] = []
    size = _SUBSCRIBE_OVERHEAD
    for each in filters:
        cost = _FILTER_OVERHEAD + len(each.encode())
        if batch and size + cost > packet_bytes:
            yield batch
            batch, size = [], _SUBSCRIBE_OVERHEAD
        batch.append(each)
        size += cost
    if batch:
        yield batch


def _settle(future: asyncio.Future[bool], value: bool) -> None:
    if not future.done():
        future.set_result(value)


def socket_options() -> list[Any]:
    options = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    if hasattr(socket, "TCP_USER_TIMEOUT"):  # otherwise a cut cable goes unnoticed for two keep-alive periods
        options.append((socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000 * _DEAD_LINK_SECONDS))
    return options


def explain(error: aiomqtt.MqttError, endpoint: Endpoint) -> BrokerError:
    broker, cause = f"the broker at {endpoint.url}", error.__context__
    if isinstance(error, MqttConnectError):
        code = getattr(error.rc, "value", error.rc)
        if code in _BAD_CREDENTIALS:
            what = "refused the user name or password" if endpoint.username else "needs a user name and password"
            return BrokerError(f"{broker} {what}; check {USERNAME} and {PASSWORD}")
        kind = UnreachableError if code == _SERVER_UNAVAILABLE else BrokerError
        return kind(f"{broker} refused the connection: {error.rc}")
    if isinstance(cause, ssl.SSLCertVerificationError):
        return explain_refusal(cause, endpoint)
    if endpoint.tls and isinstance(cause, ssl.SSLError | ConnectionResetError):
        return UnreachableError(f"the TLS handshake with {broker} failed; if that port has no TLS, use mqtt://")
    if isinstance(cause, OSError) and cause.strerror:
        return UnreachableError(f"cannot reach {broker} ({cause.strerror}); check the URL, and that it is running")
    hint = "" if endpoint.tls else ", and use mqtts:// if that port has TLS"
    return UnreachableError(f"cannot reach {broker} (no answer in {_LOGIN_SECONDS} s); check the URL{hint}")
