"""The parent's side of `keeper.py`. It is apart from the broker so that it can be started before any slow import."""

import contextlib
import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path


class Keeper:
    """A process that waits to be told which broker to run."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("keeper.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            # Out of the terminal's process group: after Ctrl-C the run still needs its broker to wind down.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def serve(self, program: str, port: int, files: dict[str, str]) -> int | None:
        """Returns the broker's process id once its port answers, or None if it did not start."""
        assert self._process.stdin is not None and self._process.stdout is not None
        self._process.stdin.write(json.dumps({"program": program, "port": port, "files": files}).encode() + b"\n")
        self._process.stdin.flush()
        line = self._process.stdout.readline().strip()
        return int(line) if line.isdigit() else None

    def close(self) -> None:
        assert self._process.stdin is not None
        if self._process.stdin.closed:
            return
        try:
            self._process.communicate(b"\n", timeout=5)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


@contextlib.contextmanager
def early_keeper(wanted: bool) -> Iterator[Keeper | None]:
    """One for an `EmbeddedBroker` to come, which then need not wait for Python to start."""
    try:
        keeper = Keeper() if wanted else None
    except OSError:  # The broker tries again, and says why it cannot start.
        keeper = None
    try:
        yield keeper
    finally:
        if keeper is not None:
            keeper.close()
