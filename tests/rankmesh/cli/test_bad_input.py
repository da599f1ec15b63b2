import errno
import os
import shutil
import socket

import pytest

from tests.rankmesh.cli.support import QUICK, Process, cli

FILES = {
    "short.csv": "1,0\n0,1\n1,1\n",
    "infinite.csv": "1,2\n3,inf\n",
    "apart.csv": "source,target\na,b\nc,d\n",
    "ring.csv": "source,target\na,b\nb,c\nc,d\nd,a\n",
    "strangers.csv": "row,agent\n" + "".join(f"{row},zed\n" for row in range(8)),
    "typo.toml": 'problem = "rpca"\n[solver]\nlamda_l1 = 1\n',
}
CASES = {
    "solve anomalies loads.csv --routing short.csv": "3 x 2",
    "solve rpca infinite.csv": "infinite",
    "solve rpca loads.csv --edges apart.csv": "connected",
    "solve rpca loads.csv --edges ring.csv --owners strangers.csv": "zed",
    "solve rpca absent.csv": "absent.csv",
    "solve pca loads.csv": "rpca",
    "solve rpca loads.csv --time-axis down": "time_axis",
    "solve rpca loads.csv --out loads.csv": "run folder",
    "solve rpca loads.csv --set solver.method=magic": "edge",
    "solve rpca loads.csv --set transport.kind=virtual --workers 2": "mqtt",
    "run typo.toml": "lambda_l1",
    "run backbon": "Did you mean backbone",
    "run backbone --set nonsense": "KEY=VALUE",
    "inspect nowhere": "does not exist",
    "inspect .": "holds no run",
    "resume nowhere": "holds no run",
    "report loads.csv": "it is a file",
}


@pytest.fixture
def here(inputs, tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    shutil.copy(inputs / "loads.csv", tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def assert_refused(done, cause, here):
    assert (done.returncode, done.stdout) == (2, "")
    message = done.stderr.splitlines()[-1]
    assert message.startswith("error: ") and cause in message
    assert "Traceback" not in done.stderr
    assert {path.name for path in here.iterdir()} == {*FILES, "loads.csv"}


@pytest.mark.parametrize("command", CASES)
def test_one_message_names_the_cause_and_nothing_is_left(here, command):
    assert_refused(cli(*command.split()), CASES[command], here)


def test_an_error_after_the_broker_has_started_ends_it(here):
    assert_refused(Process("solve", "rpca", "loads.csv", "--out", "loads.csv/run").finish(), "run folder", here)


def test_an_unreachable_broker(here):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        done = cli("solve", "rpca", "loads.csv", "--set", f"transport.url=mqtt://{address}")
    assert_refused(done, address, here)


def test_an_unknown_agent(finished):
    done = cli("inspect", finished[0], "--agent", "zed")
    assert done.returncode == 2 and "a, b, c, d" in done.stderr


def test_a_full_disk_is_not_bad_input(solving, tmp_path, monkeypatch):
    def full(_descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    done = cli(*solving, *QUICK, "--out", tmp_path)
    assert done.returncode == 1 and "No space left" in done.stderr.splitlines()[-1]
