"""The program of the command line's second process: a pickled run on standard input, its report on standard output.

Its argument is the number of cores. It gets ready before it reads, and ends if its input closes with no run in it.
A zero byte sets the page apart from anything that was printed before it.
"""

import contextlib
import gc
import multiprocessing
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

_MOST_PROCESSES = 4
"""No more of a report's sections take long to draw."""


def _warm_up() -> None:
    """The first figure also pays for loading fonts and the writers of SVG and PNG."""
    from rankmesh.report import style
    from rankmesh.report.page import render

    figure, axes = style.panel("title", "x", "y")
    axes.imshow([[0.0]])
    render(style.with_fixed_margins(figure), "svg")


def _end_with_parent() -> None:
    """The workers of a pool whose owner was killed would wait for ever."""

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(0)

    threading.Thread(target=wait, daemon=True).start()


@contextlib.contextmanager
def _mapping(processes: int) -> Iterator[Callable[..., Any]]:
    """A `map`. A worker that is not forked would import everything again, and only on Linux is forking safe."""
    if sys.platform != "linux":
        yield map
        return
    with ProcessPoolExecutor(processes, multiprocessing.get_context("fork"), _end_with_parent) as pool:
        yield pool.map


def main(cores: int) -> None:
    gc.disable()  # It is short-lived, and its imports make no garbage.
    from rankmesh.report.compose import page_in_parts
    from scenarios.run.process import lean_numerics

    _warm_up()
    with lean_numerics():
        run = pickle.load(sys.stdin.buffer)
        with _mapping(min(cores, _MOST_PROCESSES)) as map_:
            page = page_in_parts(run, map_)
    sys.stdout.buffer.write(b"\0" + page.html().encode())
    sys.stdout.buffer.flush()
    os._exit(0)  # The command is waiting, and freeing the libraries takes a while.


if __name__ == "__main__":
    main(int(sys.argv[1]))
