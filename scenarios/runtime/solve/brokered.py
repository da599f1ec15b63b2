"""A run on the `mqtt` transport: the broker, the coordinator, and workers in this process or in others."""

import asyncio
import contextlib
import secrets
import sys
from collections.abc import AsyncIterator, Sequence
from functools import partial
from pathlib import Path

from broker.embedded import EmbeddedBroker
from broker.errors import BrokerError
from broker.keeper_process import Keeper
from broker.loop import run_in_loop
from broker.mqtt import Connection, Endpoint, Topics
from broker.mqtt.endpoint import PASSWORD, PASSWORD_FILE, USERNAME
from scenarios.errors import InputError
from scenarios.runtime.plan import Plan
from scenarios.runtime.process import lean_numerics
from scenarios.runtime.solve.children import read_assignment, worker_processes
from scenarios.runtime.solve.coordinator import Check, Coordinator
from scenarios.runtime.solve.ending import Ending
from scenarios.runtime.solve.session import Finish, Session, Tally
from scenarios.runtime.solve.worker import Worker
from scenarios.store.outline import Outline
from scenarios.store.shards import Hosting, pack_shard, read_shards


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


async def run_brokered(
    session: Session, connection: Connection, outline: Outline, workers: int, split: str | None
) -> Finish:
    """With `split`, the name of one, the workers are somebody else's to start."""
    memories = Tally.from_state(session.checkpoint).memories if session.checkpoint else {}
    async with contextlib.AsyncExitStack() as stack:
        check: Check = lambda: None  # noqa: E731
        topics = Topics(split or secrets.token_hex(8))
        if split is None and workers:
            packers = [
                partial(pack_shard, topics.name, session.plan, outline, shard, memories.get(shard.index))
                for shard in session.shards
            ]
            check = stack.enter_context(worker_processes(__name__, packers, workers, connection.endpoint))
        coordinator = Coordinator(session, outline, connection, topics)
        await coordinator.subscribe()
        if split is None and not workers:
            worker = Worker(session.plan, session.shards, connection, topics, memories)
            check = await stack.enter_async_context(_task(worker))
        finish = await coordinator.run(check)
        await connection.flush(2.0)
        return finish


@contextlib.asynccontextmanager
async def _task(worker: Worker) -> AsyncIterator[Check]:
    task = asyncio.create_task(worker.serve())
    try:
        # An agent's own exception comes out of `result`, with its traceback.
        yield lambda: task.result().reason if task.done() else None
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


async def serve_shards(paths: Sequence[Path], url: str | None = None, ca_file: str | None = None) -> Ending:
    """Host these agents until their run ends. The URL defaults to the split scenario's."""
    hosting = read_shards(paths)
    transport = hosting.plan.scenario.transport
    url, ca_file = (url, ca_file) if url else (transport.url, ca_file or transport.ca_file)
    if url is None:
        raise InputError("the split names no broker. Give one with --broker mqtt://HOST:PORT")
    async with _connected_worker(hosting, Endpoint.from_url(url, ca_file)) as worker:
        return await worker.serve()


@contextlib.asynccontextmanager
async def _connected_worker(hosting: Hosting, endpoint: Endpoint) -> AsyncIterator[Worker]:
    transport = hosting.plan.scenario.transport
    with lean_numerics():
        async with Connection(endpoint, transport.max_message_bytes, transport.start_timeout) as connection:
            yield Worker(hosting.plan, hosting.shards, connection, Topics(hosting.name), hosting.memories)


async def _serve_parent(hosting: Hosting, endpoint: Endpoint) -> str | None:
    """Returns why the worker gave up, if it did, since the coordinator may have no way to know."""
    async with _connected_worker(hosting, endpoint) as worker:
        await worker.serve()
        return worker.trouble


if __name__ == "__main__":
    try:
        if trouble := run_in_loop(_serve_parent(*read_assignment())):
            sys.exit(f"worker: {trouble}")
    except (BrokerError, InputError) as error:
        sys.exit(f"worker: {error}")
