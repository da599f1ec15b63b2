"""The one place where event loops are made.

The MQTT client watches its socket with `add_reader`, which only a selector loop has. Windows' default loop is not one.
"""

import asyncio
import socket
from collections.abc import Coroutine
from typing import Any, TypeVar

from broker.errors import BrokerError

_T = TypeVar("_T")


def new_loop() -> asyncio.AbstractEventLoop:
    return asyncio.SelectorEventLoop()


def run_in_loop(main: Coroutine[Any, Any, _T], loop: asyncio.AbstractEventLoop | None = None) -> _T:
    """Run `main` to its end and close the loop: a new one, or one from `new_loop` that another thread must reach."""
    with asyncio.Runner(loop_factory=lambda: loop or new_loop()) as runner:
        return runner.run(main)


def require_selector_loop() -> None:
    """For coroutines that a caller may await on a loop of their own, where the client would only time out."""
    loop = asyncio.get_running_loop()
    with socket.socket(type=socket.SOCK_DGRAM) as idle:
        try:
            loop.add_reader(idle.fileno(), lambda: None)
        except NotImplementedError:
            raise BrokerError(
                f"MQTT needs a selector event loop, and this {type(loop).__name__} is not one. Run this on an "
                "asyncio.SelectorEventLoop, or await rankmesh.run_async or rankmesh.solve_async, which work on any loop"
            ) from None
        loop.remove_reader(idle.fileno())
