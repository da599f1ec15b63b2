"""Settings of the process that hosts agents."""

import asyncio
import contextlib
import ctypes
import gc
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator

from threadpoolctl import threadpool_limits

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_COLLECT_AFTER = 50_000
"""New objects between two searches for cycles. Messages form none, yet a round's are many times the default of 700."""


@contextlib.contextmanager
def lean_numerics() -> Iterator[None]:
    """One BLAS thread, since an agent's matrices are small and results must not depend on the number of cores."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        # By default glibc hands each large temporary back to the kernel, and the next step pays for fresh pages.
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)
    thresholds = gc.get_threshold()
    gc.set_threshold(max(thresholds[0], _COLLECT_AFTER) if thresholds[0] else 0, *thresholds[1:])
    try:
        with threadpool_limits(1):
            yield
    finally:
        if thresholds[0] != _COLLECT_AFTER:  # Otherwise it is another run's to restore.
            gc.set_threshold(*thresholds)


@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """For work that makes millions of objects and no cycles. Each search for one would go through all of them."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _termination_signals() -> list[signal.Signals]:
    """SIGTERM, and SIGHUP unless there is none, as on Windows, or it is ignored, as under nohup."""
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        return [signal.SIGTERM, signal.SIGHUP]
    return [signal.SIGTERM]


@contextlib.contextmanager
def _handling(numbers: Iterable[signal.Signals], handle: Callable[[int, object], None]) -> Iterator[None]:
    """Only the main thread can take signals; elsewhere they stay as they are."""
    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handle) for number in numbers if is_main}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def stop_on_signals(stop: asyncio.Event) -> contextlib.AbstractContextManager[None]:
    """Ctrl-C, SIGTERM and SIGHUP ask the run to wind down. A second Ctrl-C gets its usual effect."""
    loop = asyncio.get_running_loop()

    def handle(number: int, _frame: object) -> None:
        if number == signal.SIGINT and stop.is_set():
            raise KeyboardInterrupt
        loop.call_soon_threadsafe(stop.set)

    return _handling([signal.SIGINT, *_termination_signals()], handle)


def interrupt_on_termination() -> contextlib.AbstractContextManager[None]:
    """The first SIGTERM or SIGHUP acts as Ctrl-C. A closing terminal sends a second, which must spare the cleanup."""
    interrupted = False

    def handle(_number: int, _frame: object) -> None:
        nonlocal interrupted
        if not interrupted:
            interrupted = True
            raise KeyboardInterrupt

    return _handling(_termination_signals(), handle)
