"""Playing seeds in processes, so that one that hangs or dies costs only its own seed."""

import gc
import multiprocessing
import signal
import time
from multiprocessing.connection import wait

from tests.end_to_end.soak.case import Played


class Worker:
    def __init__(self, play):
        # A forked worker has the libraries already, so their import counts against no seed's time.
        context = multiprocessing.get_context("fork")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(play, theirs, self.pipe))
        self.process.start()
        theirs.close()

    def give(self, task):
        self.task, self.since = task, time.monotonic()
        self.pipe.send(task)

    def result(self, limit):
        """None while it may still come. A worker that gives none is ended."""
        seconds = time.monotonic() - self.since
        if self.pipe.poll():
            try:
                return self.pipe.recv()
            except (EOFError, ConnectionError):
                self.end()
                return Played(*self.task, failure=f"the process died with status {self.process.exitcode}")
        if seconds < limit:
            return None
        self.end()
        return Played(*self.task, "hung", failure=f"no result within {limit:g} s", seconds=seconds)

    def end(self):
        self.process.kill()
        self.process.join()
        self.pipe.close()


def _serve(play, pipe, parents_end):
    parents_end.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # The collector need not go through the libraries' objects again and again.
    gc.freeze()
    while True:
        pipe.send(play(*pipe.recv()))


def play_all(play, tasks, jobs, limit):
    """Yields `play(seed, kind)` for each task, as they finish."""
    tasks, busy, idle = list(tasks)[::-1], [], []
    try:
        while tasks or busy:
            while tasks and len(busy) < jobs:
                busy.append(idle.pop() if idle else Worker(play))
                busy[-1].give(tasks.pop())
            wait([worker.pipe for worker in busy], min(worker.since for worker in busy) + limit - time.monotonic())
            for worker in list(busy):
                if (played := worker.result(limit)) is not None:
                    busy.remove(worker)
                    idle += [worker] if worker.process.is_alive() else []
                    yield played
    finally:
        for worker in busy + idle:
            worker.end()
