"""A run on the `mqtt` transport: the broker, the coordinator, and workers in this process or in others."""

import asyncio
import contextlib
import os
import secrets
import subprocess
import sys
import tempfile
import threading
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from pathlib import Path

from broker.embedded import EmbeddedBroker
from broker.mqtt import Connection, Endpoint, Topics
from scenarios.errors import InputError
from scenarios.run.coordinator import Coordinator
from scenarios.run.process import lean_numerics
from scenarios.run.session import Finish, Session, Tally
from scenarios.run.worker import Worker
from scenarios.store.outline import Outline
from scenarios.store.shards import read_shards, shard_path, write_split


@contextlib.asynccontextmanager
async def connected(session: Session, patience: float = 0.0) -> AsyncIterator[Connection]:
    plan, transport = session.plan, session.plan.scenario.transport
    with contextlib.ExitStack() as stack:
        if transport.url is None:
            largest = min(plan.largest_message, transport.max_message_bytes)
            broker = stack.enter_context(EmbeddedBroker(len(plan.network.names), largest))
            endpoint = Endpoint.from_url(broker.url, environ={})
        else:
            endpoint = Endpoint.from_url(transport.url, transport.ca_file)
        async with Connection(endpoint, transport.max_message_bytes, patience) as connection:
            yield connection


async def run_brokered(
    session: Session, connection: Connection, outline: Outline, workers: int, split: str | None
) -> Finish:
    """With `split`, the name of one, the workers are somebody else's to start."""
    memories = Tally.from_state(session.checkpoint).memories if session.checkpoint else {}
    async with contextlib.AsyncExitStack() as stack:
        check: Callable[[], None] = lambda: None  # noqa: E731
        topics = Topics(split or secrets.token_hex(8))
        if split is None and workers:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rankmesh-")))
            topics = Topics(write_split(folder, session.plan, outline, session.shards, memories).name)
            paths = [shard_path(folder, shard.index) for shard in session.shards]
            check = stack.enter_context(_processes(paths, workers, connection.endpoint))
        coordinator = Coordinator(session, connection, topics, lambda: check())
        await coordinator.subscribe()
        if split is None and not workers:
            worker = Worker(session.plan, session.shards, connection, topics, memories)
            check = await stack.enter_async_context(_task(worker))
        finish = await coordinator.run()
        await connection.flush(2.0)
        return finish


@contextlib.asynccontextmanager
async def _task(worker: Worker) -> AsyncIterator[Callable[[], None]]:
    task = asyncio.create_task(worker.serve())

    def check() -> None:
        if worker.host.failure is not None:
            raise worker.host.failure

    try:
        yield check
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


@contextlib.contextmanager
def _processes(paths: Sequence[Path], count: int, endpoint: Endpoint) -> Iterator[Callable[[], None]]:
    count = min(count, len(paths))
    environment = dict(os.environ)
    if endpoint.username is None:
        environment = {key: value for key, value in environment.items() if not key.startswith("RANKMESH_MQTT_")}
    children: list[subprocess.Popen[bytes]] = []
    try:
        for number in range(count):
            share = paths[number * len(paths) // count : (number + 1) * len(paths) // count]
            command = [
                sys.executable,
                "-P",
                "-m",
                __name__,
                endpoint.url,
                str(endpoint.ca_file or ""),
                *map(str, share),
            ]
            if endpoint.username is not None:
                environment["RANKMESH_MQTT_USERNAME"] = endpoint.username
            # In their own session, so that Ctrl-C reaches only the coordinator, which then collects their estimates.
            children.append(subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, start_new_session=True))

        def check() -> None:
            if codes := [
                child.returncode for child in children if child.poll() not in (None, 0) and child.returncode > 0
            ]:
                raise RuntimeError(f"a worker process ended with status {codes[0]}")

        yield check
    finally:
        for child in children:
            child.kill()
            child.communicate()


async def serve_shards(paths: Sequence[Path], url: str | None = None, ca_file: str | None = None) -> str:
    """Host these agents until their run ends, and return its status. The URL defaults to the split scenario's."""
    hosting = read_shards(paths)
    transport = hosting.plan.scenario.transport
    url, ca_file = (url, ca_file) if url else (transport.url, ca_file or transport.ca_file)
    if url is None:
        raise InputError("the split names no broker. Give one with --broker mqtt://HOST:PORT")
    connection = Connection(Endpoint.from_url(url, ca_file), transport.max_message_bytes, transport.start_timeout)
    with lean_numerics():
        async with connection:
            return await Worker(
                hosting.plan, hosting.shards, connection, Topics(hosting.name), hosting.memories
            ).serve()


def _die_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_die_with_parent, daemon=True).start()
    asyncio.run(serve_shards([Path(name) for name in sys.argv[3:]], sys.argv[1], sys.argv[2] or None))
