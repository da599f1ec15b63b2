"""The worker processes of `--workers`: starting them, handing each its assignment, and replacing one that is killed.

An assignment is the broker's login and some shards. It goes down the child's standard input and never touches a disk,
a command line or the environment, so nothing is left behind however the run ends. The pipe then stays open, and its
closing tells the child that its parent is gone.
"""

import contextlib
import os
import struct
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict

from broker import wire
from broker.mqtt import Endpoint
from scenarios.runtime.solve.coordinator import Check
from scenarios.store.shards import Hosting, hosting_of, share

MOST_RESTARTS = 3
_LENGTH = struct.Struct("<Q")

Packer = Callable[[], bytes]
"""Packs one shard. It is called again for a restart, so that the parent keeps no second copy of the data."""


class _Child:
    def __init__(self, module: str, packers: Sequence[Packer], endpoint: Endpoint) -> None:
        # In its own session, so that Ctrl-C reaches only the coordinator, which then collects its estimates.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", module], stdin=subprocess.PIPE, start_new_session=True
        )
        # In a thread, since the pipe is full until the child has done its imports.
        self._feeder = threading.Thread(target=self._feed, args=(packers, endpoint), daemon=True)
        self._feeder.start()

    def _feed(self, packers: Sequence[Packer], endpoint: Endpoint) -> None:
        pipe, ca_file = self.process.stdin, endpoint.ca_file and str(endpoint.ca_file)
        assert pipe is not None
        heading = wire.pack({"endpoint": asdict(endpoint) | {"ca_file": ca_file}, "shards": len(packers)})
        with contextlib.suppress(OSError):  # The child has died, which its exit status tells.
            for pack in (lambda: heading, *packers):
                content = pack()
                pipe.writelines((_LENGTH.pack(len(content)), content))
            pipe.flush()

    def end(self) -> None:
        self.process.kill()
        self._feeder.join()
        self.process.communicate()


@contextlib.contextmanager
def worker_processes(module: str, packers: Sequence[Packer], count: int, endpoint: Endpoint) -> Iterator[Check]:
    """Share the shards among at most `count` processes. Each runs `module`, which must call `read_assignment`."""
    count = min(count, len(packers))
    children: list[_Child] = []
    restarts = 0

    def spawn(number: int) -> _Child:
        return _Child(module, share(packers, number + 1, count), endpoint)

    def check() -> str | None:
        nonlocal restarts
        for number, child in enumerate(children):
            if not (status := child.process.poll()):
                continue
            if status > 0:
                return f"worker process {number + 1} ended with status {status}; its message is on standard error"
            if restarts == MOST_RESTARTS:
                return f"worker processes were killed {restarts + 1} times, last by signal {-status}. Is memory short?"
            child.end()
            children[number], restarts = spawn(number), restarts + 1
        return None

    try:
        for number in range(count):
            children.append(spawn(number))
        yield check
    finally:
        for child in children:
            child.end()


def read_assignment() -> tuple[Hosting, Endpoint]:
    """In the child, which from this call on exits when its parent does."""
    heading = wire.unpack(_read_part())
    shards = [wire.unpack(_read_part()) for _ in range(heading["shards"])]
    threading.Thread(target=_die_with_parent, daemon=True).start()
    return hosting_of(shards), Endpoint(**heading["endpoint"])


def _read_part() -> bytes:
    return _read_exactly(*_LENGTH.unpack(_read_exactly(_LENGTH.size)))


def _read_exactly(size: int) -> bytes:
    content = sys.stdin.buffer.read(size)
    if len(content) < size:  # The parent is gone.
        sys.exit(0)
    return content


def _die_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)
