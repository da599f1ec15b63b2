"""Calling the command line: in this process where that tells as much, and otherwise as a real one."""

import contextlib
import io
import os
import subprocess
import sys
import time
import uuid
from pathlib import Path
from unittest import mock

import pytest

from rankmesh.cli import main

LAMBDAS = ("--set", "solver.lambda_nuclear=0.5", "--set", "solver.lambda_l1=0.2")
QUICK = (*LAMBDAS, "--set", "transport.kind=virtual")


def cli(*arguments):
    out, err, words = io.StringIO(), io.StringIO(), ["rankmesh", *map(str, arguments)]
    with (
        mock.patch.object(sys, "argv", words),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    return subprocess.CompletedProcess(words, ended.value.code, out.getvalue(), err.getvalue())


def wait_for(condition, what):
    give_up = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < give_up, f"still waiting for {what}"
        time.sleep(0.005)


class Process(subprocess.Popen):
    """Its descendants inherit a mark in their environment, by which they can be found after it has died."""

    def __init__(self, *arguments, env=None, **options):
        self.mark = uuid.uuid4().hex
        super().__init__(
            [sys.executable, "-m", "rankmesh", *map(str, arguments)],
            env={**os.environ, "TEST_MARK": self.mark, **(env or {})},
            **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options},
        )

    def family(self):
        found = []
        for path in Path("/proc").glob("[0-9]*/environ"):
            with contextlib.suppress(OSError):
                found += [path.parent.name] * (self.mark.encode() in path.read_bytes())
        return found

    def finish(self):
        out, err = self.communicate(timeout=300)
        wait_for(lambda: not self.family(), "the broker to end")
        return subprocess.CompletedProcess(self.args, self.returncode, out, err)

    def __exit__(self, *details):
        self.kill()
        super().__exit__(*details)
