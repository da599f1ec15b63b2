"""The worker processes of `--workers`: starting them, talking to them, and replacing one that is killed.

Records go down a child's standard input. They hold the broker's login, and never touch a disk, a command line or the
environment, so nothing is left behind however the run ends. The pipe's closing tells the child that its parent is gone.
Threads serve the pipes, since a selector loop cannot on every platform.
"""

import asyncio
import contextlib
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from dataclasses import asdict
from typing import Any

from broker.errors import BrokerError
from broker.loop import run_in_loop
from broker.mqtt import Endpoint
from broker.port import Body
from scenarios.errors import InputError
from scenarios.runtime.process import lean_numerics
from scenarios.store.records import framed, frames

Receive = Callable[[], Awaitable[Body]]


class Child:
    def __init__(self, module: str, endpoint: Endpoint, hear: Callable[[Body], None] | None = None) -> None:
        """`module` must call `serve_parent`. `hear` is called in this event loop with what it gives `tell_parent`."""
        # In its own session, so that Ctrl-C reaches only the parent, which then collects the agents' memories.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE if hear else None,
            start_new_session=True,
        )
        self._outbox: queue.SimpleQueue[Body | None] = queue.SimpleQueue()
        self._threads = [threading.Thread(target=self._write, daemon=True)]
        if hear is not None:
            arguments = hear, asyncio.get_running_loop()
            self._threads.append(threading.Thread(target=self._read, args=arguments, daemon=True))
        for thread in self._threads:
            thread.start()
        self.send(asdict(endpoint) | {"ca_file": endpoint.ca_file and str(endpoint.ca_file)})

    def send(self, record: Body) -> None:
        self._outbox.put(record)

    def _write(self) -> None:
        assert self._process.stdin is not None
        with contextlib.suppress(OSError), self._process.stdin as pipe:  # If the child has died, its status tells.
            while (record := self._outbox.get()) is not None:
                pipe.write(framed(record))
                pipe.flush()

    def _read(self, hear: Callable[[Body], None], loop: asyncio.AbstractEventLoop) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as pipe:
            for record in frames(pipe):
                loop.call_soon_threadsafe(hear, record)

    @property
    def status(self) -> int | None:
        """None while it runs, and minus the signal if one killed it."""
        return self._process.poll()

    def end(self) -> None:
        self._process.kill()
        self._process.wait()
        self._outbox.put(None)
        for thread in self._threads:
            thread.join()


class Children:
    def __init__(self, count: int, spawn: Callable[[int], Child]) -> None:
        """`spawn` takes a child's number, from 0."""
        self._count, self._spawn, self.running = count, spawn, dict[int, Child]()

    def start(self) -> None:
        """All that are missing."""
        for number in range(self._count):
            if number not in self.running:
                self.running[number] = self._spawn(number)

    def killed(self) -> Iterator[tuple[int, int]]:
        """Clears these away, and gives each one's number and signal. Raises BrokerError if one failed by itself."""
        for number, child in list(self.running.items()):
            if (status := child.status) and status > 0:
                raise BrokerError(
                    f"worker process {number + 1} ended with status {status}; its message is on standard error"
                )
            if status:
                self.running.pop(number).end()
                yield number, -status

    def end(self) -> None:
        while self.running:
            self.running.popitem()[1].end()


def tell_parent(record: Body) -> None:
    sys.stdout.buffer.write(framed(record))
    sys.stdout.buffer.flush()


def serve_parent(work: Callable[[Endpoint, Receive], Coroutine[Any, Any, str | None]]) -> None:
    """A child's whole life. `work` may return why it gave up."""

    async def serve() -> str | None:
        loop, inbox = asyncio.get_running_loop(), asyncio.Queue[Body]()

        def read() -> None:
            # Not `sys.stdin`, whose lock this thread would still hold when the process ends.
            for record in frames(os.fdopen(os.dup(0), "rb")):
                loop.call_soon_threadsafe(inbox.put_nowait, record)
            os._exit(1)

        threading.Thread(target=read, daemon=True).start()
        with lean_numerics():
            return await work(Endpoint(**await inbox.get()), inbox.get)

    try:
        if trouble := run_in_loop(serve()):
            sys.exit(f"worker: {trouble}")
    except BrokenPipeError:
        os._exit(1)
    except (BrokerError, InputError) as error:
        sys.exit(f"worker: {error}")
