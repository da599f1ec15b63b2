"""The runner's connection to a broker, which it starts itself unless the scenario names one."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from broker.embedded import EmbeddedBroker
from broker.errors import BrokerError
from broker.keeper_process import Keeper
from broker.mqtt import Connection, Endpoint
from broker.mqtt.endpoint import PASSWORD, PASSWORD_FILE, USERNAME
from scenarios.runtime.plan import Plan


def _embedded_broker(plan: Plan, keeper: Keeper | None) -> EmbeddedBroker:
    transport, login = plan.scenario.transport, None
    if transport.watch_port is not None:
        chosen = Endpoint.from_url("mqtt://127.0.0.1")
        if not chosen.username or not chosen.password:
            raise BrokerError(
                f"transport.watch_port needs a login to watch with; set {USERNAME}, and {PASSWORD} or {PASSWORD_FILE}"
            )
        login = chosen.username, chosen.password
    largest = min(plan.largest_message, transport.max_message_bytes)
    return EmbeddedBroker(len(plan.network.names), largest, transport.watch_port, login, keeper)


@contextlib.asynccontextmanager
async def connected(
    plan: Plan, stop: asyncio.Event, patience: float = 0.0, keeper: Keeper | None = None
) -> AsyncIterator[Connection]:
    transport = plan.scenario.transport
    async with contextlib.AsyncExitStack() as stack:
        if transport.url is None:
            endpoint = stack.enter_context(_embedded_broker(plan, keeper)).endpoint
        else:
            endpoint = Endpoint.from_url(transport.url, transport.ca_file)
        connection = Connection(endpoint, transport.max_message_bytes, patience)
        entering = asyncio.create_task(stack.enter_async_context(connection))
        try:
            # The wait for a broker that is not up yet can be long, and Ctrl-C must end it.
            while not entering.done() and not (patience and stop.is_set()):
                await asyncio.wait([entering], timeout=0.2)
        finally:
            entering.cancel()
            await asyncio.wait([entering])
        if entering.cancelled():
            raise BrokerError(f"stopped while waiting for the broker at {endpoint.url}")
        yield entering.result()
