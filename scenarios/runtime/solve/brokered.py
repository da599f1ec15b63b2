"""A run on the `mqtt` transport: the coordinator, and workers in this process or in others."""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator, Iterator, Sequence

from broker.errors import BrokerError
from broker.mqtt import Connection, Endpoint, Topics
from broker.port import Body
from scenarios.errors import InputError
from scenarios.runtime.children import Child, Children, Receive, serve_parent
from scenarios.runtime.host import cancel
from scenarios.runtime.process import lean_numerics
from scenarios.runtime.shards import Assignment, assignment_of, shard_record, share
from scenarios.runtime.solve.coordinator import Check, Coordinator
from scenarios.runtime.solve.ending import Ending
from scenarios.runtime.solve.session import Finish, Session, Tally
from scenarios.runtime.solve.worker import Worker
from scenarios.store.outline import Outline

MOST_RESTARTS = 3


async def run_brokered(
    session: Session, connection: Connection, outline: Outline, workers: int, split: str | None
) -> Finish:
    """With `split`, the name of one, the workers are somebody else's to start."""
    memories = Tally.from_state(session.checkpoint).memories if session.checkpoint else {}
    async with contextlib.AsyncExitStack() as stack:
        check: Check = lambda: None  # noqa: E731
        topics = Topics(split or secrets.token_hex(8))
        if split is None and workers:
            shards = [
                shard_record(topics.name, session.plan, outline, one, memories.get(one.index)) for one in session.shards
            ]
            check = stack.enter_context(_processes(shards, min(workers, len(shards)), connection.endpoint))
        coordinator = Coordinator(session, outline, connection, topics)
        await coordinator.subscribe()
        if split is None and not workers:
            # This process holds all the rows anyway, but the broker must not see a private run's results.
            hand_over = coordinator.receive if session.plan.options.private else None
            worker = Worker(session.plan, session.shards, connection, topics, memories, hand_over)
            check = await stack.enter_async_context(_task(worker))
        finish = await coordinator.run(check)
        await connection.flush(2.0)
        return finish


@contextlib.contextmanager
def _processes(shards: Sequence[Body], count: int, endpoint: Endpoint) -> Iterator[Check]:
    def spawn(number: int) -> Child:
        child, own = Child(__name__, endpoint), share(shards, number + 1, count)
        for record in ({"shards": len(own)}, *own):
            child.send(record)
        return child

    children, signals = Children(count, spawn), list[int]()

    def check() -> str | None:
        try:
            signals.extend(signal for _, signal in children.killed())
        except BrokerError as error:
            return str(error)
        if len(signals) > MOST_RESTARTS:
            return f"worker processes were killed {len(signals)} times, last by signal {signals[-1]}. Is memory short?"
        children.start()
        return None

    try:
        children.start()
        yield check
    finally:
        children.end()


@contextlib.asynccontextmanager
async def _task(worker: Worker) -> AsyncIterator[Check]:
    task = asyncio.create_task(worker.serve())
    try:
        # An agent's own exception comes out of `result`, with its traceback.
        yield lambda: task.result().reason if task.done() else None
    finally:
        await cancel([task])


async def serve(assignment: Assignment, url: str | None, ca_file: str | None) -> tuple[Ending, Worker]:
    """Host these agents until their run ends. The URL defaults to the split scenario's."""
    transport = assignment.plan.scenario.transport
    url, ca_file = (url, ca_file) if url else (transport.url, ca_file or transport.ca_file)
    if url is None:
        raise InputError("the split names no broker. Give one with --broker mqtt://HOST:PORT")
    with lean_numerics():
        return await _serve(assignment, Endpoint.from_url(url, ca_file))


async def _serve(assignment: Assignment, endpoint: Endpoint) -> tuple[Ending, Worker]:
    transport = assignment.plan.scenario.transport
    async with Connection(endpoint, transport.max_message_bytes, transport.start_timeout) as connection:
        worker = Worker(assignment.plan, assignment.shards, connection, Topics(assignment.name), assignment.memories)
        return await worker.serve(), worker


async def _serve_as_child(endpoint: Endpoint, receive: Receive) -> str | None:
    """Returns why the worker gave up, if it did, since the coordinator may have no way to know."""
    assignment = assignment_of([await receive() for _ in range((await receive())["shards"])])
    return (await _serve(assignment, endpoint))[1].trouble


if __name__ == "__main__":
    serve_parent(_serve_as_child)
