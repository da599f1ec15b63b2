"""Everything works where the default event loop cannot watch a socket, as on Windows."""

import ast
import asyncio
import os
import subprocess
import sys
from pathlib import Path

import pytest

from broker.mqtt import BrokerError, Connection, Endpoint
from tests.mosquitto import free_port
from tests.rankmesh.deploy.support import ROOT, TINY

LOOP_MAKERS = {"run", "Runner", "new_event_loop", "get_event_loop", "SelectorEventLoop", "ProactorEventLoop"}

# As sitecustomize, it reaches worker processes too.
LIKE_WINDOWS = """
import asyncio

class Proactor(asyncio.SelectorEventLoop):
    add_reader = asyncio.AbstractEventLoop.add_reader
    add_writer = asyncio.AbstractEventLoop.add_writer

asyncio.new_event_loop = asyncio.events.new_event_loop = Proactor
"""
AWAITING = """
import asyncio, rankmesh

async def main():
    result = await rankmesh.run_async("tiny.toml")
    print(result.status, "on", type(asyncio.get_running_loop()).__name__)

asyncio.run(main())
"""


def makes_a_loop(node):
    if isinstance(node, ast.ImportFrom):
        return (node.module or "").startswith("asyncio") and any(each.name in LOOP_MAKERS for each in node.names)
    return isinstance(node, ast.Attribute) and node.attr in LOOP_MAKERS and ast.unparse(node).startswith("asyncio.")


def test_loops_are_made_in_one_place():
    folders = ("agents", "broker", "readers", "scenarios", "rankmesh", "benchmarks")
    sources = {path: path.read_text("utf-8") for folder in folders for path in (ROOT / folder).rglob("*.py")}
    makers = {
        path.relative_to(ROOT)
        for path, text in sources.items()
        if "asyncio" in text and any(map(makes_a_loop, ast.walk(ast.parse(text))))
    }
    assert makers == {Path("broker/loop.py")}, "use broker.loop.run_in_loop"


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["-c", AWAITING], "converged on Proactor"),
        pytest.param(["-m", "rankmesh", "run", "tiny.toml", "--workers", "2"], "converged", marks=pytest.mark.slow),
    ],
    ids=["awaited", "workers"],
)
def test_a_run_converges_whatever_the_default_loop(tmp_path, arguments, said):
    (tmp_path / "sitecustomize.py").write_text(LIKE_WINDOWS)
    (tmp_path / "tiny.toml").write_text(TINY)
    environ = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=tmp_path, env=environ, capture_output=True, text=True, timeout=300
    )
    assert done.stdout.startswith(said), done.stderr


async def test_a_connection_on_the_wrong_kind_of_loop_says_so(monkeypatch):
    def unsupported(*_arguments):
        raise NotImplementedError

    monkeypatch.setattr(asyncio.get_running_loop(), "add_reader", unsupported)
    with pytest.raises(BrokerError, match="needs a selector event loop"):
        await Connection(Endpoint("127.0.0.1", free_port()), 1000).__aenter__()
