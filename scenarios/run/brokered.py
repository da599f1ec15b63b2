"""A run on the `mqtt` transport: the broker, the coordinator, and workers in this process or in others."""

import asyncio
import contextlib
import os
import secrets
import subprocess
import sys
import tempfile
import threading
from collections.abc import AsyncIterator, Iterator, Sequence
from pathlib import Path

from broker.embedded import EmbeddedBroker
from broker.errors import BrokerError
from broker.loop import run_in_loop
from broker.mqtt import Connection, Endpoint, Topics
from scenarios.errors import InputError
from scenarios.run.coordinator import Check, Coordinator
from scenarios.run.observer import Ending
from scenarios.run.process import lean_numerics
from scenarios.run.session import Finish, Session, Tally
from scenarios.run.worker import Worker
from scenarios.store.outline import Outline
from scenarios.store.shards import read_shards, shard_path, share, write_split

MOST_RESTARTS = 3


@contextlib.asynccontextmanager
async def connected(session: Session, patience: float = 0.0) -> AsyncIterator[Connection]:
    plan, transport = session.plan, session.plan.scenario.transport
    async with contextlib.AsyncExitStack() as stack:
        if transport.url is None:
            largest = min(plan.largest_message, transport.max_message_bytes)
            broker = stack.enter_context(EmbeddedBroker(len(plan.network.names), largest))
            endpoint = Endpoint.from_url(broker.url, environ={})
        else:
            endpoint = Endpoint.from_url(transport.url, transport.ca_file)
        connection = Connection(endpoint, transport.max_message_bytes, patience)
        entering = asyncio.create_task(stack.enter_async_context(connection))
        try:
            # The wait for a broker that is not up yet can be long, and Ctrl-C must end it.
            while not entering.done() and not (patience and session.stop.is_set()):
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
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rankmesh-")))
            topics = Topics(write_split(folder, session.plan, outline, session.shards, memories).name)
            paths = [shard_path(folder, shard.index) for shard in session.shards]
            check = stack.enter_context(_processes(paths, min(workers, len(paths)), connection.endpoint))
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


@contextlib.contextmanager
def _processes(paths: Sequence[Path], count: int, endpoint: Endpoint) -> Iterator[Check]:
    environment = dict(os.environ)
    if endpoint.username is None:
        environment = {key: value for key, value in environment.items() if not key.startswith("RANKMESH_MQTT_")}
    else:
        environment["RANKMESH_MQTT_USERNAME"] = endpoint.username
    command = [sys.executable, "-P", "-m", __name__, endpoint.url, str(endpoint.ca_file or "")]
    children: list[subprocess.Popen[bytes]] = []
    restarts = 0

    def spawn(number: int) -> subprocess.Popen[bytes]:
        shards = map(str, share(paths, number + 1, count))
        # In their own session, so that Ctrl-C reaches only the coordinator, which then collects their estimates.
        return subprocess.Popen([*command, *shards], stdin=subprocess.PIPE, env=environment, start_new_session=True)

    def check() -> str | None:
        nonlocal restarts
        for number, child in enumerate(children):
            if not (status := child.poll()):
                continue
            if status > 0:
                return f"worker process {number + 1} ended with status {status}; its message is on standard error"
            if restarts == MOST_RESTARTS:
                return f"worker processes were killed {restarts + 1} times, last by signal {-status}. Is memory short?"
            child.communicate()
            children[number], restarts = spawn(number), restarts + 1
        return None

    try:
        for number in range(count):
            children.append(spawn(number))
        yield check
    finally:
        for child in children:
            child.kill()
            child.communicate()


async def serve_shards(paths: Sequence[Path], url: str | None = None, ca_file: str | None = None) -> Ending:
    """Host these agents until their run ends. The URL defaults to the split scenario's."""
    hosting = read_shards(paths)
    transport = hosting.plan.scenario.transport
    url, ca_file = (url, ca_file) if url else (transport.url, ca_file or transport.ca_file)
    if url is None:
        raise InputError("the split names no broker. Give one with --broker mqtt://HOST:PORT")
    connection = Connection(Endpoint.from_url(url, ca_file), transport.max_message_bytes, transport.start_timeout)
    with lean_numerics():
        async with connection:
            worker = Worker(hosting.plan, hosting.shards, connection, Topics(hosting.name), hosting.memories)
            return await worker.serve()


def _die_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_die_with_parent, daemon=True).start()
    try:
        run_in_loop(serve_shards([Path(name) for name in sys.argv[3:]], sys.argv[1], sys.argv[2] or None))
    except (BrokerError, InputError) as error:
        sys.exit(f"worker: {error}")
