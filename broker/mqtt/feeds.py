"""Other programs' topics: reading one, and publishing on one. Unlike the agents' messages, these travel at QoS 1."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Sequence

import aiomqtt

from broker.errors import BrokerError, UnreachableError
from broker.mqtt.endpoint import Endpoint
from broker.mqtt.session import explain, socket_options
from broker.mqtt.tls import tls_context

FIRST_RETRY = 0.05
SLOWEST_RETRY = 1.0
TIMEOUT = 5.0

_LOG = logging.getLogger(__name__)
_LOG.addHandler(logging.NullHandler())


@contextlib.asynccontextmanager
async def client_of(endpoint: Endpoint, session: str | None = None) -> AsyncIterator[aiomqtt.Client]:
    """Raises BrokerError if the broker cannot be used, or is lost. It keeps messages for a named `session`."""
    client = aiomqtt.Client(
        endpoint.host,
        endpoint.port,
        username=endpoint.username,
        password=endpoint.password,
        identifier=session,
        clean_session=session is None,
        tls_context=tls_context(endpoint),
        socket_options=socket_options(),
        timeout=TIMEOUT,
        logger=_LOG,
    )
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
    filters: Sequence[str],
    session: str | None,
    take: Callable[[str, bytes, int], None],
    tell: Callable[[BrokerError | None], None],
) -> None:
    """For ever. `take` gets each message's topic, payload and QoS.

    `tell` gets None on each subscription, and the cause of each failure; it may raise to give up.
    """
    pause = FIRST_RETRY
    while True:
        try:
            async with client_of(endpoint, session) as client:
                codes = await client.subscribe([(each, 1) for each in filters])
                if refused := [
                    each for each, code in zip(filters, codes, strict=False) if getattr(code, "is_failure", 0)
                ]:
                    raise BrokerError(f"the broker at {endpoint.url} refuses to serve {refused[0]}; check its ACL")
                tell(None)
                pause = FIRST_RETRY
                async for message in client.messages:
                    take(message.topic.value, bytes(message.payload), message.qos)
        except BrokerError as error:
            tell(error)
        await asyncio.sleep(pause)
        pause = min(2 * pause, SLOWEST_RETRY)
