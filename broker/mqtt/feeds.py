"""Other programs' topics: reading one, and publishing on one. Unlike the agents' messages, these travel at QoS 1."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, NamedTuple

import aiomqtt

from broker.errors import BrokerError, UnreachableError
from broker.mqtt.endpoint import Endpoint
from broker.mqtt.session import explain, socket_options
from broker.mqtt.tls import tls_context

FIRST_RETRY = 0.05
SLOWEST_RETRY = 1.0
TIMEOUT = 5.0
MOST_AT_ONCE = 1000
"""Messages that are handed over together."""

_LOG = logging.getLogger(__name__)
_LOG.addHandler(logging.NullHandler())


class Message(NamedTuple):
    topic: str
    payload: bytes
    qos: int


class _Client(aiomqtt.Client):
    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """aiomqtt's own adds the writer a turn of the loop later, even if the socket has been closed by then."""

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:  # paho lets assorted errors out when a connection breaks.
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def register() -> None:
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(register)


@contextlib.asynccontextmanager
async def client_of(
    endpoint: Endpoint, session: str | None = None, clean: bool = True
) -> AsyncIterator[aiomqtt.Client]:
    """Raises BrokerError if the broker cannot be used, or is lost. It keeps a `session` that is not `clean`."""
    client = _Client(
        endpoint.host,
        endpoint.port,
        username=endpoint.username,
        password=endpoint.password,
        identifier=session,
        clean_session=clean,
        tls_context=tls_context(endpoint),
        socket_options=socket_options(),
        timeout=TIMEOUT,
        logger=_LOG,
    )
    client._client.manual_ack_set(True)
    # Otherwise asyncio prints the cause of a lost connection that nobody was reading from.
    client._disconnected.add_done_callback(lambda lost: lost.cancelled() or lost.exception())
    connected = False
    try:
        async with client:
            connected = True
            yield client
    except aiomqtt.MqttError as error:
        raise (
            UnreachableError(f"lost the broker at {endpoint.url}") if connected else explain(error, endpoint)
        ) from None


async def listen(
    endpoint: Endpoint,
    topics: str,
    session: str,
    take: Callable[[list[Message]], Awaitable[None]],
    tell: Callable[[BrokerError | None], None],
) -> None:
    """For ever. Messages are acknowledged once `take` has returned, and until then the broker keeps them.

    `tell` gets None on each subscription, and the cause of each failure; it may raise to give up.
    """
    pause = FIRST_RETRY
    while True:
        try:
            async with client_of(endpoint, session, clean=False) as client:
                if any(getattr(code, "is_failure", False) for code in await client.subscribe(topics, 1)):
                    raise BrokerError(f"the broker at {endpoint.url} refuses to serve {topics}; check its ACL")
                tell(None)
                pause, messages = FIRST_RETRY, client.messages
                async for first in messages:
                    batch = [first]
                    while len(messages) and len(batch) < MOST_AT_ONCE:
                        batch.append(await anext(messages))
                    await take([Message(one.topic.value, bytes(one.payload), one.qos) for one in batch])
                    for one in batch:
                        client._client.ack(one.mid, one.qos)
        except BrokerError as error:
            tell(error)
        await asyncio.sleep(pause)
        pause = min(2 * pause, SLOWEST_RETRY)


async def end_session(endpoint: Endpoint, session: str) -> None:
    """The broker keeps no more for it, if it can be told."""
    with contextlib.suppress(BrokerError):
        async with client_of(endpoint, session, clean=True):
            pass
